//! Shares a hard goal on ISP cost out among peers, long before its price has settled.

use tributary_wire::Rate;
use tributary_wire::pricing::PriceRequest;

/// Cost beyond the goal is paid back over this long.
const REPAYMENT_SECONDS: f64 = 4.0;
/// What may be saved up for a burst, and the most that is ever owed, in seconds of the goal.
const SAVINGS_SECONDS: f64 = 1.0;
const MOST_DEBT_SECONDS: f64 = 10.0;
/// However much is owed, this share of the goal is still shared out, so that nobody stops dead.
const LEAST_SHARE: f64 = 0.25;
/// A peer is believed up to this many times its allowance, since it may save two seconds of it.
const BELIEVED_ALLOWANCES: f64 = 3.0;

/// One limit for every peer: the highest at which they all fit the goal together.
#[derive(Debug, Default)]
pub(super) struct Allowance {
    /// In seconds of the goal; negative while there are savings.
    debt: f64,
    level: Option<Rate>,
}

impl Allowance {
    /// Whether the goal has lately been used up, so that holding a peer back was not just caution.
    pub(super) fn is_spent(&self) -> bool {
        self.debt > -SAVINGS_SECONDS / 2.0
    }
    /// Takes a round that covers the last `seconds`.
    pub(super) fn step(&mut self, goal: Rate, seconds: f64, round: &PriceRequest) -> Rate {
        let usages = &round.usages;
        let believed =
            |used: Rate| self.level.map_or(used, |level| used.min(level * BELIEVED_ALLOWANCES));
        let total: Rate = usages.iter().map(|usage| believed(usage.0)).sum();
        let excess = if goal.0 > 0.0 { total / goal - 1.0 } else { 0.0 };
        self.debt = (self.debt + excess * seconds).clamp(-SAVINGS_SECONDS, MOST_DEBT_SECONDS);
        let mut left = goal * (1.0 - self.debt / REPAYMENT_SECONDS).max(LEAST_SHARE);

        let mut wants: Vec<_> = usages
            .iter()
            .map(|&(used, was_held)| if was_held { f64::INFINITY } else { used.0 })
            .collect();
        wants.sort_by(f64::total_cmp);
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
