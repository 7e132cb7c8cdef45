//! What was sent when, and the queue that this makes on an uplink of a given capacity.

use std::collections::VecDeque;

use tributary_wire::{Rate, Time};

/// Feedback on anything older is of no use.
pub(super) const MEMORY_SECONDS: f64 = 4.0;
/// Bursts closer together than this share an entry.
const GRAIN_SECONDS: f64 = 0.001;

#[derive(Debug, Default)]
pub(super) struct SendHistory {
    entries: VecDeque<Entry>,
    /// All bytes on the wire so far.
    total: u64,
}

/// A burst.
#[derive(Debug, Clone, Copy)]
pub(super) struct Entry {
    pub(super) at: Time,
    /// All bytes sent before it.
    pub(super) before: u64,
    /// The wire bytes of its largest packet.
    pub(super) packet: usize,
}

impl SendHistory {
    pub(super) fn note(&mut self, burst: Entry, total: u64) {
        self.total = total;
        let age = |entry: &Entry| burst.at.seconds_since(entry.at);
        if self.entries.back().is_none_or(|last| age(last) >= GRAIN_SECONDS) {
            while self.entries.pop_front_if(|first| age(first) > MEMORY_SECONDS).is_some() {}
            self.entries.push_back(burst);
        }
    }

    /// The burst that carried a symbol sent at this moment.
    pub(super) fn burst_at(&self, sent: Time) -> Option<Entry> {
        self.entries.get(self.after(sent).checked_sub(1)?).copied()
    }

    /// The mean rate over the `seconds` up to `end`.
    pub(super) fn rate(&self, end: Time, seconds: f64) -> Rate {
        let total_at = |at| self.entries.get(self.after(at)).map_or(self.total, |next| next.before);
        Rate::of((total_at(end) - total_at(end.plus_seconds(-seconds))) as f64, seconds)
    }

    /// The queue now, given that `burst` met one of `wait`. The newest burst is not counted, since
    /// it will have left by the time of the next.
    pub(super) fn project(
        &self,
        now: Time,
        mut burst: Entry,
        mut wait: f64,
        capacity: Rate,
    ) -> f64 {
        let left = |wait: f64, from: Entry, at: Time, total: u64| {
            let work = (total - from.before) as f64 / capacity.bytes_in(1.0);
            (wait + work - at.seconds_since(from.at)).max(0.0)
        };
        for &next in self.entries.range(self.after(burst.at)..) {
            (wait, burst) = (left(wait, burst, next.at, next.before), next);
        }
        wait.min(left(wait, burst, now, self.total))
    }

    /// The last burst up to `burst` that followed a pause in which a queue of `wait` would have gone.
    pub(super) fn resumed(
        &self,
        since: Time,
        burst: Entry,
        wait: f64,
        capacity: Rate,
    ) -> Option<Entry> {
        let is_pause = |from: &Entry, to: &Entry| {
            let work = (to.before - from.before) as f64 / capacity.bytes_in(1.0);
            to.at.seconds_since(from.at) > work + wait
        };
        let places = self.after(since).max(1)..self.after(burst.at);
        let place = places.rev().find(|&to| is_pause(&self.entries[to - 1], &self.entries[to]))?;
        Some(self.entries[place])
    }

    fn after(&self, moment: Time) -> usize {
        self.entries.partition_point(|entry| entry.at <= moment)
    }
}
