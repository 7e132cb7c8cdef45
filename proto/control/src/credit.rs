//! A balance that grows with time up to a limit, for whatever is allowed at a rate.

use tributary_wire::Time;

/// The rate and the limit are given at each look, since they follow prices.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Credit {
    balance: f64,
    since: Time,
}

impl Credit {
    pub(crate) fn new(now: Time, balance: f64) -> Self {
        Self { balance, since: now }
    }

    pub(crate) fn at(&self, now: Time, per_second: f64, most: f64) -> f64 {
        (self.balance + per_second * now.seconds_since(self.since)).min(most)
    }
}
