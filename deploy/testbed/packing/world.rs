//! The hosts, links and transfers of a packing scenario, with every random choice made.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;
use toml::Spanned;
use tributary_wire::Rate;

use super::spec::{Core, Spec};

/// Capacities are bits per second, and infinite where there is no limit.
pub(super) struct World {
    /// Each host's ISP.
    pub(super) isp: Vec<usize>,
    pub(super) isps: usize,
    /// Of each resource: first the hosts' uplinks, and then the links.
    pub(super) capacity: Vec<f64>,
    pub(super) downlinks: Vec<f64>,
    /// The resource that leads from one ISP to another.
    pub(super) links: BTreeMap<(usize, usize), usize>,
    /// Hosts that are alike but for their ISPs.
    pub(super) groups: Vec<Range<usize>>,
    pub(super) phases: BTreeMap<u32, Vec<Transfer>>,
}

pub(super) struct Transfer {
    pub(super) name: String,
    pub(super) bits: f64,
    pub(super) sources: BTreeSet<usize>,
    pub(super) receivers: BTreeSet<usize>,
}

/// The copies that a tree puts on each resource.
pub(super) type Copies = BTreeMap<usize, f64>;

impl World {
    /// Hosts are dealt over the ISPs in turn.
    pub(super) fn new(spec: &Spec, rng: &mut Rng) -> Self {
        let limit =
            |it: &Option<Spanned<Rate>>| it.as_ref().map_or(f64::INFINITY, |it| it.get_ref().0);
        let (mut capacity, mut downlinks, mut groups) = (Vec::new(), Vec::new(), Vec::new());
        for group in &spec.group {
            let hosts = capacity.len()..capacity.len() + group.count.get_ref();
            capacity.resize(hosts.end, limit(&group.uplink));
            downlinks.resize(hosts.end, limit(&group.downlink));
            groups.push(hosts);
        }
        let isps = spec.core.as_ref().map_or(1, |core| *core.isps.get_ref());
        let (isp, mut links) = ((0..isps).cycle().take(capacity.len()).collect(), BTreeMap::new());
        if let Some(core) = &spec.core {
            let (least, most) = (limit(&core.least_capacity), limit(&core.capacity));
            for link in linked_pairs(core, rng).into_iter().flat_map(|(a, b)| [(a, b), (b, a)]) {
                links.insert(link, capacity.len());
                capacity.push(if least < most { least + rng.f64() * (most - least) } else { most });
            }
        }
        let members = |names: &Spanned<Vec<String>>| {
            let named = names.get_ref().iter().filter_map(|name| spec.group_named(name));
            named.flat_map(|group| groups[group].clone()).collect()
        };
        let mut phases = BTreeMap::<_, Vec<_>>::new();
        for transfer in spec.transfer.get_ref() {
            phases.entry(transfer.phase).or_default().push(Transfer {
                name: transfer.name.get_ref().clone(),
                bits: transfer.size.get_ref().0 as f64 * 8.0,
                sources: members(&transfer.from),
                receivers: members(&transfer.to),
            });
        }
        Self { isp, isps, capacity, downlinks, links, groups, phases }
    }

    /// The seconds that the fullest downlink takes, which no choice of trees changes.
    pub(super) fn downlink_seconds(&self, transfers: &[Transfer]) -> f64 {
        let seconds = |(host, downlink): (usize, &f64)| {
            let wanted = transfers.iter().filter(|it| it.receivers.contains(&host));
            wanted.map(|transfer| transfer.bits).sum::<f64>() / downlink
        };
        self.downlinks.iter().enumerate().map(seconds).fold(0.0, f64::max)
    }

    /// The seconds that the fullest resource takes, if each carries so many bits.
    pub(super) fn seconds(&self, transfers: &[Transfer], bits: &[f64]) -> f64 {
        let times = bits.iter().zip(&self.capacity).map(|(bits, capacity)| bits / capacity);
        times.fold(self.downlink_seconds(transfers), f64::max)
    }

    /// The bits on all links, over one copy into each ISP that has receivers and no source.
    pub(super) fn cross_isp(&self, transfers: &[Transfer], bits: &[f64]) -> Option<f64> {
        let needed = |transfer: &Transfer| {
            let (wanting, holding) =
                (self.isps_of(&transfer.receivers), self.isps_of(&transfer.sources));
            transfer.bits * wanting.difference(&holding).count() as f64
        };
        let needed: f64 = transfers.iter().map(needed).sum();
        (needed > 0.0).then(|| bits[self.isp.len()..].iter().sum::<f64>() / needed)
    }

    pub(super) fn isps_of(&self, hosts: &BTreeSet<usize>) -> BTreeSet<usize> {
        hosts.iter().map(|&host| self.isp[host]).collect()
    }
}

/// A sparse core is grown by preferential attachment, which gives it hubs and stubs as measured
/// ones have. Each ISP has at least two links, so that no single one cuts it off.
fn linked_pairs(core: &Core, rng: &mut Rng) -> BTreeSet<(usize, usize)> {
    let isps = *core.isps.get_ref();
    let Some(count) = core.pairs.as_ref().filter(|_| isps > 2) else {
        return (0..isps).flat_map(|a| (0..a).map(move |b| (b, a))).collect();
    };
    let mut order: Vec<_> = (0..isps).collect();
    rng.shuffle(&mut order);
    // An ISP stands here once for each of its links.
    let mut ends = order[..2].to_vec();
    let mut pairs = BTreeSet::from([(order[0].min(order[1]), order[0].max(order[1]))]);
    let mut newcomers = order[2..].iter().flat_map(|&isp| [isp; 2]).peekable();
    while pairs.len() < *count.get_ref() {
        let mut draw = || ends[rng.usize(..ends.len())];
        let (a, b) = (newcomers.peek().copied().unwrap_or_else(&mut draw), draw());
        if a != b && pairs.insert((a.min(b), a.max(b))) {
            ends.extend([a, b]);
            newcomers.next();
        }
    }
    pairs
}
