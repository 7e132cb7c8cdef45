//! Packs multicast trees, so that a file reaches many hosts at nearly the physical limit.
//!
//! [`pack`] is a pure function of a [`Network`], its [`Push`]es, the last [`Packing`] and a seed.
//! `docs/laws/push.md` derives it.

mod contacts;
mod outcome;
pub(super) mod problem;
mod search;
pub(super) mod solution;
#[cfg(test)]
mod tests;
mod tree_builder;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tributary_wire::Rate;

pub use self::outcome::{Packed, Packing, Tree};
use self::problem::Problem;
use super::law;

/// The most trees of one push. With eight, uneven uplinks lose a tenth of their rate.
pub const MAX_TREES: usize = 16;
/// The most hops from a source to a receiver. With four, a narrow core loses a quarter.
pub const MAX_DEPTH: usize = 6;

/// Something that the trees share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Resource<H> {
    /// All that a host sends. A receiver with none never relays.
    Uplink(H),
    /// All that a host receives.
    Downlink(H),
    /// All that goes from the first ISP to the second, which is another.
    Link(usize, usize),
}

/// Where hosts are, and what limits them. `H` names a host, the same from one plan to the next.
///
/// A host that was never placed is in ISP 0, and a resource with no limit never binds.
#[derive(Debug, Clone)]
pub struct Network<H> {
    isps: BTreeMap<H, usize>,
    limits: BTreeMap<Resource<H>, Rate>,
    apart: BTreeSet<(H, H)>,
}

impl<H> Default for Network<H> {
    fn default() -> Self {
        Self { isps: BTreeMap::new(), limits: BTreeMap::new(), apart: BTreeSet::new() }
    }
}

impl<H: Copy + Ord> Network<H> {
    /// Puts a host in an ISP.
    pub fn place(&mut self, host: H, isp: usize) {
        self.isps.insert(host, isp);
    }

    /// Sets a capacity. Under 1 bit/s, nothing passes.
    pub fn limit(&mut self, resource: Resource<H>, capacity: Rate) {
        self.limits.insert(resource, capacity);
    }

    /// Says that two hosts cannot connect, so neither is the other's parent.
    pub fn separate(&mut self, a: H, b: H) {
        self.apart.insert((a.min(b), a.max(b)));
    }

    /// The ISP that a host is in.
    pub fn isp(&self, host: H) -> usize {
        self.isps.get(&host).copied().unwrap_or_default()
    }

    /// A resource's limit, if it has one.
    pub fn capacity(&self, resource: Resource<H>) -> Option<Rate> {
        self.limits.get(&resource).copied()
    }
}

/// One file on its way to many hosts.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Push<H> {
    /// Hosts that hold all of it.
    pub sources: BTreeSet<H>,
    /// Hosts that want it. One that is also a source counts as a source.
    pub receivers: BTreeSet<H>,
    /// Its size, in any unit. Pushes that share a bottleneck get rates in this proportion.
    pub size: f64,
}

impl<H: Ord> Push<H> {
    /// A push of `size` from `sources` to `receivers`.
    pub fn new(
        sources: impl IntoIterator<Item = H>,
        receivers: impl IntoIterator<Item = H>,
        size: f64,
    ) -> Self {
        let (sources, receivers) = (sources.into_iter().collect(), receivers.into_iter().collect());
        Self { sources, receivers, size }
    }
}

/// Finds trees that finish all the pushes soonest, with little traffic between ISPs.
///
/// `P` names a push. Given the `previous` packing, trees keep their numbers, and hosts keep their
/// parents unless a change pays.
pub fn pack<P: Copy + Ord, H: Copy + Ord>(
    network: &Network<H>,
    pushes: &BTreeMap<P, Push<H>>,
    previous: Option<&Packing<P, H>>,
    rng: &mut Rng,
) -> Packing<P, H> {
    let members = pushes.values().flat_map(|push| push.sources.iter().chain(&push.receivers));
    let hosts: Vec<H> = members.copied().collect::<BTreeSet<_>>().into_iter().collect();
    let problem = Problem::new(network, &hosts, pushes.values());
    let found = match previous {
        Some(previous) => {
            let trees = pushes.keys().map(|push| previous.inherit(push, &hosts)).collect();
            search::resume(&problem, trees, previous.gap, rng)
        }
        None => search::begin(&problem, rng),
    };
    Packing::new(network, &hosts, pushes.keys().copied(), &found)
}
