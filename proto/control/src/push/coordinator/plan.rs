//! One push's trees as they run: who is told what, and how fast each tree is fed.

use std::collections::{BTreeMap, BTreeSet};

use tributary_tuning::PushTuning;
use tributary_wire::push::{Route, TreePosition};
use tributary_wire::{Rate, TitleId, TokenBucket};

use super::hosts::HostTable;
use crate::push::packing::{Network, Packed, Push, Resource};

pub(super) type Loads = BTreeMap<Resource<u32>, Rate>;

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) flow: u32,
    /// Whom it was made for, and those of them that are in its trees.
    pub(super) party: Push<u32>,
    pub(super) hosts: BTreeSet<u32>,
    pub(super) trees: Vec<Tree>,
    /// How long its queues hold a symbol up on its slowest way.
    pub(super) lag: f64,
    /// The steps in a row in which each relay has seemed to withhold.
    pub(super) suspects: BTreeMap<u32, u32>,
}

#[derive(Debug)]
pub(super) struct Tree {
    pub(super) number: u8,
    pub(super) roots: BTreeSet<u32>,
    pub(super) parents: BTreeMap<u32, u32>,
    /// The copies of it that each resource carries.
    copies: BTreeMap<Resource<u32>, f64>,
    planned: Rate,
    pub(super) rate: Rate,
    /// The symbols that it is owed.
    pub(super) credit: TokenBucket,
}

impl Plan {
    pub(super) fn new(
        flow: u32,
        party: Push<u32>,
        packed: &Packed<u32>,
        network: &Network<u32>,
    ) -> Self {
        let trees = packed.trees.iter().map(|tree| {
            let mut copies = BTreeMap::new();
            for (&child, &parent) in tree.parents() {
                let (from, to) = (network.isp(parent), network.isp(child));
                let link = (from != to).then_some(Resource::Link(from, to));
                for used in
                    [Resource::Uplink(parent), Resource::Downlink(child)].into_iter().chain(link)
                {
                    *copies.entry(used).or_default() += 1.0;
                }
            }
            let (number, roots, parents) =
                (tree.number() as u8, tree.roots(), tree.parents().clone());
            let planned = packed.rate * tree.weight();
            Tree {
                number,
                roots,
                parents,
                copies,
                planned,
                rate: planned,
                credit: TokenBucket::default(),
            }
        });
        let trees: Vec<_> = trees.collect();
        let edges = trees.iter().flat_map(|tree| &tree.parents);
        let hosts = edges.flat_map(|(&child, &parent)| [child, parent]).collect();
        Self { flow, party, hosts, trees, lag: 0.0, suspects: BTreeMap::new() }
    }

    /// What each receiver is being sent.
    pub(super) fn rate(&self) -> Rate {
        self.trees.iter().map(|tree| tree.rate).sum()
    }

    pub(super) fn routes(&self, title: TitleId, host_table: &HostTable) -> BTreeMap<u32, Route> {
        let mut places = BTreeMap::<u32, BTreeMap<u8, TreePosition>>::new();
        for tree in &self.trees {
            let fresh = || TreePosition { tree: tree.number, parent: None, children: Vec::new() };
            for (&child, &parent) in &tree.parents {
                places.entry(child).or_default().entry(tree.number).or_insert_with(fresh).parent =
                    Some(parent);
                places
                    .entry(parent)
                    .or_default()
                    .entry(tree.number)
                    .or_insert_with(fresh)
                    .children
                    .push(child);
            }
        }
        let route = |(host, branches): (u32, BTreeMap<u8, TreePosition>)| {
            let named = branches.values().flat_map(|it| it.children.iter().chain(&it.parent));
            let contact = |&number: &u32| Some((number, host_table.get(number)?.contact.clone()));
            let hosts = named.collect::<BTreeSet<_>>().into_iter().filter_map(contact).collect();
            (
                host,
                Route { title, flow: self.flow, hosts, branches: branches.into_values().collect() },
            )
        };
        places.into_iter().map(route).collect()
    }

    pub(super) fn add_loads(&self, loads: &mut Loads) {
        for tree in &self.trees {
            for (&resource, &copies) in &tree.copies {
                *loads.entry(resource).or_default() += tree.planned * copies;
            }
        }
    }

    /// What its trees could carry on the network as it is now, beside the plans that make `loads`.
    pub(super) fn worth(&self, network: &Network<u32>, loads: &Loads) -> Rate {
        self.trees.iter().map(|tree| tree.share(network, loads)).sum()
    }

    /// Sets each tree's rate. `waits` gives an edge's time in its parent and in the network.
    pub(super) fn pace(
        &mut self,
        network: &Network<u32>,
        loads: &Loads,
        waits: impl Fn(u32, u32) -> (f64, f64),
        tuning: &PushTuning,
    ) {
        self.lag = 0.0;
        for tree in &mut self.trees {
            let edges: BTreeMap<_, _> = tree
                .parents
                .iter()
                .map(|(&child, &parent)| (child, (parent, waits(parent, child))))
                .collect();
            let prices =
                edges.values().map(|&(_, (relay, queue))| relay + tuning.network_weight * queue);
            let pace = tuning.eagerness - prices.fold(0.0, f64::max) / tuning.stopping_seconds;
            tree.rate = tree.share(network, loads) * pace.max(tuning.least_pace);
            for edge in edges.values() {
                let way = std::iter::successors(Some(edge), |edge| edges.get(&edge.0));
                self.lag = self.lag.max(way.map(|(_, (relay, queue))| relay + queue).sum());
            }
        }
    }
}

impl Tree {
    /// Its planned rate, scaled to the fullest resource that it uses.
    fn share(&self, network: &Network<u32>, loads: &Loads) -> Rate {
        let room =
            |resource| Some(network.capacity(resource)?.0 / loads.get(&resource)?.0.max(1.0));
        self.planned * self.copies.keys().copied().filter_map(room).reduce(f64::min).unwrap_or(1.0)
    }
}
