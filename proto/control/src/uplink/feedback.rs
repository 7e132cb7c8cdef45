//! The receiver's half of finding an uplink: what it tells one sender about delay, and when.

use tributary_tuning::EstimatorTuning;
use tributary_wire::Time;
use tributary_wire::peer::DelayFeedback;

#[derive(Debug)]
pub(crate) struct FeedbackSender {
    tuning: &'static EstimatorTuning,
    period: f64,
    since: Time,
    symbols: u32,
    /// The least recent delay, and when that symbol arrived.
    least: Option<(u32, Time)>,
}

impl FeedbackSender {
    pub(crate) fn new(tuning: &'static EstimatorTuning) -> Self {
        let (period, since, symbols, least) = Default::default();
        Self { tuning, period, since, symbols, least }
    }

    /// Keeps feedback at least this far apart.
    pub(crate) fn set_period(&mut self, seconds: f64) {
        self.period = seconds;
    }

    /// Notes symbols that were sent at `stamp`. Returns the feedback that is due, if any is.
    pub(crate) fn note(&mut self, now: Time, stamp: u32, count: u32) -> Option<DelayFeedback> {
        let (waited, delay) = (now.seconds_since(self.since), now.stamp().wrapping_sub(stamp));
        let period = self.period.max(self.tuning.feedback_seconds);
        let least = self.least.filter(|&(least, at)| {
            waited > period - self.tuning.recent_seconds
                && now.seconds_since(at) < 1.5 * self.tuning.recent_seconds
                && delay.wrapping_sub(least).cast_signed() > 0
        });
        let least @ (least_delay, _) = least.unwrap_or((delay, now));
        (self.least, self.symbols) = (Some(least), self.symbols.saturating_add(count));
        let is_enough = self.symbols >= self.tuning.feedback_symbols
            || waited >= 3.0 * self.tuning.feedback_seconds;
        (is_enough && waited >= period).then(|| {
            *self = Self { period: self.period, since: now, ..Self::new(self.tuning) };
            DelayFeedback { sent: stamp, arrived: now.stamp(), least_delay }
        })
    }
}
