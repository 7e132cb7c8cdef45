//! Finds an undeclared uplink from the one-way delay that receivers report, and keeps it full with
//! a short queue. `docs/laws/delay.md` derives the law.

mod history;
mod path;
mod queue_delay;
mod route_change;

use tracing::trace;
use tributary_tuning::EstimatorTuning;
use tributary_wire::peer::DelayFeedback;
use tributary_wire::{Rate, Time};

use self::history::Entry;
use self::path::Delivery;
use self::queue_delay::{QueueDelayFilter, Reading};
use self::route_change::RouteChangeDetector;
use crate::LinkId;

#[derive(Debug)]
pub(super) struct BandwidthEstimator {
    tuning: &'static EstimatorTuning,
    filter: QueueDelayFilter,
    budget: Rate,
    /// What other traffic leaves of the uplink: measured while there is a queue, and else raised.
    capacity: Rate,
    /// The capacity when there last was a queue.
    known: Option<Rate>,
    /// The best recent capacity, which stands for the speed of the line itself.
    peak: Rate,
    /// The best rate that has been sent for a while with no queue.
    max_delivered_rate: Rate,
    /// The same over a second, since there last was one.
    delivered_since_queue: Rate,
    /// The best rate that has been reported to arrive with no queue.
    confirmed: Rate,
    growth: f64,
    /// The queue now, as projected.
    queue: f64,
    /// When the symbols were sent that met a queue which no later ones have yet confirmed.
    suspected: Option<Time>,
    /// When the probe under way began, and when the last one ended.
    probe_rtt: Option<Time>,
    probed_rtt: Time,
    route_change: Option<RouteChangeDetector>,
    stepped: Time,
    steered: Time,
}

impl BandwidthEstimator {
    pub(super) fn new(now: Time, tuning: &'static EstimatorTuning) -> Self {
        Self {
            tuning,
            filter: QueueDelayFilter::new(tuning),
            budget: tuning.start,
            capacity: tuning.start,
            known: None,
            peak: Rate::ZERO,
            max_delivered_rate: Rate::ZERO,
            delivered_since_queue: Rate::ZERO,
            confirmed: Rate::ZERO,
            growth: tuning.far_growth,
            queue: 0.0,
            suspected: None,
            probe_rtt: None,
            probed_rtt: now,
            route_change: None,
            stepped: now,
            steered: now,
        }
    }

    pub(super) fn rate(&self) -> Rate {
        self.budget
    }

    /// What the uplink has been seen to carry: when it last had a queue, or since then with none.
    pub(super) fn shown(&self) -> Rate {
        self.known.unwrap_or_default().max(self.delivered_since_queue)
    }

    /// Takes an uplink that has had no queue to carry a broadcast's `rate`. The budget then stays
    /// close to what has arrived, since a buffer that overflows would lose part of the broadcast.
    pub(super) fn expect(&mut self, rate: Rate) {
        if self.known.is_none() && rate.0.is_finite() && rate.0 > 0.0 {
            let most = (self.confirmed * self.tuning.most_live_unconfirmed).max(self.tuning.start);
            self.capacity = self.capacity.min(most).max(rate);
            self.budget = self.capacity;
        }
    }

    /// Keeps the capacity above what control takes. With nothing to spare a relay is given no tree,
    /// and with no tree it would never learn that its queue has gone.
    pub(super) fn keep_above(&mut self, overhead: Rate) {
        let least = overhead * self.tuning.least_over_control;
        if self.known.is_some() {
            (self.capacity, self.budget) = (self.capacity.max(least), self.budget.max(least));
        }
    }

    /// If these are most of the links that still answer, the uplink is dropping packets. Links that
    /// were all made behind its full queue take that for their way, and only draining shows otherwise.
    pub(super) fn handle_congested(&mut self, now: Time, links: &[LinkId]) {
        let congested =
            links.iter().filter(|&&link| !self.filter.has_fallen_silent(now, link)).count();
        let clear = self.filter.answering(now).filter(|link| !links.contains(link)).count();
        let overflows = congested >= self.tuning.crowded_links.max(clear);
        if overflows && self.probe_rtt.is_none() && self.queue < self.tuning.overflow_seconds / 2.0
        {
            let sending =
                self.filter.history.rate(now, self.tuning.delivered_seconds).max(self.tuning.start);
            self.capacity = self.capacity.min(sending * self.tuning.overflow_share);
            trace!(congested, clear, capacity = %self.capacity, "cut: most links are losing packets");
            (self.known, self.growth, self.probe_rtt) =
                (Some(self.capacity), self.tuning.least_growth, Some(now));
            self.steer(now);
        }
    }

    pub(super) fn max_delivered_rate(&self) -> Option<Rate> {
        self.known.is_none().then_some(self.max_delivered_rate)
    }

    pub(super) fn remove_link(&mut self, link: LinkId) {
        self.filter.remove_link(link);
    }

