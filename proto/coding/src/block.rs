//! A block in memory, as a source of symbols.

use bytes::{BufMut, Bytes};
use raptorq::SourceBlockEncoder;
use tributary_wire::{SYMBOL_BYTES, SYMBOL_IDS};

use crate::coding_of;

/// A whole block, which can give any symbol, or a helper's share of one.
#[derive(Debug)]
pub struct Block {
    bytes: Bytes,
    form: Form,
}

#[derive(Debug)]
enum Form {
    /// The encoder is built for the first repair symbol, which most blocks are never asked for.
    Whole(Option<SourceBlockEncoder>),
    Share {
        first_id: u32,
    },
}

impl Block {
    /// A block from its content.
    pub fn whole(content: Bytes) -> Self {
        Self { bytes: content, form: Form::Whole(None) }
    }

    /// Consecutive symbols, end to end, from `first_id` on.
    pub fn share(first_id: u32, symbols: Bytes) -> Self {
        Self { bytes: symbols, form: Form::Share { first_id } }
    }

    /// The content of a whole block, or the symbols of a share.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The id of a share's first symbol; `None` for a whole block.
    #[doc(hidden)]
    pub fn first_id(&self) -> Option<u32> {
        if let Form::Share { first_id } = self.form { Some(first_id) } else { None }
    }

    /// About how much memory it takes.
    pub fn memory(&self) -> usize {
        // An encoder holds the source symbols again, and as many intermediate ones.
        self.bytes.len() * if matches!(self.form, Form::Whole(Some(_))) { 3 } else { 1 }
    }

    /// Appends symbol `id`, or returns `false` if the block cannot give it.
    pub fn write_symbol(&mut self, id: u32, out: &mut impl BufMut) -> bool {
        let count = self.bytes.len().div_ceil(SYMBOL_BYTES) as u32;
        let position = match &mut self.form {
            Form::Share { first_id } => id.checked_sub(*first_id),
            Form::Whole(encoder) if count > 0 && (count..SYMBOL_IDS).contains(&id) => {
                let encoder = encoder.get_or_insert_with(|| encoder_of(&self.bytes));
                encoder.repair_packets(id - count, 1).iter().for_each(|p| out.put_slice(p.data()));
                return true;
            }
            Form::Whole(_) => Some(id),
        };
        let Some(symbol) = position.and_then(|n| self.bytes.chunks(SYMBOL_BYTES).nth(n as usize))
        else {
            return false;
        };
        out.put_slice(symbol);
        out.put_bytes(0, SYMBOL_BYTES - symbol.len());
        true
    }
}

fn encoder_of(content: &[u8]) -> SourceBlockEncoder {
    let mut padded = content.to_vec();
    padded.resize(content.len().next_multiple_of(SYMBOL_BYTES), 0);
    SourceBlockEncoder::new(0, &coding_of(padded.len()), &padded)
}
