//! Tells a longer route from a queue: a queue drains when less is sent.

use tributary_wire::{Rate, Time};

use super::queue_delay::Reading;

/// A delay that has stayed level for this long is put to the trial of sending less, for this long.
const LEVEL_SECONDS: f64 = 0.45;
const TRIAL_SECONDS: f64 = 0.3;
/// No router's buffer is this short, so a gentle trial will do.
const SHORT_SECONDS: f64 = 0.02;
const GENTLE_SHARE: f64 = 0.85;
/// A full buffer is level too, until we send less than other traffic leaves.
const HARD_SHARE: f64 = 0.3;
/// A route seldom grows by more than this, so such a delay gets a much longer trial.
const LONG_SECONDS: f64 = 0.12;
const LONG_TRIAL_SECONDS: f64 = 20.0;

/// A delay that is too long and will not go.
#[derive(Debug)]
pub(super) struct RouteChangeDetector {
    /// The capacity before any of the delay showed.
    pub(super) capacity: Rate,
    /// The delay, and since when it has been level.
    level: (f64, Time),
    /// When the trial began, and its rate.
    trial: Option<(Time, Rate)>,
}

impl RouteChangeDetector {
    pub(super) fn new(reading: Reading, capacity: Rate) -> Self {
        Self { capacity, level: (reading.queue, reading.sent), trial: None }
    }

    /// The most that may be sent while a trial is on.
    pub(super) fn trial(&self) -> Option<Rate> {
        self.trial.map(|(_, rate)| rate)
    }

    /// Whether the uplink is being left idle on purpose, in all likelihood.
    pub(super) fn is_gentle_trial(&self) -> bool {
        self.trial.is_some_and(|(_, rate)| rate > self.capacity * HARD_SHARE)
    }

    /// Takes the next reading, and says whether the delay has outlasted a trial.
    pub(super) fn is_route(
        &mut self,
        now: Time,
        reading: Reading,
        noise: f64,
        capacity: Rate,
    ) -> bool {
        let (level, since) = self.level;
        if (reading.queue - level).abs() > noise + 0.2 * level.min(2.0 * SHORT_SECONDS) {
            *self = Self::new(reading, self.capacity);
            return false;
        }
        if self.trial.is_none() && reading.sent.seconds_since(since) > LEVEL_SECONDS {
            let share = if level < SHORT_SECONDS + 2.0 * noise { GENTLE_SHARE } else { HARD_SHARE };
            self.trial = Some((now, capacity * share));
        }
        let needed = if level < LONG_SECONDS { TRIAL_SECONDS } else { LONG_TRIAL_SECONDS };
        self.trial.is_some_and(|(began, _)| reading.sent.seconds_since(began) > needed)
    }
}