    /// Notes a burst, of packets up to `packet` bytes, that took the bytes on the wire so far from
    /// `before` to `total`.
    pub(super) fn note_burst(&mut self, now: Time, before: u64, total: u64, packet: usize) {
        self.filter.history.note(Entry { at: now, before, packet }, total);
        let is_informed = now.seconds_since(self.stepped) < self.tuning.blind_seconds;
        if is_informed && now.seconds_since(self.steered) >= self.tuning.step_seconds {
            self.steer(now);
        }
    }

    pub(super) fn handle_feedback(&mut self, now: Time, link: LinkId, feedback: DelayFeedback) {
        self.filter.handle_feedback(now, link, feedback, self.peak.max(self.capacity));
        let seconds = now.seconds_since(self.stepped);
        if seconds >= self.tuning.step_seconds
            && let Some(reading) = self.filter.read(now, self.capacity)
        {
            self.stepped = now;
            self.step(now, seconds.min(self.tuning.drain_seconds), reading);
        }
    }

    fn step(&mut self, now: Time, seconds: f64, reading: Reading) {
        let noise = self.filter.noise();
        let target = self.target();
        // To end a run of growth by mistake would cost seconds.
        let is_queued = reading.queue > if self.is_probing() { target } else { noise };
        // One report of a short queue may be jitter, so growth only pauses until the next.
        let is_slight = is_queued && self.is_probing() && reading.queue < 2.0 * target;
        self.suspected = self.suspected.or(Some(reading.sent)).filter(|_| is_slight);
        if self.suspected == Some(reading.sent) {
            return self.steer(now);
        }
        let is_rerouted = self.watch_route_change(now, reading);
        self.time_probe_rtt(now, reading, is_queued, target);
        if is_queued && !is_rerouted {
            let is_held_back =
                self.route_change.as_ref().is_some_and(RouteChangeDetector::is_gentle_trial);
            if let Some(delivery) = reading.delivery.filter(|_| !is_held_back) {
                self.measure(seconds, reading.queue, delivery);
            }
        } else if self.probe_rtt.is_none()
            && reading.sent > self.probed_rtt
            && (reading.queue < noise || self.known.is_none())
        {
            self.grow(now, seconds, reading);
        }
        self.steer(now);
    }

    /// Sets the budget that brings the queue to where it should be.
    fn steer(&mut self, now: Time) {
        let floor = self.tuning.floor.max(self.peak * self.tuning.floor_share);
        self.capacity = self.capacity.max(floor);
        (self.queue, self.steered) = (self.filter.project(now, self.stepped, self.capacity), now);
        let aim = match self.probe_rtt {
            Some(_) if self.filter.is_base_falling(now) => -self.tuning.deep_probe_rtt_seconds,
            // Our share of a line that others use drains its queue that much more slowly.
            Some(_) => {
                -self.tuning.probe_rtt_depth_seconds * (self.peak / self.capacity).clamp(1.0, 2.0)
                    - 2.0 * self.filter.jitter()
            }
            None => self.target(),
        };
        let share =
            self.known.map_or(1.0, |_| 1.0 + (aim - self.queue) / self.tuning.drain_seconds);
        let trial = self
            .route_change
            .as_ref()
            .and_then(RouteChangeDetector::trial)
            .unwrap_or(Rate(f64::MAX));
        self.budget = (self.capacity * share.max(self.tuning.least_share)).min(trial).max(floor);
    }

    fn target(&self) -> f64 {
        self.filter.noise()
            + self.tuning.target_seconds
            + self.tuning.target_jitters * self.filter.jitter()
    }

    /// Whether growth has left the last measurement behind.
    fn is_probing(&self) -> bool {
        self.known.is_none_or(|known| self.capacity > known * self.tuning.probing)
    }

    fn measure(&mut self, seconds: f64, queue: f64, delivery: Delivery) {
        let Delivery { rate, seconds: span, rise, .. } = delivery;
        // Other traffic takes its part of a change in the queue, so what is free lies between what
        // was delivered and what would be free if all the rest of the line were taken.
        let crowded_at = |line: Rate| {
            (rate - (line - rate) * (rise / (span - rise).max(self.tuning.step_seconds)))
                .max(Rate::ZERO)
        };
        let crowded = crowded_at(self.peak.max(rate * 1.5));
        let (low, high) = (rate.min(crowded), rate.max(crowded));
        let error = self.filter.noise() / span;
        let plausible = self.capacity.max(low * (1.0 - error)).min(high * (1.0 + error));
        let weight = seconds / self.tuning.smoothing_seconds
            * (span / self.tuning.smoothing_seconds).min(1.0);
        let smoothed = plausible + (plausible.max(low).min(high) - plausible) * weight;
        // A long queue may be overflowing, and what it drops looks delivered.
        let most = self.capacity * if queue > self.tuning.overflow_seconds { 1.0 } else { 2.0 };
        self.capacity = if self.is_probing() {
            rate.min((rate + crowded_at(self.peak.max(rate))) * 0.5)
        } else {
            smoothed
        }
        .min(most);
        self.delivered_since_queue = Rate::ZERO;
        self.confirmed = self.confirmed * (1.0 - seconds / self.tuning.confirmed_seconds);
        trace!(queue, delivered = %rate, capacity = %self.capacity, "measured: the uplink has a queue");
        self.peak = self.capacity.max(self.peak * (1.0 - seconds / self.tuning.peak_seconds));
        (self.known, self.growth) = (Some(self.capacity), self.tuning.least_growth);
    }

