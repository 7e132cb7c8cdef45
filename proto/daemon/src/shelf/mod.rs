//! The blocks that are in memory.

mod outlet;

use std::collections::{BTreeMap, HashMap, VecDeque};

use tributary_coding::Block;
use tributary_control::BlockRef;
use tributary_wire::Time;

use self::outlet::Sending;
pub use self::outlet::SymbolOutlet;

/// Reads that may be under way, which keep a disk busy.
const DISK_LOADS: usize = 8;
/// Blocks that stay after they have been sent, for repairs. Storage that is far away keeps all.
const PASSED_BLOCKS: usize = 16;
/// An encoder trebles a block's memory and is quickly made again, so all are dropped this often.
const ENCODER_SECONDS: f64 = 10.0;

/// Recently used blocks. What is missing is noted, for the daemon to read from disk.
#[derive(Debug, Default)]
pub struct Shelf {
    capacity: usize,
    /// Reads allowed beyond [`DISK_LOADS`]. No read's block is yet counted against the capacity.
    extra_loads: usize,
    memory: usize,
    blocks: HashMap<BlockRef, Shelved>,
    by_use: BTreeMap<u64, BlockRef>,
    uses: u64,
    /// Blocks that have been sent to their end, with that use.
    passed: VecDeque<(BlockRef, u64)>,
    encoders_dropped: Time,
    /// Reads under way, and whether each is still good.
    loading: HashMap<BlockRef, bool>,
    to_load: Vec<BlockRef>,
    /// Blocks that turned out not to have the symbols that were granted.
    lacking: Vec<BlockRef>,
    sending: Sending,
}

#[derive(Debug)]
struct Shelved {
    block: Block,
    memory: usize,
    last_use: u64,
}

impl Shelf {
    /// A shelf of about `capacity` bytes.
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

    /// Puts a block on the shelf, pushing off those that were used longest ago.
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
        self.blocks.insert(name, Shelved { block, memory, last_use: self.uses });
    }

    /// A link has had the last of a block. If nothing else uses it soon it goes, so that a fast
    /// download stays in the processor's cache, and does not push other links' blocks off.
    fn pass(&mut self, name: BlockRef) {
        let Some(shelved) = self.blocks.get(&name).filter(|_| self.extra_loads == 0) else {
            return;
        };
        self.passed.push_back((name, shelved.last_use));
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

    /// The next block to read from disk. The daemon answers with [`loaded`](Self::loaded).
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

    fn drop_encoders(&mut self, now: Time) {
        if now.seconds_since(self.encoders_dropped) < ENCODER_SECONDS {
            return;
        }
        self.encoders_dropped = now;
        for shelved in self.blocks.values_mut().filter(|it| it.memory > it.block.bytes().len()) {
            shelved.block = Block::whole(shelved.block.bytes().clone());
            self.memory -= shelved.memory - shelved.block.memory();
            shelved.memory = shelved.block.memory();
        }
    }

    /// Reads that are needed now keep half of the places.
    fn prefetch(&mut self, name: BlockRef) {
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
        let shelved = self.blocks.remove(&name)?;
        self.by_use.remove(&shelved.last_use);
        self.memory -= shelved.memory;
        Some(shelved.block)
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
        let mut shelf = Shelf::new(2000);
        (0..2).for_each(|index| shelf.insert(name(index), block()));
        assert!(shelf.with(name(0), |_| ()).is_some());
        shelf.insert(name(2), block());
        assert_eq!(
            [0, 1, 1, 2].map(|index| shelf.with(name(index), |_| ()).is_some()),
            [true, false, false, true]
        );
        assert_eq!([shelf.poll_load(), shelf.poll_load()], [Some(name(1)), None]);
    }

    #[test]
    fn a_block_that_has_been_sent_goes_unless_it_is_used_again_or_came_from_afar() {
        for (loads, kept) in [(0, [false, true, true]), (64, [true; 3])] {
            let mut shelf = Shelf::new(1 << 20).with_loads(loads);
            for index in 0..PASSED_BLOCKS as u32 + 2 {
                shelf.insert(name(index), block());
                shelf.pass(name(index));
                shelf.with(name(1), |_| ());
            }
            assert_eq!([0, 1, 2].map(|index| shelf.with(name(index), |_| ()).is_some()), kept);
        }
    }

    #[test]
    fn encoders_give_their_memory_back_and_are_made_again() {
        let mut shelf = Shelf::new(9000);
        shelf.insert(name(0), block());
        let memory = [1.0, ENCODER_SECONDS, ENCODER_SECONDS + 1.0].map(|seconds| {
            assert_eq!(shelf.with(name(0), |it| it.write_symbol(7, &mut Vec::new())), Some(true));
            shelf.drop_encoders(Time::ZERO.plus_seconds(seconds));
            shelf.memory
        });
        assert_eq!(memory, [3000, 1000, 3000]);
    }

    #[test]
    fn a_read_that_was_overtaken_by_a_change_counts_for_nothing() {
        let mut shelf = Shelf::new(2000);
        for outcome in [Some(block()), None] {
            assert!(shelf.with(name(0), |_| ()).is_none());
            shelf.invalidate(name(0));
            shelf.loaded(name(0), outcome);
        }
        assert!(shelf.with(name(0), |_| ()).is_none() && shelf.poll_lost().is_none());
    }
}
