//! What each parent delivers, and how long its symbols queue on the way.

use std::collections::BTreeMap;

use tributary_wire::{Rate, Time, push::ParentStats};

/// A link's least delay is kept for this long and as long again, so that it follows clock drift.
const BASE_SECONDS: f64 = 10.0;

#[derive(Debug, Default)]
pub(super) struct ParentMeters {
    parents: BTreeMap<u32, Parent>,
    since: Time,
}

/// Delays are in microseconds, relative to the first symbol's.
#[derive(Debug)]
struct Parent {
    first: u32,
    /// The least delay in this span and in the last, and when this one began.
    base: ([i32; 2], Time),
    least: Option<i32>,
    bytes: usize,
    heard: Time,
}

impl ParentMeters {
    pub(super) fn note(&mut self, now: Time, parent: u32, stamp: u32, bytes: usize) {
        let raw = now.stamp().wrapping_sub(stamp);
        let fresh = Parent { first: raw, base: ([0; 2], now), least: None, bytes: 0, heard: now };
        let parent = self.parents.entry(parent).or_insert(fresh);
        let (delay, (bases, began)) =
            (raw.wrapping_sub(parent.first).cast_signed(), &mut parent.base);
        if now.seconds_since(*began) > BASE_SECONDS {
            (*bases, *began) = ([delay, bases[0]], now);
        }
        bases[0] = bases[0].min(delay);
        parent.least = Some(parent.least.map_or(delay, |least| least.min(delay)));
        (parent.bytes, parent.heard) = (parent.bytes + bytes, now);
    }

    /// What has come since the last call.
    pub(super) fn take(&mut self, now: Time) -> Vec<ParentStats> {
        let seconds = now.seconds_since(std::mem::replace(&mut self.since, now)).max(0.05);
        self.parents.retain(|_, parent| now.seconds_since(parent.heard) < 2.0 * BASE_SECONDS);
        let feed = |(&number, parent): (&u32, &mut Parent)| {
            let queue = parent.least.take()?.saturating_sub(parent.base.0[0].min(parent.base.0[1]));
            Some(ParentStats {
                parent: number,
                rate: Rate::of(std::mem::take(&mut parent.bytes) as f64, seconds),
                queue_ms: (queue / 1000).clamp(0, u16::MAX.into()) as u16,
            })
        };
        self.parents.iter_mut().filter_map(feed).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_shows_whatever_the_senders_clock_says_and_a_single_late_symbol_does_not() {
        for offset in [0, 7_000_000, u32::MAX - 300_000] {
            let mut feeds = ParentMeters::default();
            let mut queue_after = |from_ms: u64, delays_ms: [u64; 2]| {
                for (sent, delay) in (from_ms..).zip(delays_ms) {
                    let stamp = Time(sent * 1000).stamp().wrapping_add(offset);
                    feeds.note(Time((sent + delay) * 1000), 1, stamp, 1190);
                }
                feeds.take(Time((from_ms + 200) * 1000))[0].queue_ms
            };
            let queues = [(0, [30, 20]), (250, [90, 20]), (500, [70, 80])];
            assert_eq!(queues.map(|(from, delays)| queue_after(from, delays)), [0, 0, 50]);
        }
    }
}
