//! Finds an undeclared uplink from the one-way delay that receivers report, and keeps it full with
//! a short queue. `docs/laws/delay.md` derives the law.

mod history;
mod path;
mod queue_delay;
mod route_change;

use tributary_wire::peer::DelayFeedback;
use tributary_wire::{Rate, Time};

use self::history::Entry;
use self::path::Delivery;
use self::queue_delay::{QueueDelayFilter, Reading};
use self::route_change::RouteChangeDetector;
use crate::LinkId;

/// The first guess. Much more would flood the slowest uplinks before a receipt could say so.
const START: Rate = Rate(320e3);
/// Enough to keep receipts coming, and a share of the best capacity from which to recover in time.
const FLOOR: Rate = Rate(32e3);
const FLOOR_SHARE: f64 = 0.03;
/// The best capacity is forgotten over this time.
const PEAK_SECONDS: f64 = 60.0;
/// The queue to hold: this much above the noise, and so many deviations of jitter.
const TARGET_SECONDS: f64 = 0.004;
const TARGET_JITTERS: f64 = 0.6;
/// The time in which a longer or shorter queue is brought back to that.
const DRAIN_SECONDS: f64 = 0.3;
/// The least share of the capacity that is used meanwhile.
const LEAST_SHARE: f64 = 0.4;
/// Receipts that come closer together are taken in one step.
const STEP_SECONDS: f64 = 0.025;
/// The queue is projected no further than this past the last receipt.
const BLIND_SECONDS: f64 = 0.7;
/// A measurement that agrees with the capacity moves it over this time.
const SMOOTHING_SECONDS: f64 = 0.4;
/// A queue this long may have met the end of its buffer.
const OVERFLOW_SECONDS: f64 = 0.1;
/// An uplink that overflows is taken to carry this share of what it was sent.
const OVERFLOW_SHARE: f64 = 0.7;
/// Fewer links than this may well be congested for reasons of their own.
const CROWDED_LINKS: usize = 3;
/// Growth per second while no queue shows: at first, at most near a known capacity, and far from one.
const LEAST_GROWTH: f64 = 0.005;
const NEAR_GROWTH: f64 = 0.9;
const FAR_GROWTH: f64 = 4.0;
/// Near a known capacity, growth beyond this rate must be earned: it may reach this multiple of
/// what has arrived in excess of that capacity.
const UNEARNED_GROWTH: f64 = 0.05;
const SURPLUS_GAIN: f64 = 4.0;
const SURPLUS_DOUBT: f64 = 1.02;
/// Growth multiplies by e in this time.
const GROWTH_SECONDS: f64 = 0.22;
/// Growth to this multiple of the known capacity makes that stale.
const PROBING: f64 = 1.03;
/// A capacity is far beyond the known one at this multiple.
const FAR: f64 = 2.5;
/// From this share of the peak, and as far above it, the line is likely to end.
const NEAR_PEAK: f64 = 0.6;
/// The budget grows only while this share of it is used, near a known capacity and far from one.
const NEAR_USE: f64 = 0.65;
const FAR_USE: f64 = 0.4;
/// Use is a mean over at least this time and this many bytes.
const USE_SECONDS: f64 = 0.1;
const USE_BYTES: f64 = 4000.0;
/// A rate counts as kept up after this long.
const DELIVERED_SECONDS: f64 = 0.2;
/// The budget stays within this multiple of what receipts have confirmed.
const MOST_UNCONFIRMED: f64 = 3.5;
/// A standing queue would creep into the bases, so it is emptied this often.
const PROBE_RTT_EVERY_SECONDS: f64 = 5.0;
/// A queue that stays above the target brings a dip on after this long, and a long one at once.
const PROBE_RTT_REST_SECONDS: f64 = 1.5;
/// A dip aims this far below no queue, and further while it finds a queue that the bases hid.
const PROBE_RTT_DEPTH_SECONDS: f64 = 0.012;
const DEEP_PROBE_RTT_SECONDS: f64 = 0.04;

#[derive(Debug)]
pub(super) struct BandwidthEstimator {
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
    growth: f64,
    /// The queue now, as projected.
    queue: f64,
    /// When the dip under way began, and when the last one ended.
    probe_rtt: Option<Time>,
    probed_rtt: Time,
    route_change: Option<RouteChangeDetector>,
    stepped: Time,
    steered: Time,
}

