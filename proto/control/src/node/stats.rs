//! Answers the tracker's requests for statistics.

use crate::Stalls;
use crate::status::{PeerStatus, Received};
use tributary_wire::stats::PeerStats;
use tributary_wire::{Number, Time};

/// The counts at the last answer. Answers give what has been added since, so that nothing is
/// counted twice by a tracker that restarts.
#[derive(Debug, Default)]
pub(super) struct StatsDelta {
    at: Time,
    received: Received,
    sent: u64,
    stalls: Stalls,
}

impl StatsDelta {
    pub(super) fn take(&mut self, now: Time, status: &PeerStatus, readers: usize) -> PeerStats {
        let &PeerStatus { received, sent, stalls, .. } = status;
        let before = std::mem::replace(self, Self { at: now, received, sent, stalls });
        PeerStats {
            seconds: Number(now.seconds_since(before.at)),
            received: [
                received.from_origin - before.received.from_origin,
                received.from_viewers - before.received.from_viewers,
                received.from_helpers - before.received.from_helpers,
            ],
            sent: sent.saturating_sub(before.sent),
            stalls: stalls.count - before.stalls.count,
            stalled_seconds: Number(stalls.seconds - before.stalls.seconds),
            is_active: readers > 0 || !status.live.is_empty(),
            stored: status.stored,
            storage: status.storage,
            uplink_price: status.prices.uplink,
            storage_price: status.prices.storage,
        }
    }
}
