//! A network and its pushes with everything numbered, and with odd numbers made harmless.

use std::collections::{BTreeMap, BTreeSet};

use tributary_wire::Rate;

use super::{MAX_DEPTH, Network, Push, Resource};

/// Stands in for no limit, in bits per second, so that every rate is finite.
const UNLIMITED: f64 = 1e15;
/// No push counts for less than this much of the largest.
const LEAST_SIZE: f64 = 1e-6;

/// Each host's parent, by number. Sources and hosts outside the push have none.
pub(in crate::push) type Parents = Vec<Option<usize>>;

/// The way from one ISP to another.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::push) enum IspLink {
    Inside,
    Free,
    /// Through the resource of this number.
    Limited(u32),
    Closed,
}

/// One push.
pub(in crate::push) struct Commodity {
    /// Its share of all the pushes' sizes.
    pub(in crate::push) size: f64,
    pub(in crate::push) sources: Vec<usize>,
    /// Those that a tree can reach.
    pub(in crate::push) receivers: Vec<usize>,
    pub(in crate::push) unreached: Vec<usize>,
    /// The sources and receivers that have an uplink.
    pub(in crate::push) senders: Vec<usize>,
    /// A tree of the fewest hops, which is within the depth whatever else is not.
    pub(in crate::push) shortest: Parents,
}

pub(in crate::push) struct Problem {
    pub(in crate::push) isp: Vec<usize>,
    pub(in crate::push) isps: usize,
    /// Of each host's uplink, then of each limited link (c).
    pub(in crate::push) capacity: Vec<f64>,
    pub(in crate::push) demands: Vec<Commodity>,
    /// The time that the fullest downlink takes, which no choice of trees changes.
    pub(in crate::push) downlink_time: f64,
    /// The copies that must cross between ISPs: one into each that has receivers and no source.
    pub(in crate::push) needed_crossings: f64,
    ways: Vec<IspLink>,
    /// For each host, in order, those that it cannot connect to.
    apart: Vec<Vec<usize>>,
}

/// A limit in bits per second: 0, or from 1 to [`UNLIMITED`].
pub(in crate::push) fn usable(limit: Option<Rate>) -> f64 {
    limit.map_or(UNLIMITED, |Rate(rate)| if rate >= 1.0 { rate.min(UNLIMITED) } else { 0.0 })
}

impl Problem {
    /// `hosts` are all the pushes' members, in order.
    pub(in crate::push) fn new<'a, H: Copy + Ord + 'a>(
        network: &Network<H>,
        hosts: &[H],
        pushes: impl Iterator<Item = &'a Push<H>>,
    ) -> Self {
        let number = |host: &H| hosts.binary_search(host).ok();
        let of_hosts = |resource: fn(H) -> Resource<H>| -> Vec<f64> {
            hosts.iter().map(|&host| usable(network.capacity(resource(host)))).collect()
        };
        let (mut capacity, downlinks) = (of_hosts(Resource::Uplink), of_hosts(Resource::Downlink));
        let names: BTreeSet<_> = hosts.iter().map(|&host| network.isp(host)).collect();
        let numbers: BTreeMap<_, _> = names.into_iter().zip(0..).collect();
        let isps = numbers.len();
        let mut ways = vec![IspLink::Free; isps * isps];
        ways.iter_mut().step_by(isps + 1).for_each(|way| *way = IspLink::Inside);
        for (resource, &limit) in network.limits.range(Resource::Link(0, 0)..) {
            if let Resource::Link(from, to) = resource
                && let (Some(from), Some(to)) = (numbers.get(from), numbers.get(to))
                && from != to
            {
                ways[to * isps + from] = match usable(Some(limit)) {
                    0.0 => IspLink::Closed,
                    rate => {
                        capacity.push(rate);
                        IspLink::Limited(capacity.len() as u32 - 1)
                    }
                };
            }
        }
        let mut apart = vec![Vec::new(); hosts.len()];
        for (a, b) in network.apart.iter().filter_map(|(a, b)| number(a).zip(number(b))) {
            apart[a].push(b);
            apart[b].push(a);
        }
        apart.iter_mut().for_each(|others| others.sort_unstable());
        let mut problem = Self {
            isp: hosts.iter().map(|&host| numbers[&network.isp(host)]).collect(),
            isps,
            capacity,
            demands: Vec::new(),
            downlink_time: 0.0,
            needed_crossings: 0.0,
            ways,
            apart,
        };
        for push in pushes {
            let sources = push.sources.iter().filter_map(number).collect();
            let wanting = push.receivers.difference(&push.sources).filter_map(number).collect();
            problem.demands.push(problem.demand(push.size, sources, wanting, &downlinks));
        }
        problem.share_out(&downlinks);
        problem
    }

    pub(in crate::push) fn hosts(&self) -> usize {
        self.isp.len()
    }

    pub(in crate::push) fn way(&self, from: usize, to: usize) -> IspLink {
        self.ways[self.isp[to] * self.isps + self.isp[from]]
    }

