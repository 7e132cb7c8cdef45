//! What the planner gives back: the trees, their rates and the load that they make.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;

use tributary_wire::Rate;

use super::contacts::edges;
use super::problem::usable;
use super::search::{Found, Inherited};
use super::solution::Stripe;
use super::{Network, Resource};

/// One way from the sources to every receiver that can be reached.
#[derive(Debug, Clone, PartialEq)]
pub struct Tree<H> {
    number: usize,
    weight: f64,
    parents: BTreeMap<H, H>,
}

impl<H: Copy + Ord> Tree<H> {
    /// Under [`MAX_TREES`](super::MAX_TREES), and the same from one packing to the next.
    pub fn number(&self) -> usize {
        self.number
    }

    /// The share of the push that it carries (w). A push's weights add up to 1.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// Each receiver, and the host that feeds it.
    pub fn parents(&self) -> &BTreeMap<H, H> {
        &self.parents
    }

    /// The sources that feed it. If there are several, each sends the tree's whole share to its
    /// own children.
    pub fn roots(&self) -> BTreeSet<H> {
        self.parents.values().copied().filter(|host| !self.parents.contains_key(host)).collect()
    }

    /// The most hops from a source to a receiver.
    pub fn depth(&self) -> usize {
        let hops = |host: &H| successors(Some(*host), |it| self.parents.get(it).copied()).count();
        self.parents.values().map(hops).max().unwrap_or_default()
    }
}

/// The plan for one push.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Packed<H> {
    /// In order of their numbers; none if no receiver can be reached.
    pub trees: Vec<Tree<H>>,
    /// What each receiver gets over all the trees: 0 with no tree, and 10¹⁵ bit/s or so if
    /// nothing limits it.
    pub rate: Rate,
    /// Receivers that are in no tree, because no path of allowed edges is short enough.
    pub unreached: Vec<H>,
}

/// The plan for all the pushes.
#[derive(Debug, Clone, PartialEq)]
pub struct Packing<P, H> {
    pushes: BTreeMap<P, Packed<H>>,
    loads: BTreeMap<Resource<H>, Rate>,
    cross_isp: f64,
    largest_degree: usize,
    pub(super) gap: f64,
}

impl<P: Copy + Ord, H: Copy + Ord> Packing<P, H> {
    /// Each push's plan.
    pub fn pushes(&self) -> &BTreeMap<P, Packed<H>> {
        &self.pushes
    }

    /// What each resource that is used carries at the pushes' rates, whether it has a limit or not.
    pub fn loads(&self) -> &BTreeMap<Resource<H>, Rate> {
        &self.loads
    }

    /// The traffic between ISPs, over one copy into each ISP that has receivers and no source.
    /// If there is no such ISP, it is the copies that cross all the same.
    pub fn cross_isp(&self) -> f64 {
        self.cross_isp
    }

    /// The most connections that any host needs: its parents and children in all the trees.
    pub fn largest_degree(&self) -> usize {
        self.largest_degree
    }

    pub(super) fn new(
        network: &Network<H>,
        hosts: &[H],
        names: impl Iterator<Item = P>,
        Found { draft, gap }: &Found,
    ) -> Self {
        let problem = draft.problem;
        let tree = |stripe: &Stripe| Tree {
            number: stripe.number,
            weight: stripe.weight,
            parents: edges(&stripe.parents).map(|(from, to)| (hosts[to], hosts[from])).collect(),
        };
        let (mut pushes, mut usages) = (Vec::new(), Vec::new());
        for (demand, stripes) in problem.demands.iter().zip(&draft.stripes) {
            let mut trees: Vec<_> = stripes.iter().map(tree).collect();
            trees.sort_by_key(Tree::number);
            usages.push(usage(network, &trees, demand.size));
            let unreached = demand.unreached.iter().map(|&host| hosts[host]).collect();
            pushes.push(Packed { trees, rate: Rate::ZERO, unreached });
        }
        let (speeds, loads) = fill(network, &usages);
        for ((push, demand), speed) in pushes.iter_mut().zip(&problem.demands).zip(speeds) {
            push.rate = Rate(demand.size * speed);
        }
        let needed = Some(problem.needed_crossings).filter(|&copies| copies > 0.0);
        Self {
            pushes: names.zip(pushes).collect(),
            loads,
            cross_isp: draft.load().crossings / needed.unwrap_or(1.0),
            largest_degree: draft.contacts.largest_degree(),
            gap: *gap,
        }
    }

    /// A push's trees, with hosts numbered by their place in `hosts`.
    pub(super) fn inherit(&self, push: &P, hosts: &[H]) -> Vec<Inherited> {
        let inherit = |tree: &Tree<H>| {
            let parent = |host| hosts.binary_search(tree.parents.get(host)?).ok();
            (tree.number, tree.weight, hosts.iter().map(parent).collect())
        };
        self.pushes.get(push).iter().flat_map(|packed| &packed.trees).map(inherit).collect()
    }
}

type Usage<H> = BTreeMap<Resource<H>, f64>;

fn usage<H: Copy + Ord>(network: &Network<H>, trees: &[Tree<H>], size: f64) -> Usage<H> {
    let mut usage = Usage::new();
    for tree in trees {
        for (&child, &parent) in &tree.parents {
            let (from, to) = (network.isp(parent), network.isp(child));
            let link = (from != to).then_some(Resource::Link(from, to));
            for used in
                [Resource::Uplink(parent), Resource::Downlink(child)].into_iter().chain(link)
            {
                *usage.entry(used).or_default() += size * tree.weight;
            }
        }
    }
    usage
}

/// Speeds all the pushes up together, and stops each when a resource that it uses is full. So a
/// push is not held back by a bottleneck that it has no part in.
fn fill<H: Copy + Ord>(
    network: &Network<H>,
    usages: &[Usage<H>],
) -> (Vec<f64>, BTreeMap<Resource<H>, Rate>) {
    let (mut speeds, mut loads) = (vec![0.0; usages.len()], BTreeMap::<_, Rate>::new());
    let mut rising: Vec<_> = (0..usages.len()).filter(|&push| !usages[push].is_empty()).collect();
    loop {
        let mut growth = Usage::new();
        for (&resource, copies) in rising.iter().flat_map(|&push| &usages[push]) {
            *growth.entry(resource).or_default() += copies;
        }
        let room = |(&resource, growth): (&Resource<H>, &f64)| {
            let load = loads.get(&resource).map_or(0.0, |load| load.0);
            (resource, (usable(network.capacity(resource)) - load).max(0.0) / growth)
        };
        let Some((full, rise)) = growth.iter().map(room).min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return (speeds, loads);
        };
        for (resource, growth) in growth {
            loads.entry(resource).or_insert(Rate::ZERO).0 += growth * rise;
        }
        rising.iter().for_each(|&push| speeds[push] += rise);
        rising.retain(|&push| !usages[push].contains_key(&full));
    }
}
