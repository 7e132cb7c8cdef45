//! Blocks that come down trees unasked: which are welcome, and which are not worth asking for.

use std::ops::Range;

use tributary_wire::push::MAX_WANTED;
use tributary_wire::{Time, TitleId, TitleInfo};

use super::open_block::OpenBlock;
use super::picker::WantedBlock;
use super::reader::Reader;
use super::{Fetcher, Reading};
use crate::action::Outbox;
use crate::push::{ExpectedRange, WantedRanges};
use crate::vod::store::Store;
use crate::{BlockRef, LinkId};

/// Trees open no block while this many are unfinished.
const MAX_OPEN_BLOCKS: usize = 96;
/// The manifest is fetched this far past the sources.
const PAGES_AHEAD_BLOCKS: u32 = 64;

impl Fetcher {
    /// Takes what trees are bringing now, in place of what they were.
    pub(crate) fn expect(&mut self, promises: impl Iterator<Item = (TitleId, ExpectedRange)>) {
        self.titles.values_mut().for_each(|reading| reading.promise = None);
        for (title, promise) in promises {
            self.titles.entry(title).and_modify(|reading| {
                (reading.promise, reading.has_used_trees) = (Some(promise), true)
            });
        }
    }

    /// What the title's first player, or its first download, still needs.
    pub(crate) fn wanted_ranges(
        &self,
        title: TitleId,
        is_playing: bool,
        store: &Store,
    ) -> WantedRanges {
        let Some((reader, reading)) =
            self.tree_readers(title).find(|it| it.0.clock.is_some() == is_playing)
        else {
            return WantedRanges::default();
        };
        let (timeline, mut blocks) = (&reading.timeline, reader.blocks(&reading.timeline.head));
        let mut limit = self.reach(reader, &timeline.head).end;
        if let Some(clock) = &reader.clock {
            let after = |seconds: f64| {
                let mut coming = clock.block()..limit;
                coming
                    .find(|&block| clock.seconds_until(timeline, block) >= seconds)
                    .unwrap_or(limit)
            };
            let soonest =
                after(self.tuning.premiere_lead_seconds + timeline.block_seconds() / clock.speed);
            (blocks.start, limit) = (
                blocks.start.max(soonest).min(blocks.end),
                after(self.tuning.premiere_ahead_seconds),
            );
        }
        let mut wanted: Vec<(u32, u32)> = Vec::new();
        for gap in store.availability(title).gaps(&blocks) {
            match wanted.get_mut(MAX_WANTED - 1) {
                Some(last) => last.1 = gap.end,
                None => wanted.push((gap.start, gap.end)),
            }
        }
        WantedRanges { wanted, limit, holds_all: false }
    }

    /// Counts a source symbol that has come down a tree. Returns `false` if it is of no use.
    pub(crate) fn handle_tree_packet(
        &mut self,
        now: Time,
        link: LinkId,
        (block, id): (BlockRef, u32),
        store: &Store,
        out: &mut Outbox,
    ) -> bool {
        let symbols = self.head(block.title).map_or(0, |head| head.symbols(block.index));
        if id >= symbols {
            return false;
        }
        if !self.open.contains_key(&block) {
            if self.open.len() >= MAX_OPEN_BLOCKS
                || store.depth(block) > 0
                || self.tree_reader_for(block).is_none()
            {
                return false;
            }
            self.open.insert(block, OpenBlock::new(symbols));
        }
        self.open.entry(block).and_modify(OpenBlock::leave_source_ids);
        self.handle_symbols(now, link, block, id..id + 1, out)
    }

    /// The blocks around the sources, whose pages will be needed.
    pub(super) fn fronts(&self) -> impl Iterator<Item = (TitleId, Range<u32>)> {
        let coming = self.titles.iter().filter_map(|(&title, reading)| {
            let (ExpectedRange { from, front }, blocks) =
                (reading.promise?, reading.timeline.head.blocks());
            let end = front.saturating_add(PAGES_AHEAD_BLOCKS).min(blocks);
            Some((title, from.max(end.saturating_sub(8 * PAGES_AHEAD_BLOCKS))..end))
        });
        let begun = self.open.iter().filter(|(_, open)| open.is_on_trees);
        coming.chain(begun.map(|(block, _)| (block.title, block.index..block.index + 1)))
    }

    /// The blocks that trees may have brought for readers that have yet to come to them.
    pub(crate) fn reaches(&self) -> impl Iterator<Item = (TitleId, Range<u32>)> {
        let tree_readers = self.readings().filter(|(_, reading)| reading.has_used_trees);
        tree_readers
            .map(|(reader, reading)| (reader.title, self.reach(reader, &reading.timeline.head)))
    }

    /// Adds the blocks that trees have begun to `needs`, and marks those that trees will finish.
    pub(super) fn leave_to_trees(&self, now: Time, needs: &mut Vec<WantedBlock>) {
        let begun = self.open.iter().filter(|(_, open)| open.is_on_trees).map(|it| *it.0);
        for block in begun {
            if let Some((reader, reading)) = self.tree_reader_for(block)
                && !needs.iter().any(|need| need.block == block)
            {
                needs.push(reader.need(now, reading, block.index));
            }
        }
        for need in needs {
            let Some(promise) = self.titles.get(&need.block.title).and_then(|it| it.promise) else {
                continue;
            };
            let is_spoilt = self.open.get(&need.block).is_some_and(|open| open.retry.is_some());
            let waited = self.tree_readers(need.block.title).filter_map(|(reader, reading)| {
                let place =
                    need.block.index.checked_sub(reader.blocks(&reading.timeline.head).start)?;
                (place < 2).then(|| now.seconds_since(reader.fed))
            });
            let is_sending =
                self.head(need.block.title).is_some_and(|head| promise.front < head.blocks());
            need.is_promised = need.block.index >= promise.from && !is_spoilt;
            need.behind_trees = is_sending.then(|| waited.fold(0.0, f64::max));
        }
    }

    fn tree_readers(&self, title: TitleId) -> impl Iterator<Item = (&Reader, &Reading)> {
        self.readings().filter(move |(reader, reading)| {
            reader.title == title && !reader.blocks(&reading.timeline.head).is_empty()
        })
    }

    fn tree_reader_for(&self, block: BlockRef) -> Option<(&Reader, &Reading)> {
        let mut tree_readers = self.tree_readers(block.title);
        tree_readers.find(|(reader, reading)| {
            self.reach(reader, &reading.timeline.head).contains(&block.index)
        })
    }

    /// The blocks that a reader has room for in the cache.
    fn reach(&self, reader: &Reader, head: &TitleInfo) -> Range<u32> {
        let (blocks, room) = (reader.blocks(head), self.room_per_reader() / head.block_bytes());
        blocks.start
            ..blocks.end.min(blocks.start.saturating_add(room.clamp(2, u32::MAX.into()) as u32))
    }
}
