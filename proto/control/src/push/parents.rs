//! A receiver's parents in a title's trees: what each delivers, and how long its symbols queue on
//! the way.

use std::collections::BTreeMap;

use tributary_tuning::EstimatorTuning;
use tributary_wire::push::ParentStats;
use tributary_wire::{PeerId, Rate, Time};

use crate::links::delay::{DelayFilter, seconds_between};

/// A spoilt block may take this long to be fetched again, and so to name its false symbols.
const REMEMBERED_SECONDS: f64 = 600.0;
const MAX_PARENTS: usize = 256;

#[derive(Debug)]
pub(super) struct ParentMeters {
    tuning: &'static EstimatorTuning,
    parents: BTreeMap<PeerId, Parent>,
    since: Time,
}

#[derive(Debug)]
struct Parent {
    /// What the coordinator calls it.
    number: u32,
    filter: DelayFilter,
    /// The least delay since the last report, as a difference of stamps.
    least_delay: Option<u32>,
    bytes: usize,
    reported: Time,
}

impl ParentMeters {
    pub(super) fn new(tuning: &'static EstimatorTuning) -> Self {
        let (parents, since) = Default::default();
        Self { tuning, parents, since }
    }

    pub(super) fn note(
        &mut self,
        now: Time,
        (peer, number): (PeerId, u32),
        stamp: u32,
        bytes: usize,
    ) {
        if self.parents.len() >= MAX_PARENTS && !self.parents.contains_key(&peer) {
            let oldest = self.parents.iter().min_by_key(|(_, parent)| parent.reported);
            oldest.map(|(&peer, _)| peer).and_then(|peer| self.parents.remove(&peer));
        }
        let delay = now.stamp().wrapping_sub(stamp);
        let filter = DelayFilter::new(delay, 0.0, self.tuning);
        let fresh = Parent { number, filter, least_delay: None, bytes: 0, reported: now };
        let parent = self.parents.entry(peer).or_insert(fresh);
        let least = parent.least_delay.filter(|&least| seconds_between(least, delay) > 0.0);
        (parent.number, parent.least_delay) = (number, least.or(Some(delay)));
        parent.bytes += bytes;
    }

    /// Those that have been parents lately, with their numbers.
    pub(super) fn iter(&self) -> impl Iterator<Item = (PeerId, u32)> {
        self.parents.iter().map(|(&peer, parent)| (peer, parent.number))
    }

    /// What has come since the last call.
    pub(super) fn take(&mut self, now: Time) -> Vec<ParentStats> {
        let seconds = now.seconds_since(std::mem::replace(&mut self.since, now)).max(0.05);
        self.parents.retain(|_, parent| now.seconds_since(parent.reported) < REMEMBERED_SECONDS);
        let stats = |parent: &mut Parent| {
            let delay = parent.least_delay.take()?;
            let gap = now.seconds_since(std::mem::replace(&mut parent.reported, now));
            parent.filter.observe(delay, gap, 0.0);
            let queue = parent.filter.queue();
            parent.filter.absorb(queue, gap);
            Some(ParentStats {
                parent: parent.number,
                rate: Rate::of(std::mem::take(&mut parent.bytes) as f64, seconds),
                queue_ms: (queue * 1e3).round() as u16,
            })
        };
        self.parents.values_mut().filter_map(stats).collect()
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use super::*;

    #[test]
    fn a_queue_shows_whatever_the_senders_clock_says_and_a_single_late_symbol_does_not() {
        for offset in [0, 7_000_000, u32::MAX - 300_000] {
            let mut meters = ParentMeters::new(&Tuning::DEFAULT.estimator);
            let mut queue_after = |from_ms: u64, delays_ms: [u64; 2]| {
                for (sent, delay) in (from_ms..).zip(delays_ms) {
                    let stamp = Time(sent * 1000).stamp().wrapping_add(offset);
                    meters.note(Time((sent + delay) * 1000), (PeerId([1; 32]), 1), stamp, 1190);
                }
                meters.take(Time((from_ms + 200) * 1000))[0].queue_ms
            };
            let queues = [(0, [30, 20]), (250, [90, 20]), (500, [70, 80])];
            assert_eq!(queues.map(|(from, delays)| queue_after(from, delays)), [0, 0, 50]);
        }
    }
}