    pub(in crate::push) fn allows(&self, parent: usize, child: usize) -> bool {
        self.capacity[parent] > 0.0
            && self.way(parent, child) != IspLink::Closed
            && self.apart[child].binary_search(&parent).is_err()
    }

    /// The pushes that have someone to send to, with their numbers.
    pub(in crate::push) fn active(&self) -> impl Iterator<Item = (usize, &Commodity)> {
        self.demands.iter().enumerate().filter(|(_, demand)| !demand.receivers.is_empty())
    }

    /// The edges of one tree of each push.
    pub(in crate::push) fn edges(&self) -> usize {
        self.demands.iter().map(|demand| demand.receivers.len()).sum()
    }

    /// A time that no packing beats, from the downlinks, the uplinks and the links into each ISP.
    pub(in crate::push) fn least_time(&self) -> f64 {
        let uplink = |hosts: &[usize]| hosts.iter().map(|&host| self.capacity[host]).sum::<f64>();
        let (mut time, mut senders) = (self.downlink_time, BTreeSet::new());
        // For each ISP, the copies that it imports and that its receivers take, and its uplinks.
        let [mut imports, mut takes, mut uplinks] = [(); 3].map(|()| vec![0.0; self.isps]);
        for (_, demand) in self.active() {
            time = time.max(demand.size / uplink(&demand.sources));
            time = time.max(demand.size * demand.receivers.len() as f64 / uplink(&demand.senders));
            senders.extend(demand.senders.iter().copied());
            demand.receivers.iter().for_each(|&host| takes[self.isp[host]] += demand.size);
            self.importers(demand).for_each(|isp| imports[isp] += demand.size);
        }
        senders.into_iter().for_each(|host: usize| uplinks[self.isp[host]] += self.capacity[host]);
        for (isp, ways) in self.ways.chunks(self.isps.max(1)).enumerate() {
            let widths = ways.iter().map(|way| match *way {
                IspLink::Inside | IspLink::Closed => 0.0,
                IspLink::Free => UNLIMITED,
                IspLink::Limited(link) => self.capacity[link as usize],
            });
            let width = widths.sum::<f64>().max(1.0);
            time = time.max(imports[isp] / width).max(takes[isp] / (width + uplinks[isp]));
        }
        time.max(takes.iter().sum::<f64>() / uplinks.iter().sum::<f64>().max(1.0))
    }

    /// Searches outwards from the sources for the receivers that are within reach.
    fn demand(
        &self,
        size: f64,
        sources: Vec<usize>,
        wanting: Vec<usize>,
        down: &[f64],
    ) -> Commodity {
        let (mut shortest, mut unreached) = (vec![None; self.hosts()], wanting);
        let (mut receivers, mut level) = (Vec::new(), sources.clone());
        for _ in 0..MAX_DEPTH {
            level.sort_by(|&a, &b| self.capacity[b].total_cmp(&self.capacity[a]));
            let is_reached = |&mut host: &mut usize| {
                let feeds = |&parent: &usize| down[host] > 0.0 && self.allows(parent, host);
                shortest[host] = level.iter().copied().find(feeds);
                shortest[host].is_some()
            };
            level = unreached.extract_if(.., is_reached).collect();
            receivers.extend(&level);
        }
        let members = sources.iter().chain(&receivers).copied();
        let senders = members.filter(|&host| self.capacity[host] > 0.0).collect();
        Commodity { size, sources, receivers, unreached, senders, shortest }
    }

    /// Makes the sizes add up to 1, and finds what follows from them.
    fn share_out(&mut self, downlinks: &[f64]) {
        let sane = |size: f64| if size > 0.0 { size.min(f64::MAX) } else { f64::MIN_POSITIVE };
        let largest = self.active().map(|(_, it)| sane(it.size)).fold(f64::MIN_POSITIVE, f64::max);
        let relative = |size: f64| (sane(size) / largest).clamp(LEAST_SIZE, 1.0);
        let total = self.active().map(|(_, it)| relative(it.size)).sum::<f64>().max(1.0);
        self.demands.iter_mut().for_each(|demand| demand.size = relative(demand.size) / total);
        let (mut times, mut crossings) = (vec![0.0; self.hosts()], 0.0);
        for (_, demand) in self.active() {
            demand.receivers.iter().for_each(|&host| times[host] += demand.size / downlinks[host]);
            crossings += demand.size * self.importers(demand).count() as f64;
        }
        self.downlink_time = times.into_iter().fold(1.0 / UNLIMITED, f64::max);
        self.needed_crossings = crossings;
    }

    /// The ISPs that have receivers of a push and no source.
    fn importers(&self, demand: &Commodity) -> impl Iterator<Item = usize> + use<> {
        let mut isps: BTreeSet<_> = demand.receivers.iter().map(|&host| self.isp[host]).collect();
        for &source in demand.sources.iter().filter(|&&source| self.capacity[source] > 0.0) {
            isps.remove(&self.isp[source]);
        }
        isps.into_iter()
    }
}
