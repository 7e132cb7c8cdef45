//! A broadcast's generations: cut into symbols while they grow, signed when they end.
//!
//! A source symbol is a two-byte length and that many bytes, so symbols can be as small as a slow
//! uplink needs, and leave before the generation's size is known. Repair symbols are as long as
//! the longest. The bytes, end to end, are the packets, the tables that a player starts from,
//! their length in two bytes, a byte of flags, and the source's signature.
//!
//! A notice is a generation with no packets, and its text in the place of the tables. Release 1
//! takes it for an empty one.

use std::collections::BTreeMap;

use bytes::{BufMut, Bytes};
use raptorq::{EncodingPacket, PayloadId, SourceBlockDecoder, SourceBlockEncoder};
use tributary_wire::{Hash, Identity, PeerId, SIGNATURE_BYTES, SYMBOL_BYTES};

use crate::coding_in;

const LENGTH_BYTES: usize = 2;
/// The tables' length and the flags.
const FOOTER_BYTES: usize = 3;
/// The last symbol must hold the signature whole.
const LEAST_SYMBOL_BYTES: usize = 96;
/// Tables that are longer are left for players to find in the stream.
const MAX_TABLES_BYTES: usize = 3008;
/// A header counts symbols in one byte, and this leaves room for the longest tables.
const MAX_PACKET_SYMBOLS: usize = 210;
const PURPOSE: &str = "generation";
const IS_KEY: u8 = 1;
const FOLLOWS_GAP: u8 = 2;
const IS_LAST: u8 = 4;
const IS_NOTICE: u8 = 8;

/// What a generation says of itself, besides its packets.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct GenerationFlags {
    /// Set if a player can start here: what it must be given first.
    pub tables: Option<Bytes>,
    /// Whether the source's input broke off just before.
    pub follows_gap: bool,
    /// Whether the broadcast ends here.
    pub is_last: bool,
}

/// Which generation of which run of a broadcast, so that none can pass for another.
pub type GenerationId = (u64, u32);

/// A generation that is being written.
#[derive(Debug)]
pub struct GenerationBuilder {
    piece_bytes: usize,
    pending: Vec<u8>,
    symbols: Vec<Bytes>,
}

impl GenerationBuilder {
    /// Starts one with symbols of about `symbol_bytes`.
    pub fn new(symbol_bytes: usize) -> Self {
        let piece_bytes = symbol_bytes.clamp(LEAST_SYMBOL_BYTES, SYMBOL_BYTES) - LENGTH_BYTES;
        Self { piece_bytes, pending: Vec::new(), symbols: Vec::new() }
    }

    /// How many more bytes of packets it takes.
    pub fn room(&self) -> usize {
        (MAX_PACKET_SYMBOLS.saturating_sub(self.symbols.len()) * self.piece_bytes)
            .saturating_sub(self.pending.len())
    }

    /// The source symbols that are ready to leave.
    pub fn symbols(&self) -> &[Bytes] {
        &self.symbols
    }

    /// Adds packets, for which there must be [`room`](Self::room).
    pub fn push(&mut self, packets: &[u8]) {
        self.pending.extend_from_slice(packets);
        let pieces = self.pending.chunks_exact(self.piece_bytes);
        let rest = pieces.remainder().to_vec();
        self.symbols.extend(pieces.map(|piece| symbol_of(piece).into()));
        self.pending = rest;
    }

    /// Ends the generation, and signs it.
    pub fn seal(
        self,
        place: GenerationId,
        marks: &GenerationFlags,
        source: &Identity,
    ) -> Generation {
        let flags = (IS_KEY * u8::from(marks.tables.is_some()))
            | (FOLLOWS_GAP * u8::from(marks.follows_gap))
            | (IS_LAST * u8::from(marks.is_last));
        self.seal_with(place, (marks.tables.as_deref().unwrap_or_default(), flags), source)
    }

    /// Makes an empty generation a notice with this text, and signs it.
    #[doc(hidden)]
    pub fn seal_notice(self, place: GenerationId, text: &[u8], source: &Identity) -> Generation {
        self.seal_with(place, (text, IS_NOTICE), source)
    }

    fn seal_with(
        mut self,
        place: GenerationId,
        (tables, flags): (&[u8], u8),
        source: &Identity,
    ) -> Generation {
        let mut footer =
            if tables.len() <= MAX_TABLES_BYTES { tables.to_vec() } else { Vec::new() };
        footer.put_u16_le(footer.len() as u16);
        footer.put_u8(flags);
        self.push(&footer);
        // A slightly longer last symbol is cheaper than one more packet.
        if LENGTH_BYTES + self.pending.len() + SIGNATURE_BYTES > SYMBOL_BYTES {
            self.symbols.push(symbol_of(&std::mem::take(&mut self.pending)).into());
        }
        self.pending.put_bytes(0, SIGNATURE_BYTES);
        self.symbols.push(symbol_of(&self.pending).into());
        let mut framed = self.symbols.concat();
        framed.truncate(framed.len() - SIGNATURE_BYTES);
        framed.extend(source.sign_digest(PURPOSE, digest(place, &framed)));
        Generation::cut(framed.into(), self.symbols.iter().map(Bytes::len))
    }
}

