//! Tells the time that packets spend in queues from their one-way delay. Two hosts' clocks differ
//! and drift, so only the delay above a base says anything.

use tributary_tuning::EstimatorTuning;

/// The base rises this fast by itself, which is more than two clocks drift apart.
const DRIFT: f64 = 300e-6;

/// One link's delays, in seconds since its first sample's.
#[derive(Debug)]
pub(crate) struct DelayFilter {
    tuning: &'static EstimatorTuning,
    /// The last sample as a difference of stamps, which may wrap.
    stamp: u32,
    pub(crate) delay: f64,
    /// The delay with no queue: the way itself, the clocks' offset and a packet's time on the wire.
    pub(crate) base: f64,
}

impl DelayFilter {
    /// Starts from a sample that met a queue of `queue` seconds.
    pub(crate) fn new(stamp: u32, queue: f64, tuning: &'static EstimatorTuning) -> Self {
        Self { tuning, stamp, delay: 0.0, base: -queue }
    }

    /// Takes a sample, `gap` seconds after the last. Returns how far below the base it was.
    pub(crate) fn observe(&mut self, stamp: u32, gap: f64, jitter: f64) -> f64 {
        self.delay += seconds_between(std::mem::replace(&mut self.stamp, stamp), stamp);
        self.base += DRIFT * gap + self.tuning.base_rise_jitters * jitter;
        let fall = (self.base - self.delay).max(0.0);
        if fall > 0.0 {
            let doubted = (1.0 - gap / self.tuning.base_fall_seconds).clamp(0.25, 0.65)
                * fall.min(2.0 * jitter);
            self.base = self.delay + doubted;
        }
        fall
    }

    /// Lets a queue that has stood for `gap` more seconds begin to count as part of the route.
    pub(crate) fn absorb(&mut self, queue: f64, gap: f64) {
        self.base += queue * gap.min(1.0) / self.tuning.own_queue_seconds;
    }

    /// The time that the last sample spent in queues.
    pub(crate) fn queue(&self) -> f64 {
        (self.delay - self.base).max(0.0)
    }
}

/// From one stamp to another, or from one difference of stamps to another.
pub(crate) fn seconds_between(earlier: u32, later: u32) -> f64 {
    f64::from(later.wrapping_sub(earlier).cast_signed()) / 1e6
}