impl BandwidthEstimator {
    pub(super) fn new(now: Time) -> Self {
        Self {
            filter: QueueDelayFilter::default(),
            budget: START,
            capacity: START,
            known: None,
            peak: Rate::ZERO,
            max_delivered_rate: Rate::ZERO,
            growth: FAR_GROWTH,
            queue: 0.0,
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

    pub(super) fn expect(&mut self, rate: Rate) {
        if self.known.is_none() && rate.0.is_finite() {
            self.capacity = self.capacity.max(rate);
            self.budget = self.capacity;
        }
    }

    /// If these are most of the links that still answer, the uplink is dropping packets. Links that
    /// were all made behind its full queue take that for their way, and only a dip shows otherwise.
    pub(super) fn handle_congested(&mut self, now: Time, links: &[LinkId]) {
        let congested =
            links.iter().filter(|&&link| !self.filter.has_fallen_silent(now, link)).count();
        let clear = self.filter.answering(now).filter(|link| !links.contains(link)).count();
        let overflows = congested >= CROWDED_LINKS.max(clear);
        if overflows && self.probe_rtt.is_none() && self.queue < OVERFLOW_SECONDS / 2.0 {
            let sending = self.filter.history.rate(now, DELIVERED_SECONDS).max(START);
            self.capacity = self.capacity.min(sending * OVERFLOW_SHARE);
            (self.known, self.growth, self.probe_rtt) =
                (Some(self.capacity), LEAST_GROWTH, Some(now));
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
        let is_informed = now.seconds_since(self.stepped) < BLIND_SECONDS;
        if is_informed && now.seconds_since(self.steered) >= STEP_SECONDS {
            self.steer(now);
        }
    }

    pub(super) fn handle_feedback(&mut self, now: Time, link: LinkId, feedback: DelayFeedback) {
        self.filter.handle_feedback(now, link, feedback, self.peak.max(self.capacity));
        let seconds = now.seconds_since(self.stepped);
        if seconds >= STEP_SECONDS
            && let Some(reading) = self.filter.read(now, self.capacity)
        {
            self.stepped = now;
            self.step(now, seconds.min(DRAIN_SECONDS), reading);
        }
    }

    fn step(&mut self, now: Time, seconds: f64, reading: Reading) {
        let noise = self.filter.noise();
        let target = self.target();
        // To end a run of growth by mistake would cost seconds.
        let is_queued = reading.queue > if self.is_probing() { target } else { noise };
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
        let floor = FLOOR.max(self.peak * FLOOR_SHARE);
        self.capacity = self.capacity.max(floor);
        (self.queue, self.steered) = (self.filter.project(now, self.stepped, self.capacity), now);
        let aim = match self.probe_rtt {
            Some(_) if self.filter.is_base_falling(now) => -DEEP_PROBE_RTT_SECONDS,
            // Our share of a line that others use drains its queue that much more slowly.
            Some(_) => {
                -PROBE_RTT_DEPTH_SECONDS * (self.peak / self.capacity).clamp(1.0, 2.0)
                    - 2.0 * self.filter.jitter()
            }
            None => self.target(),
        };
        let share = self.known.map_or(1.0, |_| 1.0 + (aim - self.queue) / DRAIN_SECONDS);
        let trial = self
            .route_change
            .as_ref()
            .and_then(RouteChangeDetector::trial)
            .unwrap_or(Rate(f64::MAX));
        self.budget = (self.capacity * share.max(LEAST_SHARE)).min(trial).max(floor);
    }

    fn target(&self) -> f64 {
        self.filter.noise() + TARGET_SECONDS + TARGET_JITTERS * self.filter.jitter()
    }

    /// Whether growth has left the last measurement behind.
    fn is_probing(&self) -> bool {
        self.known.is_none_or(|known| self.capacity > known * PROBING)
    }

    fn measure(&mut self, seconds: f64, queue: f64, delivery: Delivery) {
        let Delivery { rate, seconds: span, rise, .. } = delivery;
        // Other traffic takes its part of a change in the queue, so what is free lies between what
        // was delivered and what would be free if all the rest of the line were taken.
        let crowded_at = |line: Rate| {
            (rate - (line - rate) * (rise / (span - rise).max(STEP_SECONDS))).max(Rate::ZERO)
        };
        let crowded = crowded_at(self.peak.max(rate * 1.5));
        let (low, high) = (rate.min(crowded), rate.max(crowded));
        let error = self.filter.noise() / span;
        let plausible = self.capacity.max(low * (1.0 - error)).min(high * (1.0 + error));
        let weight = seconds / SMOOTHING_SECONDS * (span / SMOOTHING_SECONDS).min(1.0);
        let smoothed = plausible + (plausible.max(low).min(high) - plausible) * weight;
        // A long queue may be overflowing, and what it drops looks delivered.
        let most = self.capacity * if queue > OVERFLOW_SECONDS { 1.0 } else { 2.0 };
        self.capacity = if self.is_probing() {
            rate.min((rate + crowded_at(self.peak.max(rate))) * 0.5)
        } else {
            smoothed
        }
        .min(most);
        self.peak = self.capacity.max(self.peak * (1.0 - seconds / PEAK_SECONDS));
        (self.known, self.growth) = (Some(self.capacity), LEAST_GROWTH);
    }

    fn grow(&mut self, now: Time, seconds: f64, reading: Reading) {
        self.max_delivered_rate =
            self.max_delivered_rate.max(self.filter.history.rate(now, DELIVERED_SECONDS));
        let is_beyond = |rate: Rate, times: f64| reading.steady_flow > rate * times;
        let is_far = self.known.is_none_or(|known| {
            if self.capacity < self.peak * NEAR_PEAK {
                self.capacity * FAR < self.peak || is_beyond(known, FAR)
            } else {
                is_beyond(known, FAR) && is_beyond(self.peak, 2.0 - NEAR_PEAK)
            }
        });
        let (most, least_use) =
            if is_far { (FAR_GROWTH, FAR_USE) } else { (NEAR_GROWTH, NEAR_USE) };
        // Growth that is not used proves nothing, and must not run away.
        let used = self.sending(now) * (1.0 / least_use);
        let confirmed = reading.flow * MOST_UNCONFIRMED;
        if used > self.capacity {
            self.growth = (self.growth * (seconds / GROWTH_SECONDS).exp()).min(most);
            let known = self.known.filter(|_| !is_far).unwrap_or(Rate(f64::MAX));
            let earned = known
                + (reading.steady_flow - known * SURPLUS_DOUBT).max(Rate::ZERO) * SURPLUS_GAIN;
            let after = |growth: f64| self.capacity * (growth * seconds).exp();
            let grown = after(self.growth).min(earned.max(after(UNEARNED_GROWTH)));
            self.capacity = self.capacity.max(grown.min(used).min(confirmed));
        }
    }

    /// A dip begins when one is due or the bases are in doubt, and ends once every link has
    /// reported on an empty queue.
    fn time_probe_rtt(&mut self, now: Time, reading: Reading, is_queued: bool, target: f64) {
        let is_doubtful = self.filter.is_base_falling(now);
        match self.probe_rtt {
            None => {
                let (since, noise) = (now.seconds_since(self.probed_rtt), self.filter.noise());
                let excess = reading.queue - target - noise;
                let is_due = since > PROBE_RTT_EVERY_SECONDS
                    || since > PROBE_RTT_REST_SECONDS && excess > 0.0
                    || excess > noise + PROBE_RTT_DEPTH_SECONDS;
                if is_queued && (is_due || self.known.is_none()) {
                    self.probe_rtt = Some(now);
                }
            }
            Some(began) => {
                if !is_queued
                    && !is_doubtful
                    && reading.all_sent.seconds_since(began) > DRAIN_SECONDS / 2.0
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
        let route_change =
            self.route_change.get_or_insert(RouteChangeDetector::new(reading, self.capacity));
        if !route_change.is_route(now, reading, noise, self.capacity) {
            return false;
        }
        self.capacity = self.capacity.max(route_change.capacity);
        (self.known, self.route_change) = (Some(self.capacity), None);
        self.filter.accept_longer_route(reading.queue + noise);
        true
    }

    fn sending(&self, at: Time) -> Rate {
        self.filter
            .history
            .rate(at, USE_SECONDS.max(USE_BYTES / self.capacity.bytes_in(1.0)).min(0.3))
    }
}

#[cfg(test)]
mod bench;
#[cfg(test)]
mod tests;