/// A whole generation with a true signature, from which any symbol can be made.
#[derive(Debug)]
pub struct Generation {
    symbols: Vec<Bytes>,
    size: usize,
    /// Built for the first repair symbol.
    encoder: Option<SourceBlockEncoder>,
}

/// Why some symbols do not give a generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DecodeError {
    /// They do not yet determine it.
    NeedsMore,
    /// One of them is false.
    Spoilt,
}

impl Generation {
    /// Decodes if need be, and checks the signature. `count` is the number of source symbols (K).
    pub fn finish(
        place: GenerationId,
        source: PeerId,
        count: u8,
        symbols: &BTreeMap<u16, Bytes>,
    ) -> Result<Self, DecodeError> {
        let sources: Vec<_> = symbols.range(..u16::from(count)).map(|(_, s)| s.clone()).collect();
        let padded = if sources.len() == count.into() { sources } else { decode(count, symbols)? };
        let trimmed: Option<Vec<_>> = padded.iter().map(|symbol| trim(symbol)).collect();
        let trimmed = trimmed.ok_or(DecodeError::Spoilt)?;
        let framed = trimmed.concat();
        let is_signed = framed.split_last_chunk().is_some_and(|(signed, signature)| {
            source.has_signed(PURPOSE, digest(place, signed), signature)
        });
        let lengths = trimmed.iter().map(|symbol| symbol.len());
        is_signed.then(|| Self::cut(framed.into(), lengths)).ok_or(DecodeError::Spoilt)
    }

    /// The number of source symbols (K).
    pub fn count(&self) -> u8 {
        self.symbols.len() as u8
    }

    /// The bytes of its source symbols.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Any symbol.
    pub fn symbol(&mut self, id: u16) -> Bytes {
        if let Some(symbol) = self.symbols.get(usize::from(id)) {
            return symbol.clone();
        }
        let encoder = self.encoder.get_or_insert_with(|| encoder_of(&self.symbols));
        let repair = encoder.repair_packets(u32::from(id) - self.symbols.len() as u32, 1).pop();
        repair.map(|packet| packet.split().1.into()).unwrap_or_default()
    }

    /// Frees what making repair symbols took.
    pub fn rest(&mut self) {
        self.encoder = None;
    }

    /// Its packets, and what it says of itself.
    pub fn open(&self) -> (Bytes, GenerationFlags) {
        let (packets, tables, flags) = self.parts();
        let tables = Some(tables).filter(|_| flags & IS_KEY != 0);
        let (follows_gap, is_last) = (flags & FOLLOWS_GAP != 0, flags & IS_LAST != 0);
        (packets, GenerationFlags { tables, follows_gap, is_last })
    }

    /// Its text, if it is a notice.
    #[doc(hidden)]
    pub fn notice(&self) -> Option<Bytes> {
        // This spares all others a copy.
        let is_short = self.size() <= 2 * MAX_TABLES_BYTES;
        let (_, text, flags) = is_short.then(|| self.parts())?;
        (flags & IS_NOTICE != 0).then_some(text)
    }

    fn parts(&self) -> (Bytes, Bytes, u8) {
        let pieces: Vec<_> = self.symbols.iter().map(|symbol| &symbol[LENGTH_BYTES..]).collect();
        let mut packets = Bytes::from(pieces.concat());
        packets.truncate(packets.len().saturating_sub(SIGNATURE_BYTES));
        let [low, high, flags] = packets.last_chunk::<FOOTER_BYTES>().copied().unwrap_or_default();
        packets.truncate(packets.len().saturating_sub(FOOTER_BYTES));
        let tables_at = packets.len().saturating_sub(u16::from_le_bytes([low, high]).into());
        let tables = packets.split_off(tables_at);
        (packets, tables, flags)
    }

    fn cut(mut framed: Bytes, lengths: impl Iterator<Item = usize>) -> Self {
        let size = framed.len();
        let symbols = lengths.map(|length| framed.split_to(length)).collect();
        Self { symbols, size, encoder: None }
    }
}

fn symbol_of(piece: &[u8]) -> Vec<u8> {
    [&(piece.len() as u16).to_le_bytes(), piece].concat()
}

/// A source symbol without its padding, if that is all zeros.
fn trim(symbol: &[u8]) -> Option<&[u8]> {
    let length = LENGTH_BYTES + usize::from(u16::from_le_bytes(*symbol.first_chunk()?));
    let (kept, padding) = symbol.split_at_checked(length)?;
    padding.iter().all(|&byte| byte == 0).then_some(kept)
}

fn digest((run, generation): GenerationId, framed: &[u8]) -> Hash {
    Hash::of(&[&run.to_le_bytes()[..], &generation.to_le_bytes(), &Hash::of(framed).0].concat())
}

