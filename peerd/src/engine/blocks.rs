//! A block's way in: its symbols are gathered, checked against its hash, shelved and stored.

use bytes::Bytes;
use tributary_coding::Block;
use tributary_control::{BlockRef, LinkId, VerifyResult};
use tributary_wire::{Hash, SYMBOL_BYTES, SymbolHeader, Time, TreeHeader};

use super::{Engine, gathering::Outcome};
use crate::cache::Job;

impl Engine {
    pub(super) fn handle_datagram(&mut self, now: Time, link: LinkId, datagram: Bytes) {
        if let Some((header, _)) = SymbolHeader::read(&datagram) {
            if !self.batch.continues_with(link, header) {
                self.gather_batch(now);
            }
            self.batch.push(link, header, datagram);
        } else if let Some((header, stamp, symbol)) = TreeHeader::read(&datagram)
            && let Some((block, length)) =
                self.peer.handle_tree_packet(now, link, header, stamp, &symbol)
        {
            let mut padded = [0; SYMBOL_BYTES];
            padded[..symbol.len()].copy_from_slice(&symbol);
            self.gathering.add(link, block, length, [(header.id.into(), &padded)]);
        }
    }

    pub(super) fn gather_batch(&mut self, now: Time) {
        if let Some((link, header)) = self.batch.first()
            && let Some((block, length)) =
                self.peer.handle_symbols(now, link, header, self.batch.count())
        {
            if self.peer.decodes(block.title) {
                self.gathering.add(link, block, length, self.batch.symbols());
            } else {
                self.gathering.add_to_share(block, self.batch.symbols());
            }
        }
        self.batch.clear();
    }

    pub(super) fn deepen(&mut self, block: BlockRef, from_id: u32) {
        let symbols = self.gathering.take_share(block);
        self.shelf.invalidate(block);
        if let (Some(head), Some(first_id)) =
            (self.peer.head_of(block.title), self.peer.first_share_id())
        {
            self.cache.start(Job::Deepen {
                block,
                head,
                first_id,
                held: from_id - first_id,
                symbols,
            });
        }
        if self.cache.is_swamped() {
            self.peer.handle_disk(self.clock.now(), false);
        }
    }

    pub(super) fn finish(&mut self, block: BlockRef, hash: Hash) {
        let finished = match (self.gathering.finish(block, hash), self.peer.head_of(block.title)) {
            (Outcome::Verified { content, liars }, Some(head)) => {
                liars
                    .into_iter()
                    .for_each(|liar| self.peer.handle_liar(self.clock.now(), liar, block));
                if let Some(ids) = self.peer.share_to_keep(block) {
                    self.gathering.make_share(block, content, ids);
                } else {
                    self.shelf.invalidate(block);
                    self.shelf.insert(block, Block::whole(content.clone()));
                    self.cache.start(Job::Write { block, head, hash, content });
                }
                VerifyResult::Verified
            }
            (Outcome::NeedsMore, _) => VerifyResult::NeedsMore,
            // A title whose last reader has gone is forgotten, and its block with it.
            (Outcome::Verified { .. }, None) => VerifyResult::Verified,
            (Outcome::Mismatch, _) => VerifyResult::Mismatch,
        };
        self.peer.handle_finished(self.clock.now(), block, finished);
    }
}
