//! One reader of a title: where it is, and which blocks it will want soon.

use std::ops::Range;

use tributary_tuning::FetchTuning;
use tributary_wire::peer::{Class, ReadPosition};
use tributary_wire::{PAGE_BLOCKS, Time, TitleId, TitleInfo};

use super::clock::Clock;
use super::picker::WantedBlock;
use super::timeline::Timeline;
use super::{Reading, Stalls};
use crate::BlockRef;
use crate::vod::availability::Availability;

/// The same for a download, whose blocks wait in memory for the disk.
const DOWNLOAD_AHEAD_BYTES: u64 = 8 << 20;
/// The same for a reader of the manifest alone, so that pages come while others are being checked.
const MANIFEST_AHEAD_BLOCKS: u32 = 4 * PAGE_BLOCKS;
/// How long a finished reader waits for the request that follows it.
const LINGER_SECONDS: f64 = 30.0;

/// How fast a reader needs its bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReadMode {
    /// By the playback clock, at this many times real time.
    Playback(f64),
    /// As fast as they can come.
    Download,
}

/// A request for some of a title.
#[derive(Debug, Clone)]
pub struct Read {
    /// The title.
    pub head: TitleInfo,
    /// The bytes that the reader will take.
    pub bytes: Range<u64>,
    /// Whether they are in a segment, so that the title's next bytes will be asked for next.
    pub segment: bool,
    /// How fast it needs them. A title with no media rate is always a download.
    pub pace: ReadMode,
}

#[derive(Debug)]
pub(super) struct Reader {
    tuning: &'static FetchTuning,
    pub(super) title: TitleId,
    /// The first byte that it has not taken.
    pub(super) offset: u64,
    end: u64,
    segment: bool,
    /// Whether it wants only the manifest's pages.
    pub(super) only_pages: bool,
    pub(super) clock: Option<Clock>,
    /// When the request ended. The reader stays a while, to hand its clock to the next one.
    pub(super) closed: Option<Time>,
    /// When it last had a block to take, and when it last lacked none that was due.
    pub(super) fed: Time,
    pub(super) on_time: Time,
}

impl Reader {
    pub(super) fn new(
        now: Time,
        read: &Read,
        inherited: Option<Clock>,
        tuning: &'static FetchTuning,
    ) -> Self {
        let position = read.bytes.start as f64 / read.head.block_bytes() as f64;
        // A segment is due whole, and the block that it starts in is timed as its predecessor's.
        let position = if read.segment { position.ceil() } else { position };
        let clock = match read.pace {
            ReadMode::Playback(speed) if read.head.rate().is_some() => Some(
                inherited
                    .filter(|clock| clock.speed == speed)
                    .unwrap_or(Clock::new(now, position, speed, tuning)),
            ),
            _ => None,
        };
        let Range { start: offset, end } = read.bytes;
        Self {
            tuning,
            title: read.head.id(),
            offset,
            end,
            segment: read.segment,
            only_pages: false,
            clock,
            closed: None,
            fed: now,
            on_time: now,
        }
    }

    /// Whether a request from `offset` on carries on where this one stops.
    pub(super) fn leads_to(&self, offset: u64) -> bool {
        offset > 0 && offset == if self.closed.is_some() { self.offset } else { self.end }
    }

    pub(super) fn has_expired(&self, now: Time) -> bool {
        self.closed.is_some_and(|closed| now.seconds_since(closed) > LINGER_SECONDS)
    }

    pub(super) fn class(&self) -> Class {
        if self.clock.is_some() { Class::Playback } else { Class::Bulk }
    }

    /// The blocks that it has yet to read. After a whole segment, those are the following ones.
    pub(super) fn blocks(&self, head: &TitleInfo) -> Range<u32> {
        let first = head.block_at(self.offset);
        let carries_on = self.segment
            && self.clock.is_some()
            && (self.closed.is_none() || self.offset == self.end);
        match self.closed {
            _ if carries_on => first..head.blocks(),
            None if self.offset < self.end => first..head.block_at(self.end - 1) + 1,
            _ => first..first,
        }
    }

