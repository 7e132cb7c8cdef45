//! The price that the owner of a goal sets: Δs at the origin, Δc at a portal.

use tributary_wire::pricing::{GoalState, MAX_PRICE, PriceRequest, PriceUpdate};
use tributary_wire::{Price, Rate, SYMBOL_BYTES};

use super::{Goal, GoalStatus};
use crate::SYMBOL_WIRE_BYTES;

/// The gains on the error, which is measured in what one unit of price would move in a second.
const PROPORTIONAL: f64 = 0.8;
const INTEGRAL: f64 = 0.08;
/// How fast a price above 1 falls once the load is under its bound, so that none stays wound up.
const UNWINDING: f64 = 0.5;
/// The measured load corrects the planned one over about this many rounds.
const CORRECTION_ROUNDS: f64 = 6.0;
/// A hard goal's price aims this far under the bound, so that enforcing it is the exception.
const HARD_MARGIN: f64 = 0.01;
/// While enforcement holds the load down, the demand is taken to be at least this far over.
const HELD_EXCESS: f64 = 0.03;
/// Enforcing for this many rounds in a row is rationing, and not just smoothing a burst.
const RATIONING_ROUNDS: u32 = 3;
/// A surcharge below this moves nothing.
const NEGLIGIBLE: f64 = 0.005;

#[derive(Debug, Default)]
pub(crate) struct GoalPrice {
    goal: Option<Goal>,
    /// The surcharge's integral part (z).
    integral: f64,
    /// What really crosses the wire beyond what the rate law plans: control, start-ups, waste.
    correction: Rate,
    /// Counts up while the goal is being enforced, and down while it is not.
    held_rounds: u32,
    bound_now: Rate,
    measured: Rate,
    pricing: PriceUpdate,
}

/// What the owner saw since the last round.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Load {
    pub(crate) measured: Rate,
    /// Whether it was enforcing a hard goal for most of that time.
    pub(crate) was_held: bool,
}

impl GoalPrice {
    pub(crate) fn goal(&self) -> Option<Goal> {
        self.goal
    }

    /// A price that an earlier goal drove up says little about the new one.
    pub(crate) fn set_goal(&mut self, goal: Option<Goal>) {
        if self.goal != goal {
            (self.goal, self.integral, self.held_rounds) = (goal, self.integral.min(0.5), 0);
        }
    }

    pub(crate) fn status(&self) -> GoalStatus {
        let PriceUpdate { state, surcharge, .. } = self.pricing;
        let state = if self.goal.is_some() { state.max(GoalState::Met) } else { GoalState::Unset };
        let bound_now =
            self.goal.map(|goal| if goal.is_hard() { goal.bound } else { self.bound_now });
        GoalStatus { state, goal: self.goal, bound_now, load: self.measured, surcharge }
    }

    pub(crate) fn step(&mut self, round: &PriceRequest, load: Load) -> PriceUpdate {
        self.measured = load.measured;
        let Some(goal) = self.goal else {
            *self = Self { measured: load.measured, ..Self::default() };
            return self.pricing;
        };
        self.bound_now = goal.bound + goal.weight * round.slack.0;
        let bound = self.bound_now * if goal.is_hard() { 1.0 - HARD_MARGIN } else { 1.0 };
        let error = self.demand(round, load) - bound;

        let relative = if round.reach.0 > 0.0 { error / round.reach } else { -MAX_PRICE };
        let spare = if bound.0 > 0.0 { (error / bound).min(0.0) } else { 0.0 };
        let unwinding = UNWINDING * spare * (self.integral - 1.0).max(0.0);
        self.integral = ((self.integral + INTEGRAL * relative + unwinding)
            * round.lift.0.clamp(1.0, 1.2))
        .clamp(0.0, MAX_PRICE);
        let surcharge = (self.integral + PROPORTIONAL * relative).clamp(0.0, MAX_PRICE);

        self.held_rounds = if load.was_held {
            (self.held_rounds + 1).min(2 * RATIONING_ROUNDS)
        } else {
            self.held_rounds.saturating_sub(1)
        };
        let state = match surcharge {
            _ if self.held_rounds >= RATIONING_ROUNDS => GoalState::Rationed,
            ..NEGLIGIBLE => GoalState::Met,
            _ => GoalState::Binding,
        };
        self.pricing = PriceUpdate {
            state,
            surcharge: Price(surcharge),
            error,
            weight: goal.weight,
            allowance: None,
        };
        self.pricing
    }

    /// The load that viewers would put on the owner if nothing held them back. The rate law gives
    /// it without the noise of single blocks, and the measurement keeps that honest.
    fn demand(&mut self, round: &PriceRequest, load: Load) -> Rate {
        let planned = round.planned * (SYMBOL_WIRE_BYTES as f64 / SYMBOL_BYTES as f64);
        let surprise = load.measured - planned - self.correction;
        if !load.was_held || surprise.0 > 0.0 {
            self.correction += surprise * (1.0 / CORRECTION_ROUNDS);
        }
        let least = if load.was_held { self.bound_now * (1.0 + HELD_EXCESS) } else { Rate::ZERO };
        (planned + self.correction).max(least)
    }
}
