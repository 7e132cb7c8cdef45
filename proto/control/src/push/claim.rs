//! What a host tells its coordinators that it can relay.

use tributary_wire::{Rate, Time};

use crate::uplink::Uploader;

/// A budget grows only while there is more to send. So until a queue shows, a host claims this
/// multiple of what it has kept up, and at least this.
const OPTIMISM: f64 = 1.4;
const LEAST_CLAIM: Rate = Rate(4e6);
/// A found uplink's brief dips are not worth a new plan, so its claim falls over this time.
const FALLING_SECONDS: f64 = 0.8;

/// The best recent rate, and when that was judged.
#[derive(Debug, Default)]
pub(super) struct AdvertisedCapacity(Rate, Time);

impl AdvertisedCapacity {
    /// `None` with no limit. `expected` replaces the least claim of an uplink that is yet unknown.
    pub(super) fn update(
        &mut self,
        now: Time,
        uploader: &Uploader,
        expected: Option<Rate>,
    ) -> Option<Rate> {
        if let Some(max_delivered_rate) = uploader.max_delivered_rate() {
            *self = Self(max_delivered_rate, now);
            return Some((max_delivered_rate * OPTIMISM).max(expected.unwrap_or(LEAST_CLAIM)));
        }
        let spare = uploader.left_for_trees(now)?;
        let kept = (-now.seconds_since(self.1) / FALLING_SECONDS).exp();
        *self = Self(spare + (self.0 - spare).max(Rate::ZERO) * kept, now);
        Some(self.0)
    }
}
