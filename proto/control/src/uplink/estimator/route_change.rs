//! Tells a longer route from a queue: a queue drains when less is sent.

use tributary_tuning::EstimatorTuning;
use tributary_wire::{Rate, Time};

use super::queue_delay::Reading;

/// A delay that is too long and will not go.
#[derive(Debug)]
pub(super) struct RouteChangeDetector {
    tuning: &'static EstimatorTuning,
    /// The capacity before any of the delay showed.
    pub(super) capacity: Rate,
    /// The delay, and since when it has been level.
    level: (f64, Time),
    /// When the trial began, and its rate.
    trial: Option<(Time, Rate)>,
}

impl RouteChangeDetector {
    pub(super) fn new(reading: Reading, capacity: Rate, tuning: &'static EstimatorTuning) -> Self {
        Self { tuning, capacity, level: (reading.queue, reading.sent), trial: None }
    }

    /// The most that may be sent while a trial is on.
    pub(super) fn trial(&self) -> Option<Rate> {
        self.trial.map(|(_, rate)| rate)
    }

    /// Whether the uplink is being left idle on purpose, in all likelihood.
    pub(super) fn is_gentle_trial(&self) -> bool {
        self.trial.is_some_and(|(_, rate)| rate > self.capacity * self.tuning.hard_share)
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
        if (reading.queue - level).abs() > noise + 0.2 * level.min(2.0 * self.tuning.short_seconds)
        {
            *self = Self::new(reading, self.capacity, self.tuning);
            return false;
        }
        if self.trial.is_none() && reading.sent.seconds_since(since) > self.tuning.level_seconds {
            let share = if level < self.tuning.short_seconds + 2.0 * noise {
                self.tuning.gentle_share
            } else {
                self.tuning.hard_share
            };
            self.trial = Some((now, capacity * share));
        }
        let needed = if level < self.tuning.long_seconds {
            self.tuning.trial_seconds
        } else {
            self.tuning.long_trial_seconds
        };
        self.trial.is_some_and(|(began, _)| reading.sent.seconds_since(began) > needed)
    }
}
