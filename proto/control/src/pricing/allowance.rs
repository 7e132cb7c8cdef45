//! Shares a hard goal on ISP cost out among peers, long before its price has settled.

use crate::sort::sort_by_number;

use tributary_tuning::PricingTuning;
use tributary_wire::Rate;
use tributary_wire::pricing::PriceRequest;

/// A peer is believed up to this many times its allowance, since it may save two seconds of it.
const BELIEVED_ALLOWANCES: f64 = 3.0;

/// One limit for every peer: the highest at which they all fit the goal together.
#[derive(Debug)]
pub(super) struct Allowance {
    tuning: &'static PricingTuning,
    /// In seconds of the goal; negative while there are savings.
    debt: f64,
    level: Option<Rate>,
}

impl Allowance {
    pub(super) fn new(tuning: &'static PricingTuning) -> Self {
        let (debt, level) = Default::default();
        Self { tuning, debt, level }
    }

    /// Whether the goal has lately been used up, so that holding a peer back was not just caution.
    pub(super) fn is_spent(&self) -> bool {
        self.debt > -self.tuning.savings_seconds / 2.0
    }
    /// Takes a round that covers the last `seconds`.
    pub(super) fn step(&mut self, goal: Rate, seconds: f64, round: &PriceRequest) -> Rate {
        let usages = &round.usages;
        let believed =
            |used: Rate| self.level.map_or(used, |level| used.min(level * BELIEVED_ALLOWANCES));
        let total: Rate = usages.iter().map(|usage| believed(usage.0)).sum();
        let excess = if goal.0 > 0.0 { total / goal - 1.0 } else { 0.0 };
        self.debt = (self.debt + excess * seconds)
            .clamp(-self.tuning.savings_seconds, self.tuning.most_debt_seconds);
        let mut left =
            goal * (1.0 - self.debt / self.tuning.repayment_seconds).max(self.tuning.least_share);

        let mut wants: Vec<_> = usages
            .iter()
            .map(|&(used, was_held)| if was_held { f64::INFINITY } else { used.0 })
            .collect();
        sort_by_number(&mut wants, |want| *want);
        for (place, want) in wants.iter().enumerate() {
            let even = left * (1.0 / (wants.len() - place) as f64);
            if *want >= even.0 {
                return *self.level.insert(even);
            }
            left = left - Rate(*want);
        }
        // Everybody fits. Any peer may start on what is left, but not so much that a crowd of
        // them, which is likely to be about the root of their number, would break the goal.
        let headroom = left * (1.0 / f64::from(round.peers.max(1)).sqrt());
        *self.level.insert(Rate(wants.last().copied().unwrap_or(0.0)) + headroom)
    }
}
