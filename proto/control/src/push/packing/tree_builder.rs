//! Shapes one tree under prices: grows it from nothing, mends it, or moves its branches to
//! cheaper parents. It never gets deeper than [`MAX_DEPTH`].

use std::mem;

use fastrand::Rng;

use super::MAX_DEPTH;
use super::contacts::{Contacts, edges};
use super::law::Prices;
use super::problem::{Commodity, Parents, Problem};

/// The depth of a host that no source feeds.
const ADRIFT: usize = usize::MAX;
/// A new tree has a relay for about this many receivers, which fits a thousand within the depth.
const FAN_OUT: usize = 5;
/// An ISP's first relays stay high enough for this fan-out to reach all its receivers.
const WIDEST_FAN_OUT: usize = 8;
/// About the most edges that are priced to join one tree's relays.
const MOST_OFFERS: usize = 1 << 19;
/// A receiver that may move looks at no more new parents than this, or a round would be quadratic.
const MOST_CANDIDATES: usize = 320;
/// Of two parents at one price, the one nearer a source wins.
const HOP_PRICE: f64 = 1e-10;

/// A host that is to have children, and the depth that leaves room for them.
#[derive(Clone, Copy)]
struct Relay {
    host: usize,
    deepest: usize,
}

pub(super) struct TreeBuilder<'a> {
    problem: &'a Problem,
    demand: &'a Commodity,
    prices: Prices<'a>,
    contacts: &'a mut Contacts,
    parents: Parents,
    children: Vec<Vec<usize>>,
    depth: Vec<usize>,
}

impl<'a> TreeBuilder<'a> {
    /// A tree with no edge. Those that it gains are charged to `prices` and join `contacts`.
    pub(super) fn new(
        problem: &'a Problem,
        demand: &'a Commodity,
        prices: Prices<'a>,
        contacts: &'a mut Contacts,
    ) -> Self {
        let hosts = problem.hosts();
        let mut depth = vec![ADRIFT; hosts];
        demand.sources.iter().for_each(|&source| depth[source] = 0);
        let (parents, children) = (vec![None; hosts], vec![Vec::new(); hosts]);
        Self { problem, demand, prices, contacts, parents, children, depth }
    }

    pub(super) fn finish(self) -> Parents {
        self.parents
    }

    /// Takes over a tree's edges, and finds parents for receivers that have none.
    pub(super) fn adopt(&mut self, tree: &Parents) {
        edges(tree).for_each(|(parent, child)| self.attach(parent, child));
        self.mend();
    }

    /// Joins the hosts with most uplink to spare, cheapest edge first, and hangs the rest on them.
    pub(super) fn grow(&mut self, rng: &mut Rng) {
        let mut queues = self.choose_relays(rng);
        let relays: usize = queues.iter().map(Vec::len).sum();
        let breadth = (MOST_OFFERS / (relays * relays).max(1)).max(1);
        let mut senders = self.demand.sources.clone();
        loop {
            let offer = |is_strict: bool| {
                let offers = queues.iter().enumerate().filter_map(|(isp, queue)| {
                    let Relay { host, deepest } = *queue.last()?;
                    let deepest = if is_strict { deepest } else { MAX_DEPTH };
                    Some((isp, self.cheapest(host, &senders, deepest, f64::INFINITY)?))
                });
                offers.take(breadth).min_by(|a, b| a.1.1.total_cmp(&b.1.1))
            };
            let Some((isp, (parent, _))) = offer(true).or_else(|| offer(false)) else { break };
            if let Some(Relay { host, .. }) = queues[isp].pop() {
                self.attach(parent, host);
                senders.push(host);
            }
        }
        let mut leaves = self.orphans();
        rng.shuffle(&mut leaves);
        for leaf in leaves {
            if let Some((parent, _)) = self.cheapest(leaf, &senders, MAX_DEPTH, f64::INFINITY) {
                self.attach(parent, leaf);
            }
        }
        self.mend();
    }

    /// Moves each receiver, with all below it, to the cheapest parent, if that saves `margin`.
    pub(super) fn regraft(&mut self, margin: f64, rng: &mut Rng) {
        let mut order = self.demand.receivers.clone();
        rng.shuffle(&mut order);
        let mut senders = self.demand.senders.clone();
        let parts = senders.len().div_ceil(MOST_CANDIDATES).max(1);
        if parts > 1 {
            rng.shuffle(&mut senders);
        }
        let samples = senders.chunks(senders.len().div_ceil(parts).max(1)).cycle();
        for (host, candidates) in order.into_iter().zip(samples) {
            let Some(parent) = self.detach(host) else { continue };
            let mut limit = self.price(parent, host) - margin;
            if !self.contacts.are_joined(parent, host) {
                limit += self.contacts.price(parent, host);
            }
            let deepest = MAX_DEPTH - self.height(host);
            let better = self.cheapest(host, candidates, deepest, limit);
            self.attach(better.map_or(parent, |offer| offer.0), host);
        }
    }