fn widened(symbol: &[u8], width: usize) -> Vec<u8> {
    let mut wide = symbol.to_vec();
    wide.resize(width, 0);
    wide
}

fn encoder_of(symbols: &[Bytes]) -> SourceBlockEncoder {
    let width = symbols.iter().map(Bytes::len).max().unwrap_or(LENGTH_BYTES);
    let padded: Vec<u8> = symbols.iter().flat_map(|symbol| widened(symbol, width)).collect();
    SourceBlockEncoder::new(0, &coding_in(padded.len(), width), &padded)
}

fn decode(count: u8, symbols: &BTreeMap<u16, Bytes>) -> Result<Vec<Bytes>, DecodeError> {
    if symbols.len() < count.into() {
        return Err(DecodeError::NeedsMore);
    }
    let width = symbols.values().map(Bytes::len).fold(LENGTH_BYTES, usize::max);
    if width > SYMBOL_BYTES {
        return Err(DecodeError::Spoilt);
    }
    let padded = usize::from(count) * width;
    let packets = symbols.iter().map(|(&id, symbol)| {
        EncodingPacket::new(PayloadId::new(0, id.into()), widened(symbol, width))
    });
    let decoded =
        SourceBlockDecoder::new(0, &coding_in(padded, width), padded as u64).decode(packets);
    let mut content = Bytes::from(decoded.ok_or(DecodeError::NeedsMore)?);
    Ok((0..count).map(|_| content.split_to(width)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: GenerationId = (7, 3);

    fn sealed(
        packets: &[u8],
        symbol_bytes: usize,
        marks: &GenerationFlags,
    ) -> (Generation, PeerId) {
        let (source, mut builder) =
            (Identity::from_seed([1; 32]), GenerationBuilder::new(symbol_bytes));
        packets.chunks(200).for_each(|packet| builder.push(packet));
        let early = builder.symbols().to_vec();
        let mut generation = builder.seal(PLACE, marks, &source);
        assert!(early.iter().zip(0..).all(|(symbol, id)| *symbol == generation.symbol(id)));
        (generation, source.id())
    }

    #[test]
    fn a_notice_is_an_empty_generation_to_whoever_does_not_look_for_it() {
        let source = Identity::from_seed([1; 32]);
        let notice = GenerationBuilder::new(1000).seal_notice(PLACE, b"text", &source);
        assert_eq!(notice.open(), Default::default());
        assert_eq!(notice.notice().unwrap(), &b"text"[..]);
        let key = GenerationFlags { tables: Some("text".into()), ..Default::default() };
        assert_eq!(sealed(&[], 1000, &key).0.notice(), None);
    }

    #[test]
    fn any_mix_of_enough_symbols_gives_the_packets_and_their_marks() {
        let mut rng = fastrand::Rng::with_seed(1);
        for symbol_bytes in [0, 200, 1120, 9999] {
            for length in [0, 1, 1052, 1115, 9400, GenerationBuilder::new(symbol_bytes).room()] {
                let packets: Vec<_> = (0..length).map(|_| rng.u8(..)).collect();
                let tables = rng.bool().then(|| vec![9; MAX_TABLES_BYTES].into());
                let marks =
                    GenerationFlags { tables, follows_gap: rng.bool(), is_last: rng.bool() };
                let (mut whole, source) = sealed(&packets, symbol_bytes, &marks);
                let count = u16::from(whole.count());
                let kept = rng.u16(..=count);
                let ids = (0..kept).chain(60_000..60_002 + count - kept);
                let symbols = ids.map(|id| (id, whole.symbol(id))).collect();
                let again = Generation::finish(PLACE, source, whole.count(), &symbols).unwrap();
                assert_eq!(again.open(), (packets.into(), marks));
            }
        }
    }

    #[test]
    fn an_altered_moved_or_miscounted_generation_is_spoilt() {
        let (mut whole, source) = sealed(&[5; 1000], 300, &GenerationFlags::default());
        let count = whole.count();
        let symbols: BTreeMap<_, _> = (0..count.into()).map(|id| (id, whole.symbol(id))).collect();
        let finish =
            |place, count, symbols| Generation::finish(place, source, count, symbols).err();
        assert_eq!(finish(PLACE, count, &symbols), None);
        assert_eq!(finish(PLACE, count + 1, &symbols), Some(DecodeError::NeedsMore));
        for (place, count) in [((7, 4), count), ((8, 3), count), (PLACE, count - 1), (PLACE, 0)] {
            assert_eq!(finish(place, count, &symbols), Some(DecodeError::Spoilt));
        }
        let last = symbols[&1].len() - 1;
        let forgeries =
            [[&symbols[&1][..last], &[6]].concat(), [&symbols[&1][..], &[1]].concat(), vec![]];
        for forged in forgeries {
            let mut symbols = symbols.clone();
            symbols.insert(1, forged.into());
            let outcome = Generation::finish(PLACE, source, count, &symbols);
            assert_eq!(outcome.err(), Some(DecodeError::Spoilt));
        }
    }
}
