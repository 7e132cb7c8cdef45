//! The header in front of each symbol.

use bytes::{BufMut, Bytes};

use crate::SYMBOL_BYTES;

const HEADER_BYTES: usize = 12;
/// The first byte says what a datagram is; a receiver drops the kinds that it does not know.
const GRANTED_SYMBOL: u8 = 1;
const TREE_SYMBOL: u8 = 2;
/// The size of a datagram that carries a symbol.
pub const SYMBOL_DATAGRAM_BYTES: usize = HEADER_BYTES + SYMBOL_BYTES;

/// Says which symbol a datagram carries. The grant implies the title and the block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SymbolHeader {
    /// The number of the grant that asked for it.
    pub grant: u32,
    /// The symbol's id in its block, below [`SYMBOL_IDS`](crate::SYMBOL_IDS).
    pub id: u32,
    /// When it was sent: the sender's [`Time::stamp`](crate::Time::stamp).
    pub stamp: u32,
}

impl SymbolHeader {
    /// Appends the header. The symbol goes after it.
    pub fn write(&self, out: &mut impl BufMut) {
        out.put_u32_le(self.id << 8 | u32::from(GRANTED_SYMBOL));
        out.put_u32_le(self.grant);
        out.put_u32_le(self.stamp);
    }

    /// Splits a datagram into its header and its symbol.
    pub fn read(datagram: &[u8]) -> Option<(Self, &[u8; SYMBOL_BYTES])> {
        let (header, symbol) = Self::split(datagram)?;
        Some((header, symbol.try_into().ok()?))
    }

    /// The same for a symbol of any length.
    #[doc(hidden)]
    pub fn split(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let (header, symbol) = datagram.split_first_chunk::<HEADER_BYTES>()?;
        let word = |n: usize| u32::from_le_bytes(header.as_chunks().0[n]);
        let parsed = Self { id: word(0) >> 8, grant: word(1), stamp: word(2) };
        (header[0] == GRANTED_SYMBOL).then_some((parsed, symbol))
    }
}

/// Says which symbol a datagram carries down a multicast tree. Nobody has asked for it, so the
/// header names everything.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TreeHeader {
    /// The broadcast or push, by the number that its members were told.
    pub flow: u32,
    /// Says to whom the receiver forwards it.
    pub tree: u8,
    /// The block of a title, or the generation of a broadcast.
    pub block: u32,
    /// The symbol's id in it.
    pub id: u16,
    /// A generation's source symbols (K), or 0 while it is still growing.
    pub symbols: u8,
}

impl TreeHeader {
    /// Its size, with the stamp.
    pub const BYTES: usize = 17;

    /// Appends the header and the sender's [`Time::stamp`](crate::Time::stamp). The symbol goes
    /// after it, and may leave out the zeros at its end.
    pub fn write(&self, stamp: u32, out: &mut impl BufMut) {
        out.put_slice(&[TREE_SYMBOL, self.tree, self.symbols]);
        out.put_u16_le(self.id);
        [self.flow, self.block, stamp].into_iter().for_each(|word| out.put_u32_le(word));
    }

    /// Splits a datagram into its header, its stamp and its symbol.
    pub fn read(datagram: &Bytes) -> Option<(Self, u32, Bytes)> {
        let &[kind, tree, symbols, low, high, ref words @ ..] =
            datagram.first_chunk::<{ Self::BYTES }>()?;
        let word = |n: usize| u32::from_le_bytes(words.as_chunks().0[n]);
        let id = u16::from_le_bytes([low, high]);
        let header = Self { flow: word(0), tree, block: word(1), id, symbols };
        (kind == TREE_SYMBOL && datagram.len() <= Self::BYTES + SYMBOL_BYTES)
            .then(|| (header, word(2), datagram.slice(Self::BYTES..)))
    }
}
