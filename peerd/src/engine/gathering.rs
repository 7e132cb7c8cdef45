//! The symbols of the blocks that are on their way in.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::Range,
};

use bytes::Bytes;
use tributary_coding::{Block, BlockDecoder, DecodeResult, Symbol};
use tributary_control::{BlockRef, LinkId};
use tributary_wire::Hash;

/// Spoilt blocks that are kept as evidence. One is enough to convict each liar.
const MAX_SPOILT: usize = 16;

#[derive(Default)]
pub(super) struct Gathering {
    blocks: HashMap<BlockRef, BlockDecoder<LinkId>>,
    spoilt: VecDeque<(BlockRef, BlockDecoder<LinkId>)>,
    /// A helper's symbols by id, which it stores as they are.
    shares: HashMap<BlockRef, BTreeMap<u32, Box<Symbol>>>,
}

pub(super) enum Outcome {
    /// With the senders of whatever spoilt the block before.
    Verified {
        content: Bytes,
        liars: Vec<LinkId>,
    },
    NeedsMore,
    Mismatch,
}

impl Gathering {
    pub(super) fn add<'a>(
        &mut self,
        link: LinkId,
        block: BlockRef,
        length: usize,
        symbols: impl IntoIterator<Item = (u32, &'a Symbol)>,
    ) {
        let assembly = self.blocks.entry(block).or_insert_with(|| BlockDecoder::new(length));
        for (id, symbol) in symbols {
            assembly.add(link, id, symbol);
        }
    }

    pub(super) fn add_to_share<'a>(
        &mut self,
        block: BlockRef,
        symbols: impl IntoIterator<Item = (u32, &'a Symbol)>,
    ) {
        let boxed = symbols.into_iter().map(|(id, symbol)| (id, Box::new(*symbol)));
        self.shares.entry(block).or_default().extend(boxed);
    }

    pub(super) fn make_share(&mut self, block: BlockRef, content: Bytes, ids: Range<u32>) {
        let mut whole = Block::whole(content);
        for id in ids {
            let mut symbol = [0; size_of::<Symbol>()];
            whole.write_symbol(id, &mut &mut symbol[..]);
            self.add_to_share(block, [(id, &symbol)]);
        }
    }

    pub(super) fn take_share(&mut self, block: BlockRef) -> Vec<u8> {
        self.shares
            .remove(&block)
            .unwrap_or_default()
            .into_values()
            .flat_map(|symbol| *symbol)
            .collect()
    }

    pub(super) fn abandon(&mut self, block: BlockRef) {
        self.blocks.remove(&block);
        self.shares.remove(&block);
    }

    pub(super) fn finish(&mut self, block: BlockRef, hash: Hash) -> Outcome {
        let Some(mut assembly) = self.blocks.remove(&block) else { return Outcome::NeedsMore };
        match assembly.finish(hash) {
            DecodeResult::Verified(content) => {
                let mut truth = Block::whole(content.clone());
                let evidence = self.spoilt.iter().filter(|(spoilt, _)| *spoilt == block);
                let liars = evidence.flat_map(|(_, symbols)| symbols.liars(&mut truth)).collect();
                self.spoilt.retain(|(spoilt, _)| *spoilt != block);
                Outcome::Verified { content, liars }
            }
            DecodeResult::NeedsMore => {
                self.blocks.insert(block, assembly);
                Outcome::NeedsMore
            }
            DecodeResult::Mismatch => {
                if self.spoilt.len() == MAX_SPOILT {
                    // The oldest are being fetched again, and the newest may be the next to be.
                    self.spoilt.remove(MAX_SPOILT / 2);
                }
                self.spoilt.push_back((block, assembly));
                Outcome::Mismatch
            }
        }
    }
}
