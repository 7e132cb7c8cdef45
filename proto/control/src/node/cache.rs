//! The blocks that are in memory.

use std::collections::{BTreeMap, VecDeque};

use tributary_coding::Block;
use tributary_wire::Time;

use crate::BlockRef;

/// Reads that may be under way, which keep a disk busy.
const DISK_LOADS: usize = 8;
/// Blocks that stay after they have been sent, for repairs. Storage that is far away keeps all.
const PASSED_BLOCKS: usize = 16;
/// An encoder trebles a block's memory and is quickly made again, so all are dropped this often.
const ENCODER_SECONDS: f64 = 10.0;

/// Recently used blocks. What is missing is noted, to be read from disk.
#[derive(Debug, Default)]
pub struct BlockCache {
    capacity: usize,
    /// Reads allowed beyond [`DISK_LOADS`]. No read's block is yet counted against the capacity.
    extra_loads: usize,
    memory: usize,
    blocks: BTreeMap<BlockRef, Cached>,
    by_use: BTreeMap<u64, BlockRef>,
    uses: u64,
    /// Blocks that have been sent to their end, with that use.
    passed: VecDeque<(BlockRef, u64)>,
    encoders_dropped: Time,
    /// Reads under way, and whether each is still good.
    loading: BTreeMap<BlockRef, bool>,
    to_load: Vec<BlockRef>,
    /// Blocks that turned out not to have the symbols that were granted.
    pub(super) lacking: Vec<BlockRef>,
    /// Tree packets are cut from this, so that many share an allocation.
    pub(super) packet_buffer: bytes::BytesMut,
}

#[derive(Debug)]
struct Cached {
    block: Block,
    memory: usize,
    last_use: u64,
}

impl BlockCache {
    /// A cache of about `capacity` bytes.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// Lets `loads` reads be under way, for storage that is far away.
    pub fn with_loads(self, loads: usize) -> Self {
        Self { extra_loads: loads.saturating_sub(DISK_LOADS), ..self }
    }

    /// Works on a block, or else notes that it should be read.
    pub fn with<T>(&mut self, name: BlockRef, work: impl FnOnce(&mut Block) -> T) -> Option<T> {
        let Some(mut block) = self.remove(name) else {
            self.request(name, DISK_LOADS + self.extra_loads);
            return None;
        };
        let outcome = work(&mut block);
        // Making a repair symbol grows a block, so it is measured again.
        self.insert(name, block);
        Some(outcome)
    }

    /// Puts a block in, pushing out those that were used longest ago.
    pub fn insert(&mut self, name: BlockRef, block: Block) {
        self.remove(name);
        let memory = block.memory();
        while self.memory + memory > self.capacity
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.remove(oldest);
        }
        (self.uses, self.memory) = (self.uses + 1, self.memory + memory);
        self.by_use.insert(self.uses, name);
        self.blocks.insert(name, Cached { block, memory, last_use: self.uses });
    }

    /// A link has had the last of a block. If nothing else uses it soon it goes, so that a fast
    /// download stays in the processor's cache, and does not push other links' blocks off.
    pub(super) fn pass(&mut self, name: BlockRef) {
        let Some(cached) = self.blocks.get(&name).filter(|_| self.extra_loads == 0) else {
            return;
        };
        self.passed.push_back((name, cached.last_use));
        if self.passed.len() > PASSED_BLOCKS
            && let Some((oldest, last_use)) = self.passed.pop_front()
            && self.by_use.contains_key(&last_use)
        {
            self.remove(oldest);
        }
    }

    /// The stored block has changed, so the copy here and any read under way are out of date.
    pub fn invalidate(&mut self, name: BlockRef) {
        self.remove(name);
        self.loading.entry(name).and_modify(|good| *good = false);
    }

    /// The next block to read from disk. Its outcome goes to [`loaded`](Self::loaded).
    pub fn poll_load(&mut self) -> Option<BlockRef> {
        self.to_load.pop()
    }

    /// Takes the outcome of a read.
    pub fn loaded(&mut self, name: BlockRef, block: Option<Block>) {
        match (self.loading.remove(&name), block) {
            (Some(true), Some(block)) => self.insert(name, block),
            (Some(true), None) => self.lacking.push(name),
            _ => {}
        }
    }

    /// The next block that the state machine believes in but cannot have.
    pub fn poll_lost(&mut self) -> Option<BlockRef> {
        self.lacking.pop()
    }

    pub(super) fn drop_encoders(&mut self, now: Time) {
        if now.seconds_since(self.encoders_dropped) < ENCODER_SECONDS {
            return;
        }
        self.encoders_dropped = now;
        for cached in self.blocks.values_mut().filter(|it| it.memory > it.block.bytes().len()) {
            cached.block = Block::whole(cached.block.bytes().clone());
            self.memory -= cached.memory - cached.block.memory();
            cached.memory = cached.block.memory();
        }
    }

    /// Reads that are needed now keep half of the places.
    pub(super) fn prefetch(&mut self, name: BlockRef) {
        self.request(name, (DISK_LOADS + self.extra_loads) / 2);
    }

    fn request(&mut self, name: BlockRef, most_loads: usize) {
        if self.loading.len() < most_loads
            && !self.loading.contains_key(&name)
            && !self.blocks.contains_key(&name)
        {
            self.loading.insert(name, true);
            self.to_load.insert(0, name);
        }
    }

    fn remove(&mut self, name: BlockRef) -> Option<Block> {
        let cached = self.blocks.remove(&name)?;
        self.by_use.remove(&cached.last_use);
        self.memory -= cached.memory;
        Some(cached.block)
    }
}

