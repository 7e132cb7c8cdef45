//! Zheng, Cho and Xia's own algorithm. Each iteration prices the resources, finds each transfer's
//! minimum-cost arborescence, and moves weight to it by diagonally scaled gradient projection.
//!
//! They give no exponent and no step. Here q doubles from 4 to 512, and a line search sets the step.

use std::collections::BTreeMap;

use super::Outcome;
use super::arborescence::{self, Edge};
use super::world::{Copies, Transfer, World};

const EXPONENTS: [i32; 8] = [4, 8, 16, 32, 64, 128, 256, 512];
const BISECTIONS: usize = 24;
/// A lighter tree is dropped.
const LEAST_WEIGHT: f64 = 1e-7;

struct Tree {
    copies: Vec<(usize, f64)>,
    depth: usize,
    weight: f64,
}

pub(super) struct Descent<'a> {
    world: &'a World,
    transfers: &'a [Transfer],
    /// Each transfer's trees.
    trees: Vec<Vec<Tree>>,
    /// What each resource carries.
    bits: Vec<f64>,
}

impl<'a> Descent<'a> {
    /// Starts each transfer on one tree. `None` if some receiver cannot be reached.
    pub(super) fn new(world: &'a World, transfers: &'a [Transfer]) -> Option<Self> {
        let prices: Vec<_> = world.capacity.iter().map(|capacity| 1.0 / capacity).collect();
        let first = |it| Some(vec![Tree { weight: 1.0, ..cheapest_tree(world, it, &prices)? }]);
        let trees = transfers.iter().map(first).collect::<Option<_>>()?;
        let mut descent = Self { world, transfers, trees, bits: Vec::new() };
        descent.add_up();
        Some(descent)
    }

    /// Takes iteration `number` of `all`.
    pub(super) fn iterate(&mut self, number: usize, all: usize) {
        let q = EXPONENTS[number * EXPONENTS.len() / all];
        (0..self.transfers.len()).for_each(|transfer| self.step(transfer, q));
    }

    pub(super) fn seconds(&self) -> f64 {
        self.world.seconds(self.transfers, &self.bits)
    }

    pub(super) fn outcome(&self) -> Outcome {
        let trees = self.trees.iter().flatten();
        Outcome {
            seconds: self.seconds(),
            trees: trees.clone().count(),
            depth: trees.map(|tree| tree.depth).max().unwrap_or_default(),
            cross_isp: self.world.cross_isp(self.transfers, &self.bits),
        }
    }

    fn step(&mut self, transfer: usize, q: i32) {
        let (size, capacity) = (self.transfers[transfer].bits, &self.world.capacity);
        // Utilisations are relative to the largest, so that their powers fit a float.
        let times = self.bits.iter().zip(capacity).map(|(bits, capacity)| bits / capacity);
        let longest = times.clone().fold(f64::MIN_POSITIVE, f64::max);
        let used: Vec<_> = times.map(|time| time / longest).collect();
        let per_copy: Vec<_> = capacity.iter().map(|capacity| size / capacity / longest).collect();
        let derive = |(used, by): (&f64, &f64)| {
            (by * used.powi(q - 1), f64::from(q - 1) * by * by * used.powi(q - 2))
        };
        let (prices, bends): (Vec<_>, Vec<_>) = used.iter().zip(&per_copy).map(derive).unzip();
        let Some(new) = cheapest_tree(self.world, &self.transfers[transfer], &prices) else {
            return;
        };

        let mut of_new = vec![0.0; used.len()];
        new.copies.iter().for_each(|&(resource, copies)| of_new[resource] = copies);
        let cost =
            |tree: &Tree| tree.copies.iter().map(|&(it, copies)| copies * prices[it]).sum::<f64>();
        let own_bend: f64 =
            new.copies.iter().map(|&(it, copies)| copies * copies * bends[it]).sum();
        let least = cost(&new);
        let shift = |tree: &Tree| {
            let terms = tree
                .copies
                .iter()
                .map(|&(it, copies)| copies * (copies - 2.0 * of_new[it]) * bends[it]);
            let curve = (own_bend + terms.sum::<f64>()).max(f64::MIN_POSITIVE);
            ((cost(tree) - least) / curve).clamp(0.0, tree.weight)
        };
        let trees = &mut self.trees[transfer];
        let shifts: Vec<_> = trees.iter().map(shift).collect();
        let moved: f64 = shifts.iter().sum();
        let mut change: Vec<_> =
            of_new.iter().zip(&per_copy).map(|(copies, by)| moved * copies * by).collect();
        for (tree, shift) in trees.iter().zip(&shifts) {
            tree.copies
                .iter()
                .for_each(|&(it, copies)| change[it] -= shift * copies * per_copy[it]);
        }
        let step = line_search(&used, &change, q);
        trees.iter_mut().zip(shifts).for_each(|(tree, shift)| tree.weight -= step * shift);
        trees.retain(|tree| tree.weight > LEAST_WEIGHT);
        let weight = 1.0 - trees.iter().map(|tree| tree.weight).sum::<f64>();
        match trees.iter_mut().find(|tree| tree.copies == new.copies) {
            Some(known) => known.weight += weight,
            None => trees.push(Tree { weight, ..new }),
        }
        self.add_up();
    }

