//! The daemons' own planner, on a scenario's network.

use std::collections::BTreeMap;

use anyhow::ensure;
use fastrand::Rng;
use tributary_control::packing::{MAX_DEPTH, Network, Packing, Push, Resource, Tree, pack};
use tributary_wire::Rate;

use super::Outcome;
use super::world::{Transfer, World};

/// Plans each phase from the one before, as an origin does when hosts come and go.
pub(super) struct Planner<'a> {
    world: &'a World,
    network: Network<usize>,
    last: Option<Packing<&'a str, usize>>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(world: &'a World) -> Self {
        let mut network = Network::default();
        let mut limits = Vec::new();
        for (host, &isp) in world.isp.iter().enumerate() {
            network.place(host, isp);
            limits.push((Resource::Uplink(host), world.capacity[host]));
            limits.push((Resource::Downlink(host), world.downlinks[host]));
        }
        for (from, to) in (0..world.isps).flat_map(|from| (0..world.isps).map(move |to| (from, to)))
        {
            let capacity = world.links.get(&(from, to)).map_or(0.0, |&link| world.capacity[link]);
            limits.extend((from != to).then_some((Resource::Link(from, to), capacity)));
        }
        for (resource, capacity) in limits.into_iter().filter(|limit| limit.1.is_finite()) {
            network.limit(resource, Rate(capacity));
        }
        Self { world, network, last: None }
    }

    /// The outcome is worked out from the trees alone, and takes none of the planner's figures.
    pub(super) fn plan(
        &mut self,
        transfers: &'a [Transfer],
        rng: &mut Rng,
    ) -> anyhow::Result<Outcome> {
        let push = |it: &'a Transfer| {
            (it.name.as_str(), Push::new(it.sources.clone(), it.receivers.clone(), it.bits))
        };
        let pushes: BTreeMap<_, _> = transfers.iter().map(push).collect();
        let packing = pack(&self.network, &pushes, self.last.as_ref(), rng);
        let packing = self.last.insert(packing);
        let (world, mut bits) = (self.world, vec![0.0; self.world.capacity.len()]);
        for ((name, packed), push) in packing.pushes().iter().zip(pushes.values()) {
            ensure!(
                packed.unreached.is_empty(),
                "{} receivers of \"{name}\" are not within {MAX_DEPTH} hops of its sources: raise core.pairs",
                packed.unreached.len()
            );
            for tree in &packed.trees {
                for (&child, &parent) in tree.parents() {
                    let link = world.links.get(&(world.isp[parent], world.isp[child]));
                    link.into_iter()
                        .chain([&parent])
                        .for_each(|&it| bits[it] += push.size * tree.weight());
                }
            }
        }
        let trees = packing.pushes().values().flat_map(|packed| &packed.trees);
        Ok(Outcome {
            seconds: world.seconds(transfers, &bits),
            trees: trees.clone().count(),
            depth: trees.map(Tree::depth).max().unwrap_or_default(),
            cross_isp: world.cross_isp(transfers, &bits),
        })
    }
}
