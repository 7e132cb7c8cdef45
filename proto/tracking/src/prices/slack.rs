//! The slack that the goals share (r). The tracker moves it until the goals' errors, weighted by
//! their prices, add up to nothing.

use serde::{Deserialize, Serialize};
use tributary_tuning::PricingTuning;
use tributary_wire::pricing::{MAX_PRICE, PriceUpdate, UsageReport, ViewerGoal};
use tributary_wire::{Number, Rate};

/// The slack never moves a bound or a target by more than this many times the demand.
const MOST_TRAVEL: f64 = 8.0;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Slack {
    pub(crate) value: Number,
    pub(crate) lift: Number,
}

impl Default for Slack {
    fn default() -> Self {
        Self { value: Number(0.0), lift: Number(1.0) }
    }
}

/// The sums over viewers' reports that move the slack. Those of several trackers add up.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct DemandSums {
    played: f64,
    wanted: f64,
    error: f64,
    slope: f64,
    squares: f64,
}

impl DemandSums {
    pub(crate) fn of(report: &UsageReport, viewer_goal: Option<ViewerGoal>) -> Self {
        let (price, Rate(rate), Rate(target)) =
            (report.goal_price.0, report.media_rate, report.target);
        let softness = softness(viewer_goal);
        Self {
            played: rate,
            wanted: rate.max(target),
            error: if report.is_hopeless { 0.0 } else { price * (target - report.fed.0) },
            slope: price * softness * target,
            squares: if softness > 0.0 { price * price * rate } else { 0.0 },
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            played: self.played + other.played,
            wanted: self.wanted + other.wanted,
            error: self.error + other.error,
            slope: self.slope + other.slope,
            squares: self.squares + other.squares,
        }
    }
}

fn softness(viewer_goal: Option<ViewerGoal>) -> f64 {
    viewer_goal.map_or(0.0, |goal| goal.softness.0)
}

impl Slack {
    pub(crate) fn step(
        &mut self,
        viewer_goal: Option<ViewerGoal>,
        DemandSums { played: demand, wanted, mut error, mut slope, mut squares }: DemandSums,
        pricings: &[PriceUpdate],
        tuning: &PricingTuning,
    ) {
        let softness = softness(viewer_goal);
        // How much of the demand one unit of slack moves, at the goal that gives way most.
        let leverage =
            pricings.iter().map(|pricing| pricing.weight.0 / demand).fold(softness, f64::max);
        if demand <= 0.0 || leverage <= 0.0 {
            *self = Self::default();
            return;
        }
        squares /= demand;
        // No slack would meet a hard goal whose price is at the ceiling.
        for pricing in pricings
            .iter()
            .filter(|pricing| pricing.weight.0 > 0.0 || pricing.surcharge.0 < MAX_PRICE)
        {
            error += pricing.surcharge.0 * pricing.error.0;
            slope += pricing.surcharge.0 * pricing.weight.0;
            squares += pricing.surcharge.0.powi(2);
        }
        let level = squares.sqrt();
        error += tuning.level_push
            * level
            * ((level / tuning.most_level - 1.0).max(0.0)
                - (1.0 - level / tuning.least_level).max(0.0))
            * wanted;
        let most = tuning.most_slack_step / leverage;
        let step = if slope > 0.0 {
            (tuning.slack_damping * error / slope).clamp(-most, most)
        } else {
            -most
        };
        let value = (self.value.0 + step).clamp(-MOST_TRAVEL / leverage, MOST_TRAVEL / leverage);
        *self = Self {
            value: Number(value),
            lift: Number(1.0 + tuning.lift * (1.0 - level / tuning.lift_level).max(0.0)),
        };
    }
}