    fn add_up(&mut self) {
        self.bits = vec![0.0; self.world.capacity.len()];
        for (transfer, trees) in self.transfers.iter().zip(&self.trees) {
            for Tree { copies, weight, .. } in trees {
                copies
                    .iter()
                    .for_each(|&(it, copies)| self.bits[it] += transfer.bits * weight * copies);
            }
        }
    }
}

/// The share of `change` at which the sum of the utilisations' powers is least.
fn line_search(used: &[f64], change: &[f64], q: i32) -> f64 {
    let is_falling = |step: f64| {
        let slopes = used.iter().zip(change).map(|(used, by)| by * (used + step * by).powi(q - 1));
        slopes.sum::<f64>() <= 0.0
    };
    if is_falling(1.0) {
        return 1.0;
    }
    let halve = |(low, high): (f64, f64), _| match (low + high) / 2.0 {
        middle if is_falling(middle) => (middle, high),
        middle => (low, middle),
    };
    (0..BISECTIONS).fold((0.0, 1.0), halve).0
}

/// An edge's price depends only on its sender and its receiver's ISP. So only each ISP's cheapest
/// receiver need relay: the arborescence is found among those, and the rest are its leaves.
fn cheapest_tree(world: &World, transfer: &Transfer, prices: &[f64]) -> Option<Tree> {
    let mut by_isp = BTreeMap::<_, (usize, f64)>::new();
    for &host in &transfer.receivers {
        let (relay, receivers) = by_isp.entry(world.isp[host]).or_insert((host, 0.0));
        *relay = if prices[host] < prices[*relay] { host } else { *relay };
        *receivers += 1.0;
    }
    // Node 0 stands for all the sources.
    let node_of: BTreeMap<_, _> = by_isp.keys().copied().zip(1..).collect();
    let relays = by_isp.values().map(|it| it.0).zip(1..);
    let (mut edges, mut ways) = (Vec::new(), Vec::new());
    for (sender, from) in transfer.sources.iter().map(|&source| (source, 0)).chain(relays) {
        let isp = world.isp[sender];
        let links =
            world.links.range((isp, 0)..(isp + 1, 0)).map(|(&(_, to), &link)| (to, Some(link)));
        for (isp, link) in [(isp, None)].into_iter().chain(links) {
            if let Some(&to) = node_of.get(&isp) {
                edges.push(Edge {
                    from,
                    to,
                    cost: prices[sender] + link.map_or(0.0, |it| prices[it]),
                });
                ways.push((sender, link));
            }
        }
    }
    let into = arborescence::cheapest(node_of.len() + 1, &edges)?;
    let hops = |edge: usize| std::iter::successors(Some(edge), |&it| into[edges[it].from]).count();
    // Of two ways at one price, a leaf takes the one inside its ISP.
    let rank = |edge: usize| (edges[edge].cost, ways[edge].1.is_some());
    let mut for_leaves = into.clone();
    for (place, edge) in edges.iter().enumerate() {
        if for_leaves[edge.to].is_some_and(|other| rank(place) < rank(other)) {
            for_leaves[edge.to] = Some(place);
        }
    }
    let (mut copies, mut depth) = (Copies::new(), 0);
    for (node, (_, receivers)) in (1..).zip(by_isp.into_values()) {
        for (edge, count) in [(into[node]?, 1.0), (for_leaves[node]?, receivers - 1.0)] {
            if count > 0.0 {
                let (sender, link) = ways[edge];
                link.into_iter()
                    .chain([sender])
                    .for_each(|it| *copies.entry(it).or_default() += count);
                depth = depth.max(hops(edge));
            }
        }
    }
    Some(Tree { copies: copies.into_iter().collect(), depth, weight: 0.0 })
}