    fn grow(&mut self, now: Time, seconds: f64, reading: Reading) {
        self.max_delivered_rate = self
            .max_delivered_rate
            .max(self.filter.history.rate(now, self.tuning.delivered_seconds));
        self.delivered_since_queue =
            self.delivered_since_queue.max(self.filter.history.rate(now, 1.0));
        if reading.queue < self.filter.noise() {
            // Jitter bunches arrivals, which then seem faster than they were sent.
            let sent = self.filter.history.rate(reading.sent, self.tuning.use_seconds);
            self.confirmed = self.confirmed.max(reading.steady_flow.min(sent));
        }
        let is_beyond = |rate: Rate, times: f64| reading.steady_flow > rate * times;
        let is_far = self.known.is_none_or(|known| {
            if self.capacity < self.peak * self.tuning.near_peak {
                self.capacity * self.tuning.far < self.peak || is_beyond(known, self.tuning.far)
            } else {
                is_beyond(known, self.tuning.far)
                    && is_beyond(self.peak, 2.0 - self.tuning.near_peak)
            }
        });
        let (most, least_use) = if is_far {
            (self.tuning.far_growth, self.tuning.far_use)
        } else {
            (self.tuning.near_growth, self.tuning.near_use)
        };
        // Growth that is not used proves nothing, and must not run away.
        let used = self.sending(now) * (1.0 / least_use);
        let confirmed = reading.flow * self.tuning.most_unconfirmed;
        if used > self.capacity {
            self.growth = (self.growth * (seconds / self.tuning.growth_seconds).exp()).min(most);
            let known = self.known.filter(|_| !is_far).unwrap_or(Rate(f64::MAX));
            let earned = known
                + (reading.steady_flow - known * self.tuning.surplus_doubt).max(Rate::ZERO)
                    * self.tuning.surplus_gain;
            let after = |growth: f64| self.capacity * (growth * seconds).exp();
            let unearned = match self.capacity < self.confirmed {
                true => self.tuning.recovery_growth,
                false => self.tuning.unearned_growth,
            };
            let grown = after(self.growth).min(earned.max(after(unearned)));
            self.capacity = self.capacity.max(grown.min(used).min(confirmed));
            trace!(is_far, capacity = %self.capacity, "raised: it is in use, and has no queue");
        }
    }

    /// A probe begins when one is due or the bases are in doubt, and ends once every link has
    /// reported on an empty queue.
    fn time_probe_rtt(&mut self, now: Time, reading: Reading, is_queued: bool, target: f64) {
        let is_doubtful = self.filter.is_base_falling(now);
        match self.probe_rtt {
            None => {
                let (since, noise) = (now.seconds_since(self.probed_rtt), self.filter.noise());
                let excess = reading.queue - target - noise;
                let is_due = since > self.tuning.probe_rtt_every_seconds
                    || since > self.tuning.probe_rtt_rest_seconds && excess > 0.0
                    || excess > noise + self.tuning.probe_rtt_depth_seconds;
                if is_queued && (is_due || self.known.is_none()) {
                    trace!(
                        queue = reading.queue,
                        target, "emptying the queue, to check the links' bases"
                    );
                    self.probe_rtt = Some(now);
                }
            }
            Some(began) => {
                if !is_queued
                    && !is_doubtful
                    && reading.all_sent.seconds_since(began) > self.tuning.drain_seconds / 2.0
                {
                    (self.probe_rtt, self.probed_rtt) = (None, now);
                }
            }
        }
    }

    /// Returns whether what looked like a queue has turned out to be a longer route.
    fn watch_route_change(&mut self, now: Time, reading: Reading) -> bool {
        let noise = self.filter.noise();
        if reading.queue <= noise || self.probe_rtt.is_none() {
            self.route_change = None;
            return false;
        }
        let route_change = self.route_change.get_or_insert(RouteChangeDetector::new(
            reading,
            self.capacity,
            self.tuning,
        ));
        if !route_change.is_route(now, reading, noise, self.capacity) {
            return false;
        }
        self.capacity = self.capacity.max(route_change.capacity);
        (self.known, self.route_change) = (Some(self.capacity), None);
        trace!(delay = reading.queue, "a longer route: sending less has not drained it");
        self.filter.accept_longer_route(reading.queue + noise);
        true
    }

    fn sending(&self, at: Time) -> Rate {
        self.filter.history.rate(
            at,
            self.tuning
                .use_seconds
                .max(self.tuning.use_bytes / self.capacity.bytes_in(1.0))
                .min(0.3),
        )
    }
}

#[cfg(test)]
mod bench;
#[cfg(test)]
mod tests;
