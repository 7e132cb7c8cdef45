//! The messages of Goal Attainment, and of placing daemons in ISPs. All of them pass through the
//! tracker, so a viewer needs no connection to a portal.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use crate::compat::pricing::*;
use crate::{Hash, Number, PeerId, Price, Rate};

/// Names an ISP. It comes from the name, so that separate portals agree on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IspId(pub u32);

impl IspId {
    /// The id of the ISP with this name, whatever its letter case.
    pub fn of(name: &str) -> Self {
        Self(u32::from_le_bytes(Hash::of(name.to_lowercase().as_bytes()).0.as_chunks().0[0]))
    }
}

/// The most costs that a [`NetworkLocation`] lists.
pub const MAX_COSTS: usize = 1024;
/// The most addresses in one [`Locate`].
pub const MAX_LOCATED: usize = 64;

/// Where a daemon is, and what it costs to send to it. Costs are scaled to lie from 0 to 1.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NetworkLocation {
    /// Its ISP, or `None` if no prefix holds its address.
    pub isp: Option<IspId>,
    /// That ISP's name.
    pub name: String,
    /// The cost from these other ISPs.
    pub costs: Vec<(IspId, Price)>,
    /// The cost from anywhere else outside its ISP.
    pub foreign: Price,
}

impl NetworkLocation {
    /// What a bit from a sender in `isp` costs (c).
    pub fn cost_from(&self, isp: Option<IspId>) -> f64 {
        let listed = self.costs.iter().find(|cost| Some(cost.0) == isp).map(|cost| cost.1);
        if isp.is_some() && isp == self.isp {
            0.0
        } else {
            listed.unwrap_or(self.foreign).0.min(1.0)
        }
    }
}

/// The tracker asks a portal where members are.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Locate {
    /// The members, and their addresses.
    pub members: Vec<(PeerId, IpAddr)>,
}

/// A portal answers a [`Locate`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Located {
    /// Each member, the length of the prefix that holds it, and its placement. Among portals, the
    /// longest prefix wins.
    pub members: Vec<(PeerId, Option<u8>, NetworkLocation)>,
}

/// A portal's map has changed, so every member should be located again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MapChanged;

/// Peers should feed each viewer `share * R * exp(-softness * r)`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ViewerGoal {
    /// The rate that is hoped for, in media rates.
    pub share: Number,
    /// How much it gives way (ρ); 0 makes it hard.
    pub softness: Number,
}

/// The tracker tells a peer the prices that it does not own. They hold for ten seconds.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Prices {
    /// Of a bit from the origin (Δs).
    pub origin: Price,
    /// Of a unit of cost between ISPs (Δc).
    pub isp: Price,
    /// The slack that the goals share (r).
    pub slack: Number,
    /// The goal for viewers' rates.
    pub viewer_goal: Option<ViewerGoal>,
    /// Under a hard goal on ISP cost, the most that this peer may incur.
    pub allowance: Option<Rate>,
    /// Whether any goal is set, so that reports are needed every second.
    pub has_goals: bool,
    /// Whether the origin is holding symbols back to keep a hard goal.
    pub origin_is_rationed: bool,
    /// Whether allowances are holding viewers back.
    pub cost_is_rationed: bool,
}

/// A peer's part in the sums that prices are set from. Its rates are payload under the rate law,
/// except for `inflows`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageReport {
    /// The rate at which it plays (R).
    pub media_rate: Rate,
    /// What peers are to feed it under the viewer goal (T).
    pub target: Rate,
    /// What they offer (X).
    pub fed: Rate,
    /// What the viewer goal adds to its price (Δu).
    pub goal_price: Price,
    /// Whether its price is at the ceiling, so that no slack would get it fed.
    pub is_hopeless: bool,
    /// The cost of those offers, and of the rest from the origin.
    pub cost: Rate,
    /// How fast its load on the origin answers a unit of Δs, per second.
    pub origin_reach: Rate,
    /// How fast its cost answers a unit of Δc, per second.
    pub cost_reach: Rate,
    /// The cost that it really incurred, in whole IP packets; an overdraft counts as it is repaid.
    pub measured_cost: Rate,
    /// Whether its allowance held it back.
    pub was_held: bool,
    /// Whole IP packets, by the ISP that they came from.
    pub inflows: Vec<(Option<IspId>, Rate)>,
}

/// Once a second, the tracker asks the owner of a goal for its price.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PriceRequest {
    /// The slack that the goals share (r).
    pub slack: Number,
    /// The factor that keeps all goals' prices from sinking together.
    pub lift: Number,
    /// The owner's load under the rate law, as payload.
    pub planned: Rate,
    /// How fast that answers a unit of price, per second; at least the smallest media rate.
    pub reach: Rate,
    /// For a portal, how many peers it has placed, idle ones included.
    pub peers: u32,
    /// For a portal, each of its peers' measured cost and whether its allowance held it back.
    pub usages: Vec<(Rate, bool)>,
    /// For a portal, the traffic into its ISPs: from, to, and whole IP packets.
    pub flows: Vec<(Option<IspId>, Option<IspId>, Rate)>,
}

/// The owner of a goal answers a [`PriceRequest`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct PriceUpdate {
    /// How its goal is doing.
    pub state: GoalState,
    /// What the goal adds to the base price (δ).
    pub surcharge: Price,
    /// The load less its bound (E).
    pub error: Rate,
    /// How much the bound gives way per unit of slack (w).
    pub weight: Rate,
    /// From a portal with a hard goal, the most that one peer may incur.
    pub allowance: Option<Rate>,
}

/// How a goal is doing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GoalState {
    /// There is none.
    #[default]
    Unset,
    /// It is met at no cost to anything else.
    Met,
    /// It is met by its price, at some cost to the others.
    Binding,
    /// No price meets it, so viewers wait or go short.
    Rationed,
}

/// No price that a viewer acts on goes higher, so none winds up.
#[doc(hidden)]
pub const MAX_PRICE: f64 = 4.0;

/// With no goals, the origin's load comes first and ISP cost second: a bit from the origin is
/// worth five units of cost.
#[doc(hidden)]
pub const NO_GOALS: Prices = Prices {
    origin: Price(1.0),
    isp: Price(0.2),
    slack: Number(0.0),
    viewer_goal: None,
    allowance: None,
    has_goals: false,
    origin_is_rationed: false,
    cost_is_rationed: false,
};

/// A viewer's target stays within these multiples of its media rate, whatever the slack.
const TARGET_SHARES: (f64, f64) = (0.001, 8.0);

/// What peers should feed a viewer of `media_rate` (T).
#[doc(hidden)]
pub fn viewer_target(goal: ViewerGoal, slack: Number, media_rate: Rate) -> Rate {
    media_rate
        * (goal.share.0 * (-goal.softness.0 * slack.0).exp())
            .max(TARGET_SHARES.0)
            .min(TARGET_SHARES.1)
}
