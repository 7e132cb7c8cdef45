//! The receiver's half of finding an uplink: what it tells one sender about delay, and when.

use tributary_wire::Time;
use tributary_wire::peer::DelayFeedback;

/// Receipts go out after this long if enough has arrived, and else after three times as long.
const FEEDBACK_SECONDS: f64 = 0.08;
const FEEDBACK_SYMBOLS: u32 = 6;
/// The least delay is of symbols this recent, or the report would lag behind a growing queue.
const RECENT_SECONDS: f64 = 0.04;

#[derive(Debug, Default)]
pub(crate) struct FeedbackSender {
    period: f64,
    since: Time,
    symbols: u32,
    /// The least recent delay, and when that symbol arrived.
    least: Option<(u32, Time)>,
}

impl FeedbackSender {
    /// Keeps receipts at least this far apart.
    pub(crate) fn set_period(&mut self, seconds: f64) {
        self.period = seconds;
    }

    /// Notes symbols that were sent at `stamp`. Returns the receipt that is due, if one is.
    pub(crate) fn note(&mut self, now: Time, stamp: u32, count: u32) -> Option<DelayFeedback> {
        let (waited, delay) = (now.seconds_since(self.since), now.stamp().wrapping_sub(stamp));
        let period = self.period.max(FEEDBACK_SECONDS);
        let least = self.least.filter(|&(least, at)| {
            waited > period - RECENT_SECONDS
                && now.seconds_since(at) < 1.5 * RECENT_SECONDS
                && delay.wrapping_sub(least).cast_signed() > 0
        });
        let least @ (least_delay, _) = least.unwrap_or((delay, now));
        (self.least, self.symbols) = (Some(least), self.symbols.saturating_add(count));
        let is_enough = self.symbols >= FEEDBACK_SYMBOLS || waited >= 3.0 * FEEDBACK_SECONDS;
        (is_enough && waited >= period).then(|| {
            *self = Self { period: self.period, since: now, ..Self::default() };
            DelayFeedback { sent: stamp, arrived: now.stamp(), least_delay }
        })
    }
}
