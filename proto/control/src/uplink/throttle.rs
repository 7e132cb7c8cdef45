//! Grants that share a small rate, so that an uplink with no known limit stays free for trees.

use std::collections::BTreeSet;

use tributary_wire::{Rate, Time, TitleId, TokenBucket};

use super::{Burst, SYMBOL_WIRE_BYTES};
use crate::LinkId;

/// The most that is saved up.
const CREDIT_SECONDS: f64 = 0.1;

#[derive(Debug, Default)]
pub(super) struct GrantThrottle {
    grants: BTreeSet<(LinkId, TitleId)>,
    /// In symbols.
    credit: TokenBucket,
}

impl GrantThrottle {
    pub(super) fn renew(&mut self, now: Time, grants: BTreeSet<(LinkId, TitleId)>, rate: Rate) {
        let symbols_in = |seconds| rate.bytes_in(seconds) / SYMBOL_WIRE_BYTES as f64;
        let most = if rate > Rate::ZERO { symbols_in(CREDIT_SECONDS).max(1.0) } else { 0.0 };
        self.credit.refill(now, symbols_in(1.0), most);
        self.grants = grants;
    }

    /// Has `send` send what may leave of a burst, and returns how many symbols it did.
    pub(super) fn admit(&mut self, mut burst: Burst, send: impl FnOnce(&Burst) -> u32) -> u32 {
        let is_held = self.grants.contains(&(burst.link, burst.block.title));
        if is_held {
            burst.ids.end =
                burst.ids.end.min(burst.ids.start.saturating_add(self.credit.tokens() as u32));
        }
        let sent = if burst.ids.is_empty() { 0 } else { send(&burst).min(burst.ids.len() as u32) };
        self.credit.spend(if is_held { sent.into() } else { 0.0 }, 0.0);
        sent
    }
}
