//! The recent packets of a broadcast, which all its players read at their own pace.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::live::TsChunk;

/// Ten seconds between key frames at 13 Mbit/s.
pub(super) const MAX_BYTES: usize = 16 << 20;
/// How long a player has to reach a new key frame by itself, before it is skipped forward.
const GRACE: Duration = Duration::from_secs(2);

/// The number of the chunk that a player reads next, once it has started.
#[derive(Default)]
pub(super) struct Cursor(Option<u64>);

#[derive(Default)]
pub(super) struct Ring {
    ts_chunks: VecDeque<TsChunk>,
    /// The number of the first of them.
    first: u64,
    bytes: usize,
    /// The numbers of those that start with a key frame, and when they came.
    keys: VecDeque<(u64, Instant)>,
    /// Whether there has been a key frame since the start and since the last gap.
    is_decodable: bool,
}

impl Ring {
    pub(super) fn push(&mut self, now: Instant, ts_chunk: &TsChunk) {
        let follows_gap = ts_chunk.follows_gap || !self.is_decodable;
        self.is_decodable = ts_chunk.tables.is_some() || !follows_gap;
        if !self.is_decodable {
            return;
        }
        if ts_chunk.tables.is_some() {
            self.keys.push_back((self.first + self.ts_chunks.len() as u64, now));
        }
        // Copies, since a slice would keep alive a buffer of unknown size.
        let packets = Bytes::copy_from_slice(&ts_chunk.packets);
        let tables = ts_chunk.tables.as_deref().map(Bytes::copy_from_slice);
        self.bytes += cost(ts_chunk);
        self.ts_chunks.push_back(TsChunk { packets, tables, follows_gap });
        let settled = self.keys.iter().take_while(|key| now >= key.1 + GRACE).last();
        let keep_from = settled.map_or(0, |key| key.0);
        while (self.first < keep_from || self.bytes > MAX_BYTES)
            && let Some(oldest) = self.ts_chunks.pop_front()
        {
            self.keys.pop_front_if(|key| key.0 == self.first);
            self.bytes -= cost(&oldest);
            self.first += 1;
        }
    }

    /// A player's next bytes. One that is new, or has fallen out of the ring, gets the latest key
    /// frame.
    pub(super) fn read(&self, cursor: &mut Cursor) -> Option<Bytes> {
        let in_step = cursor.0.filter(|&next| next >= self.first);
        let number = in_step.or(self.keys.back().map(|key| key.0))?;
        let ts_chunk = self.ts_chunks.get((number - self.first) as usize)?;
        cursor.0 = Some(number + 1);
        let carries_on = in_step.is_some() && !ts_chunk.follows_gap;
        Some(if carries_on { ts_chunk.packets.clone() } else { ts_chunk.opening() })
    }

    pub(super) fn ts_chunks(&self) -> impl Iterator<Item = &TsChunk> {
        self.ts_chunks.iter()
    }

    /// Whether what comes next can follow on from `ts_chunks`.
    pub(super) fn is_decodable(&self) -> bool {
        self.is_decodable
    }
}

fn cost(ts_chunk: &TsChunk) -> usize {
    size_of::<TsChunk>() + ts_chunk.packets.len() + ts_chunk.tables.as_ref().map_or(0, Bytes::len)
}
