//! What each resource carries: as declared, or as learnt from the queues in front of it.

use std::collections::{BTreeMap, BTreeSet};

use tracing::trace;
use tributary_tuning::{PushTuning, Tuning, UplinkTuning};
use tributary_wire::Rate;
use tributary_wire::push::LinkCapacities;

use super::hosts::{COORDINATOR, HostTable, isp_number};
use crate::push::packing::Resource;
use crate::uplink::guess_capacity;

const RECENT_STEPS: usize = 10;
/// One report may catch a burst, so deliveries are averaged over this many.
const MEAN_STEPS: usize = 3;

/// What one parent has delivered to one child.
#[derive(Debug, Clone, Copy)]
pub(super) struct Edge {
    pub(super) parent: u32,
    pub(super) child: u32,
    pub(super) rate: Rate,
    pub(super) queue: f64,
}

#[derive(Debug)]
pub(super) struct Capacities {
    tuning: &'static Tuning,
    link_capacities: BTreeMap<(usize, usize), Rate>,
    learnt: BTreeMap<Resource<u32>, Estimate>,
    /// The most that any link has carried, once one has been full.
    widest_link: Option<Rate>,
}

#[derive(Debug, Default)]
struct Estimate {
    /// What it has delivered, newest first.
    recent: [Rate; RECENT_STEPS],
    limit: Option<Rate>,
    growth: f64,
    /// What it delivered when it last had a queue.
    met: Option<Rate>,
    /// The steps in a row in which it has had one.
    full_steps: u32,
}

impl Capacities {
    pub(super) fn new(tuning: &'static Tuning) -> Self {
        let (link_capacities, learnt, widest_link) = Default::default();
        Self { tuning, link_capacities, learnt, widest_link }
    }

    pub(super) fn declare(&mut self, link_capacities: LinkCapacities) {
        let link = |(from, to, rate)| ((isp_number(Some(from)), isp_number(Some(to))), rate);
        self.link_capacities = link_capacities.links.into_iter().map(link).collect();
    }

    /// `None` if nothing is known to limit it.
    pub(super) fn of(&self, resource: Resource<u32>, host_table: &HostTable) -> Option<Rate> {
        let estimate = self.learnt.get(&resource);
        let learnt = estimate.and_then(|estimate| estimate.limit);
        match resource {
            Resource::Uplink(host) => host_table.get(host)?.uplink.or(Some(Estimate::or_guess(
                estimate,
                self.tuning.push.first_origin_uplink,
                &self.tuning.uplink,
            ))),
            Resource::Downlink(_) => learnt,
            Resource::Link(from, to) => {
                let declared = self
                    .link_capacities
                    .get(&(from, to))
                    .map(|&rate| rate * (self.tuning.push.link_share / self.tuning.push.eagerness));
                let guess =
                    || Some(Estimate::or_guess(estimate, self.widest_link?, &self.tuning.uplink));
                declared
                    .map(|declared| learnt.map_or(declared, |it| it.min(declared)))
                    .or_else(guess)
            }
        }
    }

    /// What trees can have of the coordinator's uplink, if it declares none and has been full.
    pub(super) fn found_uplink(&self) -> Option<Rate> {
        self.learnt.get(&Resource::Uplink(COORDINATOR))?.limit
    }

    /// What a host's downlink delivers, if it has been full for this many steps.
    pub(super) fn full_downlink(&self, host: u32, steps: u32) -> Option<Rate> {
        self.learnt.get(&Resource::Downlink(host)).filter(|it| it.full_steps >= steps)?.met
    }

    /// One step, from the hosts' latest reports. A queue belongs to a resource if every edge
    /// through it has that queue. Those that many edges vouch for get the first claim.
    pub(super) fn learn(&mut self, mut edges: Vec<Edge>, host_table: &HostTable) {
        let link = |edge: &Edge| {
            let (from, to) = (host_table.isp(edge.parent), host_table.isp(edge.child));
            (from != to).then_some(Resource::Link(from, to))
        };
        let downlink = |edge: &Edge| Some(Resource::Downlink(edge.child));
        let mut found = attribute(&mut edges, |edge| Some(Resource::Uplink(edge.parent)), link);
        found.extend(attribute(&mut edges, link, downlink));
        // With no parent in its own ISP, a host's queue may be that of every link into there. One
        // that is alone in its ISP takes the blame all the same, since nobody else is behind them.
        let children: BTreeSet<_> =
            edges.iter().map(|it| (host_table.isp(it.child), it.child)).collect();
        let ways_in = |edge: &Edge| {
            let isp = host_table.isp(edge.child);
            let has_company = children.range((isp, 0)..=(isp, u32::MAX)).nth(1).is_some();
            link(edge).filter(|_| has_company).map(|_| Resource::Link(isp, isp))
        };
        found.extend(attribute(&mut edges, downlink, ways_in));
        for (resource, (_, queue)) in attribute(&mut edges, link, |_| None) {
            found.entry(resource).and_modify(|it| it.1 += queue);
        }
        // A peer finds its own uplink, and keeps that queue short.
        let is_open = |resource: &Resource<u32>| match *resource {
            Resource::Uplink(host) => host_table.get(host).is_some_and(|it| it.uplink.is_none()),
            Resource::Downlink(host) => host_table.get(host).is_some(),
            Resource::Link(..) => true,
        };
        found
            .keys()
            .filter(|it| is_open(it))
            .for_each(|&it| _ = self.learnt.entry(it).or_default());
        self.learnt.retain(|resource, _| is_open(resource));
        for (&resource, estimate) in &mut self.learnt {
            let (delivered, queue) = found.get(&resource).copied().unwrap_or_default();
            let like = self.widest_link.filter(|_| matches!(resource, Resource::Link(..)));
            let is_downlink = matches!(resource, Resource::Downlink(_));
            let patience = if is_downlink {
                self.tuning.push.full_downlink_steps
            } else {
                self.tuning.push.full_steps
            };
            estimate.step(delivered, (queue, patience), like, &self.tuning.push);
            if estimate.full_steps >= patience {
                trace!(?resource, %delivered, queue, "full: every edge through it has a queue");
            }
        }
        let links = || self.learnt.range(Resource::Link(0, 0)..).map(|(_, it)| it);
        let widest =
            links().map(Estimate::best).fold(self.widest_link.unwrap_or_default(), Rate::max);
        self.widest_link = links().any(|it| it.met.is_some()).then_some(widest);
    }

