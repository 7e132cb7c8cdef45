//! Goal Attainment, after Yang and Xu: the operator's goals, and the prices that attain them.
//! `docs/laws/goals.md` derives them in these names.

mod allowance;
mod law;
mod portal;
pub(crate) mod table;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};
use tributary_wire::pricing::GoalState;
use tributary_wire::stats::LoadStats;
use tributary_wire::{Price, Rate};

pub(crate) use self::law::{GoalPrice, Load};
pub use self::portal::Portal;

/// A load may be at most `bound + weight * r`, in whole IP packets.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Goal {
    /// The load that is hoped for (g).
    pub bound: Rate,
    /// How much it gives way per unit of slack (w); 0 makes it hard.
    pub weight: Rate,
}

impl Goal {
    /// A goal as an operator states it.
    pub fn new(bound: Rate, weight: Weight) -> Self {
        let weight = match weight {
            Weight::Relative(share) => bound * share,
            Weight::Absolute(rate) => rate,
        };
        Self { bound, weight }
    }

    pub(crate) fn scaled(self, by: f64) -> Self {
        Self { bound: self.bound * by, weight: self.weight * by }
    }

    /// Whether it never gives way.
    pub fn is_hard(&self) -> bool {
        self.weight.0 <= 0.0
    }
}

/// How much a goal gives way per unit of slack.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Weight {
    /// A bare number: this share of the goal itself.
    Relative(f64),
    /// A rate.
    Absolute(Rate),
}

impl Default for Weight {
    /// Goals with this weight all miss, or beat, their bounds by the same percentage.
    fn default() -> Self {
        Self::Relative(1.0)
    }
}

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let relative = text.trim().parse().ok().filter(|share| (0.0..=1e6).contains(share));
        relative.map(Self::Relative).or_else(|| text.parse().ok().map(Self::Absolute)).ok_or_else(|| {
            format!("\"{text}\" is not a weight: write 0 for a hard goal, a share of the goal like 0.5, or a rate like 300kbit")
        })
    }
}

impl<'de> Deserialize<'de> for Weight {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a weight is a number, or a rate in quotes")]
        enum Written {
            Number(f64),
            Text(String),
        }
        match Written::deserialize(from)? {
            Written::Number(number) => number.to_string().parse(),
            Written::Text(text) => text.parse(),
        }
        .map_err(de::Error::custom)
    }
}

/// A goal and how it is doing, as its owner shows it.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct GoalStatus {
    /// How it is doing.
    pub state: GoalState,
    /// The goal, if there is one.
    #[serde(flatten)]
    pub goal: Option<Goal>,
    /// The bound at the present slack.
    pub bound_now: Option<Rate>,
    /// The load in the last second.
    pub load: Rate,
    /// What the goal adds to the base price (δ).
    pub surcharge: Price,
}

impl From<GoalStatus> for LoadStats {
    fn from(status: GoalStatus) -> Self {
        let goal = status.goal.map(|goal| goal.bound);
        Self { load: status.load, goal, bound: status.bound_now }
    }
}