#[cfg(test)]
mod tests {
    use tributary_wire::TitleId;

    use super::*;

    fn name(index: u32) -> BlockRef {
        BlockRef { title: TitleId([0; 16]), index }
    }

    fn block() -> Block {
        Block::whole(vec![0; 1000].into())
    }

    #[test]
    fn the_block_used_longest_ago_makes_room_and_is_read_again_once() {
        let mut cache = BlockCache::new(2000);
        (0..2).for_each(|index| cache.insert(name(index), block()));
        assert!(cache.with(name(0), |_| ()).is_some());
        cache.insert(name(2), block());
        assert_eq!(
            [0, 1, 1, 2].map(|index| cache.with(name(index), |_| ()).is_some()),
            [true, false, false, true]
        );
        assert_eq!([cache.poll_load(), cache.poll_load()], [Some(name(1)), None]);
    }

    #[test]
    fn a_block_that_has_been_sent_goes_unless_it_is_used_again_or_came_from_afar() {
        for (loads, kept) in [(0, [false, true, true]), (64, [true; 3])] {
            let mut cache = BlockCache::new(1 << 20).with_loads(loads);
            for index in 0..PASSED_BLOCKS as u32 + 2 {
                cache.insert(name(index), block());
                cache.pass(name(index));
                cache.with(name(1), |_| ());
            }
            assert_eq!([0, 1, 2].map(|index| cache.with(name(index), |_| ()).is_some()), kept);
        }
    }

    #[test]
    fn encoders_give_their_memory_back_and_are_made_again() {
        let mut cache = BlockCache::new(9000);
        cache.insert(name(0), block());
        let memory = [1.0, ENCODER_SECONDS, ENCODER_SECONDS + 1.0].map(|seconds| {
            assert_eq!(cache.with(name(0), |it| it.write_symbol(7, &mut Vec::new())), Some(true));
            cache.drop_encoders(Time::ZERO.plus_seconds(seconds));
            cache.memory
        });
        assert_eq!(memory, [3000, 1000, 3000]);
    }

    #[test]
    fn a_read_that_was_overtaken_by_a_change_counts_for_nothing() {
        let mut cache = BlockCache::new(2000);
        for outcome in [Some(block()), None] {
            assert!(cache.with(name(0), |_| ()).is_none());
            cache.invalidate(name(0));
            cache.loaded(name(0), outcome);
        }
        assert!(cache.with(name(0), |_| ()).is_none() && cache.poll_lost().is_none());
    }
}