    /// What was learnt while trees ran says little about the next ones, beyond where to start.
    pub(super) fn rest(&mut self) {
        self.learnt.retain(|resource, _| matches!(resource, Resource::Uplink(_)));
        self.widest_link = None;
    }
}

impl Estimate {
    /// A queue counts once it has shown for `patience` steps. `like` is what others of its kind
    /// have carried.
    fn step(
        &mut self,
        delivered: Rate,
        (queue, patience): (f64, u32),
        like: Option<Rate>,
        tuning: &PushTuning,
    ) {
        self.recent.rotate_right(1);
        self.recent[0] = delivered;
        let best = self.best();
        if queue > tuning.full_seconds {
            self.full_steps += 1;
            if self.full_steps >= patience {
                (self.limit, self.met, self.growth) =
                    (Some(best * tuning.draining), Some(best), tuning.least_growth);
            }
            return;
        }
        self.full_steps = 0;
        let (Some(limit), Some(met)) = (self.limit, self.met) else { return };
        // Growth that is not used proves nothing. Reports lag, the more so the faster it is.
        if delivered * (1.05 + 1.5 * self.growth) > limit {
            self.limit =
                Some(limit * (1.0 + self.growth)).filter(|&it| it < met * tuning.forgotten);
            self.met = self.limit.map(|_| met);
            self.growth = (self.growth * tuning.haste).min(tuning.most_growth);
        } else if let Some(like) = like.filter(|&like| limit < like * tuning.draining) {
            // One that was blamed by mistake is avoided, and so could never show it.
            self.limit = Some(limit + (like - limit) * tuning.pardon);
            self.met = self.limit.map(|limit| limit.max(met));
        }
    }

    /// Reports of a queue outlast the load that made it, so what it can do is its recent best.
    fn best(&self) -> Rate {
        let means = self
            .recent
            .windows(MEAN_STEPS)
            .map(|it| it.iter().copied().sum::<Rate>() * (1.0 / MEAN_STEPS as f64));
        means.fold(Rate::ZERO, Rate::max)
    }

    /// A limit on a resource that is suspected of having one.
    fn or_guess(estimate: Option<&Self>, least: Rate, tuning: &UplinkTuning) -> Rate {
        let best = estimate.into_iter().flat_map(|it| it.recent).fold(Rate::ZERO, Rate::max);
        estimate.and_then(|it| it.limit).unwrap_or(guess_capacity(best, least, tuning))
    }
}

/// What each resource of one kind delivers, and its queue, which is taken off its edges. It gets
/// none if all its edges also share the `rival` resource, since they cannot be told apart.
fn attribute(
    edges: &mut [Edge],
    resource: impl Fn(&Edge) -> Option<Resource<u32>>,
    rival: impl Fn(&Edge) -> Option<Resource<u32>>,
) -> BTreeMap<Resource<u32>, (Rate, f64)> {
    let mut found = BTreeMap::new();
    for (used, edge) in edges.iter().filter_map(|edge| Some((resource(edge)?, edge))) {
        let (rate, queue, shared) =
            found.entry(used).or_insert((Rate::ZERO, edge.queue, rival(edge)));
        (*rate, *queue) = (*rate + edge.rate, queue.min(edge.queue));
        *shared = shared.filter(|&shared| Some(shared) == rival(edge));
    }
    let judge = |(used, (rate, queue, shared)): (_, (_, _, Option<_>))| {
        (used, (rate, if shared.is_some() { 0.0 } else { queue }))
    };
    let found: BTreeMap<_, _> = found.into_iter().map(judge).collect();
    for edge in edges {
        edge.queue -= resource(edge).and_then(|used| found.get(&used)).map_or(0.0, |it| it.1);
    }
    found
}