    /// For each ISP, its relays, with the one that has most to spare last.
    fn choose_relays(&self, rng: &mut Rng) -> Vec<Vec<Relay>> {
        let mut isps = vec![Vec::new(); self.problem.isps];
        for &host in &self.demand.receivers {
            let spare = self.prices.spare(host) * (0.99 + 0.02 * rng.f64());
            isps[self.problem.isp[host]].push((host, spare));
        }
        rng.shuffle(&mut isps);
        let choose = |mut members: Vec<(usize, f64)>| {
            let count = members.len();
            members.retain(|member| self.problem.capacity[member.0] > 0.0);
            members.sort_by(|a, b| b.1.total_cmp(&a.1));
            members.truncate(count.div_ceil(FAN_OUT) + 1);
            let relays = members.iter().enumerate().rev().map(|(rank, &(host, _))| {
                let below = (count - 1) / (rank + 1);
                let levels = below.checked_ilog(WIDEST_FAN_OUT).map_or(0, |log| log as usize + 1);
                Relay { host, deepest: MAX_DEPTH.saturating_sub(levels).max(1) }
            });
            relays.collect()
        };
        isps.into_iter().map(choose).collect()
    }

    /// Gives every orphan a parent. A branch that fits nowhere is broken up, and a receiver that
    /// fits nowhere takes its shortest path.
    fn mend(&mut self) {
        while let orphans @ [first, ..] = &self.orphans()[..] {
            let mut is_stuck = true;
            for &host in orphans {
                let deepest = MAX_DEPTH.saturating_sub(self.height(host));
                match self.cheapest(host, &self.demand.senders, deepest, f64::INFINITY) {
                    Some((parent, _)) => self.attach(parent, host),
                    None if self.children[host].is_empty() => continue,
                    None => {
                        for child in self.children[host].clone() {
                            self.detach(child);
                        }
                    }
                }
                is_stuck = false;
            }
            if is_stuck {
                self.hoist(*first, MAX_DEPTH);
            }
        }
    }

    /// Brings a host up to `deepest`, by moving as much of its shortest path as that takes.
    fn hoist(&mut self, host: usize, deepest: usize) {
        let Some(parent) = self.demand.shortest[host] else { return };
        if self.depth[host] > deepest {
            self.hoist(parent, deepest - 1);
        }
        if self.depth[host] > deepest {
            self.detach(host);
            self.attach(parent, host);
        }
    }

    fn orphans(&self) -> Vec<usize> {
        self.demand.receivers.iter().copied().filter(|&host| self.parents[host].is_none()).collect()
    }

    /// The best parent that costs less than `limit` and puts `host` no deeper than `deepest`,
    /// among `senders` and the hosts that it is connected to anyway.
    fn cheapest(
        &self,
        host: usize,
        senders: &[usize],
        deepest: usize,
        mut limit: f64,
    ) -> Option<(usize, f64)> {
        let mut best = None;
        let mut consider = |parent: usize, is_new: bool| {
            if self.prices.uplink(parent) < limit && self.depth[parent] < deepest {
                let connection = if is_new { self.contacts.price(parent, host) } else { 0.0 };
                let price = self.price(parent, host) + connection;
                if price < limit && self.problem.allows(parent, host) {
                    (best, limit) = (Some((parent, price)), price);
                }
            }
        };
        self.contacts.of(host).for_each(|parent| consider(parent, false));
        senders.iter().for_each(|&parent| consider(parent, true));
        best
    }

    fn price(&self, parent: usize, child: usize) -> f64 {
        self.prices.edge(parent, child) + HOP_PRICE * self.depth[parent] as f64
    }

    fn height(&self, host: usize) -> usize {
        self.children[host].iter().map(|&child| self.height(child) + 1).max().unwrap_or_default()
    }

    fn attach(&mut self, parent: usize, child: usize) {
        self.parents[child] = Some(parent);
        self.children[parent].push(child);
        self.prices.charge(parent, child, 1.0);
        self.contacts.join(parent, child);
        self.set_depth(child, self.depth[parent].saturating_add(1));
    }

    /// Sets a branch adrift, so that none of it can become its own parent.
    fn detach(&mut self, child: usize) -> Option<usize> {
        let parent = self.parents[child].take()?;
        self.children[parent].retain(|&other| other != child);
        self.prices.charge(parent, child, -1.0);
        self.contacts.part(parent, child);
        self.set_depth(child, ADRIFT);
        Some(parent)
    }

    fn set_depth(&mut self, host: usize, depth: usize) {
        if mem::replace(&mut self.depth[host], depth) != depth {
            for n in 0..self.children[host].len() {
                self.set_depth(self.children[host][n], depth.saturating_add(1));
            }
        }
    }
}
