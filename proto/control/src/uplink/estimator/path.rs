//! One link's feedback, turned into the time that its symbols waited in queues.

use std::collections::VecDeque;

use tributary_tuning::EstimatorTuning;
use tributary_wire::{Rate, Time};

use super::history::Entry;
use crate::links::delay::{DelayFilter, seconds_between};

/// However much feedback a neighbour sends.
const MAX_SAMPLES: usize = 16;

#[derive(Debug)]
pub(super) struct Path {
    tuning: &'static EstimatorTuning,
    pub(super) filter: DelayFilter,
    /// The size of the packet that set the base.
    base_packet: usize,
    pub(super) last: Sample,
    earlier: VecDeque<Sample>,
    heard: Time,
    /// The time between its last two samples.
    pub(super) gap: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    pub(super) burst: Entry,
    delay: f64,
    /// How much longer than that the newest symbol took.
    pub(super) lateness: f64,
}

/// What an uplink delivered up to a link's last sample.
#[derive(Debug, Clone, Copy)]
pub(super) struct Delivery {
    pub(super) rate: Rate,
    pub(super) since: Time,
    pub(super) seconds: f64,
    /// How much the queue grew meanwhile.
    pub(super) rise: f64,
}

impl Path {
    /// A link whose first symbols met a queue of `queue`, as the other links tell.
    pub(super) fn new(
        now: Time,
        burst: Entry,
        least_delay: u32,
        queue: f64,
        tuning: &'static EstimatorTuning,
    ) -> Self {
        Self {
            tuning,
            filter: DelayFilter::new(least_delay, queue, tuning),
            base_packet: burst.packet,
            last: Sample { burst, delay: 0.0, lateness: 0.0 },
            earlier: VecDeque::new(),
            heard: now,
            gap: 0.0,
        }
    }

    /// Takes feedback, and returns how far it lowered the base. `line` is the uplink's own speed.
    pub(super) fn observe(
        &mut self,
        now: Time,
        burst: Entry,
        (least_delay, delay): (u32, u32),
        line: Rate,
        jitter: f64,
    ) -> f64 {
        self.gap = now.seconds_since(std::mem::replace(&mut self.heard, now));
        let fall = self.filter.observe(least_delay, self.gap, jitter);
        if fall > 0.0 {
            self.base_packet = burst.packet;
        }
        // A larger packet than the base's is longer on the wire, which is no queue.
        let larger = burst.packet.saturating_sub(self.base_packet) as f64 / line.bytes_in(1.0);
        let DelayFilter { delay: seen, base, .. } = self.filter;
        let lateness = seconds_between(least_delay, delay).max(0.0);
        let sample = Sample { burst, delay: (seen - larger).max(base.min(seen)), lateness };
        self.earlier.truncate(MAX_SAMPLES);
        self.earlier.push_front(std::mem::replace(&mut self.last, sample));
        fall
    }

    pub(super) fn is_fresh(&self, now: Time) -> bool {
        now.seconds_since(self.heard)
            < (1.5 * self.gap)
                .max(self.tuning.least_fresh_seconds)
                .min(self.tuning.most_fresh_seconds)
    }

    pub(super) fn is_silent(&self, now: Time) -> bool {
        now.seconds_since(self.heard) > self.tuning.silent_seconds
    }

    /// Whether its base is more than its first sample.
    pub(super) fn has_history(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// The time that the last reported symbols spent in queues.
    pub(super) fn wait(&self) -> f64 {
        (self.last.delay - self.filter.base).max(0.0)
    }

    /// How far the last sample but one is off the line through its neighbours, scaled so that
    /// independent noise keeps its deviation. `None` if our own sending can explain it.
    pub(super) fn roughness(&self) -> Option<f64> {
        let (last, middle, first) = (&self.last, self.earlier.front()?, self.earlier.get(1)?);
        let seconds = |sample: &Sample| sample.burst.at.seconds_since(first.burst.at);
        let bytes = |sample: &Sample| (sample.burst.before - first.burst.before) as f64;
        let rise = |sample: &Sample| sample.delay - first.delay;
        // On an idle uplink delay is even in time, and on a busy one arrivals are even in bytes.
        let along = seconds(middle) / seconds(last);
        let idle = rise(middle) - along * rise(last);
        let busy = seconds(middle) + rise(middle)
            - bytes(middle) / bytes(last) * (seconds(last) + rise(last));
        let spread = (1.0 + along * along + (1.0 - along) * (1.0 - along)).sqrt();
        let is_calm = first.delay.max(last.delay) - self.filter.base < self.tuning.calm_seconds;
        (is_calm && idle * busy >= 0.0).then(|| idle.abs().min(busy.abs()) / spread)
    }

    /// What was sent to anyone over about the last `seconds`, over the time that it took to arrive.
    pub(super) fn flow(&self, seconds: f64) -> Option<Rate> {
        let span = |from: &Sample| self.last.burst.at.seconds_since(from.burst.at);
        let from =
            self.earlier.iter().find(|from| span(from) >= seconds).or(self.earlier.back())?;
        let arriving =
            (span(from) + self.last.delay - from.delay).max(self.tuning.shortest_span_seconds);
        Some(Rate::of((self.last.burst.before - from.burst.before) as f64, arriving))
    }

    /// Everything sent to anyone between two samples passed in the time between their arrivals.
    /// The span reaches back while the uplink was busy and the rate the same, give or take `noise`.
    pub(super) fn delivery(&self, noise: f64) -> Option<Delivery> {
        let (last, mut best) = (self.last, None);
        let (mut low, mut high) = (0.0f64, f64::MAX);
        for from in &self.earlier {
            let (since, rise) = (from.burst.at, last.delay - from.delay);
            let seconds = last.burst.at.seconds_since(since) + rise;
            if seconds < self.tuning.shortest_span_seconds {
                continue;
            }
            let rate = Rate::of((last.burst.before - from.burst.before) as f64, seconds);
            low = low.max(rate.0 * (1.0 - noise / seconds));
            high = high.min(rate.0 * (1.0 + noise / seconds));
            let was_idle = from.delay - self.filter.base < noise / 2.0;
            if best.is_some()
                && (was_idle || low > high || seconds > self.tuning.longest_span_seconds)
            {
                break;
            }
            best = Some(Delivery { rate, since, seconds, rise });
            if was_idle {
                break;
            }
        }
        best
    }
}