    /// The blocks worth having now, within `room` bytes of the cache.
    pub(super) fn window(&self, timeline: &Timeline, room: u64, prefetches: bool) -> Range<u32> {
        let (blocks, block_bytes) = (self.blocks(&timeline.head), timeline.head.block_bytes());
        let seconds =
            if prefetches { self.tuning.prefetch_seconds } else { self.tuning.read_ahead_seconds };
        let wanted = match &self.clock {
            Some(clock) => (seconds * clock.speed / timeline.block_seconds()) as u64,
            None => DOWNLOAD_AHEAD_BYTES / block_bytes,
        };
        let count = wanted.min(room / block_bytes).clamp(2, u32::MAX.into()) as u32;
        let count = if self.only_pages { MANIFEST_AHEAD_BLOCKS } else { count };
        blocks.start..blocks.end.min(blocks.start.saturating_add(count))
    }

    /// Seconds until `block` is needed. A download has no deadlines, only an order.
    pub(super) fn due(&self, now: Time, timeline: &Timeline, block: u32) -> f64 {
        let place = block.saturating_sub(timeline.head.block_at(self.offset));
        match &self.clock {
            Some(clock) if place == 0 => {
                let patience = self.tuning.most_silent_seconds - now.seconds_since(self.fed);
                clock.seconds_until(timeline, block).min(patience.max(0.0))
            }
            Some(clock) => clock.seconds_until(timeline, block),
            None => f64::from(place) / 1e3,
        }
    }

    pub(super) fn need(&self, now: Time, reading: &Reading, index: u32) -> WantedBlock {
        let head = &reading.timeline.head;
        WantedBlock {
            block: BlockRef { title: self.title, index },
            class: self.class(),
            due: self.due(now, &reading.timeline, index),
            symbols: head.symbols(index),
            playing: self.clock.as_ref().map_or(head.block_at(self.offset), Clock::block),
            neighbours_known: now >= reading.neighbours_known,
            is_promised: false,
            behind_trees: None,
        }
    }

    pub(super) fn advance(&mut self, now: Time, offset: u64) {
        (self.offset, self.fed, self.on_time) = (offset, now, now);
    }

    /// Returns what this adds to the stalls.
    pub(super) fn run_clock(
        &mut self,
        now: Time,
        timeline: &Timeline,
        held: &Availability,
    ) -> Stalls {
        let block = timeline.head.block_at(self.offset);
        let position = self.offset as f64 / timeline.head.block_bytes() as f64;
        let limit = if held.is_whole(block) { f64::from(block + 1) } else { position };
        let is_waiting = self.closed.is_none() && self.offset < self.end && !held.is_whole(block);
        let stalls = self.clock.as_mut().map_or_else(Stalls::default, |clock| {
            let stood = clock.advance(now, timeline, limit);
            clock.wait(if is_waiting { stood } else { 0.0 })
        });
        let has_page = || timeline.pages.contains_key(&(block / PAGE_BLOCKS));
        let is_fed = if self.only_pages { has_page() } else { held.is_whole(block) };
        if self.closed.is_some() || self.offset >= self.end || is_fed {
            (self.fed, self.on_time) = (now, now);
        } else if self.due(now, timeline, block) > 0.0 {
            self.on_time = now;
        }
        stalls
    }

    pub(super) fn cursor(&self, head: &TitleInfo, held: &Availability) -> ReadPosition {
        let blocks = self.blocks(head);
        let next = held.lacking(&blocks).next().unwrap_or(blocks.end);
        let playing =
            self.clock.as_ref().filter(|_| !blocks.is_empty()).map_or(blocks.start, Clock::block);
        ReadPosition { playing, next, end: blocks.end }
    }
}
