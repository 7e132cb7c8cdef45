//! A token bucket, for whatever is allowed at a rate.

use crate::Time;

/// Tokens that build up with time to a capacity, and may be overdrawn. The rate and the capacity
/// are given at each look, since most follow a price or an estimate.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default)]
pub struct TokenBucket {
    tokens: f64,
    refilled: Time,
}

impl TokenBucket {
    /// A bucket that is full, whatever its capacity.
    pub const FULL: Self = Self { tokens: f64::INFINITY, refilled: Time::ZERO };

    /// A bucket that holds `tokens` now.
    pub fn new(now: Time, tokens: f64) -> Self {
        Self { tokens, refilled: now }
    }

    /// What it held at its last refill, less what has been spent since.
    pub fn tokens(&self) -> f64 {
        self.tokens
    }

    /// What it would hold after a refill.
    pub fn level(&self, now: Time, per_second: f64, capacity: f64) -> f64 {
        (self.tokens + per_second * now.seconds_since(self.refilled).max(0.0)).min(capacity)
    }

    /// Adds the tokens that have built up, and returns what it then holds.
    pub fn refill(&mut self, now: Time, per_second: f64, capacity: f64) -> f64 {
        *self = Self::new(now, self.level(now, per_second, capacity));
        self.tokens
    }

    /// Takes tokens, and forgives any debt beyond `most_debt`.
    pub fn spend(&mut self, tokens: f64, most_debt: f64) {
        self.tokens = (self.tokens - tokens).max(-most_debt);
    }

    /// Takes one token if there is one.
    pub fn try_take(&mut self, now: Time, (per_second, capacity): (f64, f64)) -> bool {
        let has_one = self.refill(now, per_second, capacity) >= 1.0;
        self.tokens -= f64::from(has_one);
        has_one
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_allowed_once_and_idle_time_buys_no_larger_one() {
        let mut bucket = TokenBucket::FULL;
        let allowed = [0, 1, 1000].map(|seconds| {
            (0..100).filter(|_| bucket.try_take(Time(seconds * 1_000_000), (10.0, 50.0))).count()
        });
        assert_eq!(allowed, [50, 10, 50]);
    }

    #[test]
    fn a_debt_is_repaid_at_the_rate_and_only_up_to_its_limit() {
        let mut bucket = TokenBucket::new(Time::ZERO, 5.0);
        bucket.spend(100.0, 20.0);
        assert_eq!([1, 3].map(|at| bucket.level(Time(at * 1_000_000), 10.0, 50.0)), [-10.0, 10.0]);
    }
}
