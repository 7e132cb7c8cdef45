//! The load goal, of which each server in a pool takes an even part.

use tributary_control::pricing::Goal;
use tributary_wire::{Hash, tracker::Pool};

pub(crate) struct LoadGoal {
    /// As the operator states it, for the whole pool.
    pub(crate) whole: Option<Goal>,
    /// The servers in the pool, when the tracker last said.
    pub(crate) servers: u32,
    name: Option<Hash>,
}

impl LoadGoal {
    pub(crate) fn new(whole: Option<Goal>, pool: Option<String>) -> Self {
        Self { whole, servers: 1, name: pool.map(|name| Hash::of(name.trim().as_bytes())) }
    }

    /// What to tell the tracker.
    pub(crate) fn pool(&self) -> Option<Pool> {
        self.name.map(|name| Pool { name })
    }

    pub(crate) fn share(&self) -> Option<Goal> {
        let part = 1.0 / f64::from(self.servers);
        self.whole.map(|goal| Goal { bound: goal.bound * part, weight: goal.weight * part })
    }
}
