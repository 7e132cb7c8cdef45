//! A rate, measured over the last moments.

use tributary_wire::{Rate, Time};

/// Long enough to span a few generations, and short enough to follow an encoder.
const SECONDS: f64 = 0.5;

#[derive(Debug, Default)]
pub(super) struct RateMeter {
    /// Bytes and the seconds that they took, both fading.
    faded: (f64, f64),
    fresh: f64,
    ticked: Option<Time>,
}

impl RateMeter {
    pub(super) fn add(&mut self, bytes: usize) {
        self.fresh += bytes as f64;
    }

    pub(super) fn tick(&mut self, now: Time) {
        let seconds = self.ticked.replace(now).map_or(0.0, |then| now.seconds_since(then));
        let kept = 1.0 / (1.0 + seconds / SECONDS);
        let bytes = self.faded.0 * kept + std::mem::take(&mut self.fresh);
        // The clock starts with the first byte, so that a new stream is not taken for a slow one.
        self.faded = (bytes, if bytes > 0.0 { self.faded.1 * kept + seconds } else { 0.0 });
    }

    pub(super) fn rate(&self) -> Rate {
        Rate::of(self.faded.0, self.faded.1.max(SECONDS / 5.0))
    }
}
