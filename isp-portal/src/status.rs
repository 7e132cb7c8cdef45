//! What the portal says of itself: its map, its goal and the traffic between ISPs.

use serde::Serialize;
use tributary_control::pricing::GoalStatus;
use tributary_daemon::http::{Sample, Status};
use tributary_wire::Rate;
use tributary_wire::pricing::{GoalState, IspId, PriceRequest};

use crate::map::{ELSEWHERE, IspMap};
use crate::source::Current;

/// The status lists no more ISPs or links than this, since the network task writes it. The ALTO
/// maps have them all.
const MAX_LISTED: usize = 1000;

#[derive(Debug, Serialize)]
pub(crate) struct PortalStatus {
    pub(crate) id: String,
    pub(crate) tracker_connected: bool,
    /// Peers that this portal placed, and that have reported lately.
    pub(crate) peers: usize,
    pub(crate) map: MapStatus,
    pub(crate) goal: GoalStatus,
    pub(crate) traffic: Vec<Flow>,
    pub(crate) isps: Vec<ListedIsp>,
    pub(crate) links: Vec<ListedLink>,
}

#[derive(Debug, Serialize)]
pub(crate) struct MapStatus {
    source: String,
    isps: usize,
    prefixes: usize,
    cost_scale: f64,
    /// Maps taken into use since the start.
    loads: u64,
    /// Why the source's latest content is not in use.
    error: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Flow {
    from: String,
    #[serde(skip)]
    is_from_the_map: bool,
    to: String,
    rate: Rate,
    cost: f64,
    capacity: Option<Rate>,
}

#[derive(Debug, Serialize)]
pub(crate) struct ListedIsp {
    name: String,
    pid: String,
    prefixes: usize,
}

#[derive(Debug, Serialize)]
pub(crate) struct ListedLink {
    from: String,
    to: String,
    cost: f64,
    capacity: Option<Rate>,
}

impl MapStatus {
    pub(crate) fn of(current: &Current) -> Self {
        Self {
            source: current.source.clone(),
            isps: current.map.isp_count(),
            prefixes: current.map.prefix_count(),
            cost_scale: current.map.cost_scale,
            loads: current.loads,
            error: current.error.clone(),
        }
    }
}

pub(crate) fn traffic(map: &IspMap, round: &PriceRequest) -> Vec<Flow> {
    let zone = |isp: Option<IspId>| isp.and_then(|isp| map.zone_with(isp)).unwrap_or(ELSEWHERE);
    let name = |isp: Option<IspId>| match (isp, zone(isp)) {
        // Only another portal knows its name.
        (Some(IspId(id)), ELSEWHERE) => format!("#{id:08x}"),
        (_, zone) => map.zones[zone].name.clone(),
    };
    let flow = |&(from, to, rate): &(Option<IspId>, _, _)| Flow {
        from: name(from),
        is_from_the_map: from.is_none() || zone(from) != ELSEWHERE,
        to: name(to),
        rate,
        cost: map.cost(zone(from), zone(to)),
        capacity: map.zones[zone(to)].inbound.get(&zone(from)).and_then(|link| link.capacity),
    };
    let mut flows: Vec<_> = round.flows.iter().map(flow).collect();
    flows.sort_by(|a, b| (&a.from, &a.to).cmp(&(&b.from, &b.to)));
    flows
}

pub(crate) fn isps(map: &IspMap) -> Vec<ListedIsp> {
    let listed = map.zones.iter().skip(1).take(MAX_LISTED).map(|zone| ListedIsp {
        name: zone.name.clone(),
        pid: zone.pid.clone(),
        prefixes: zone.prefixes.len(),
    });
    listed.collect()
}

pub(crate) fn links(map: &IspMap) -> Vec<ListedLink> {
    let links = map.zones.iter().flat_map(|to| {
        to.inbound.iter().map(|(&from, link)| ListedLink {
            from: map.zones[from].name.clone(),
            to: to.name.clone(),
            cost: link.cost,
            capacity: link.capacity,
        })
    });
    links.take(MAX_LISTED).collect()
}

impl Status for PortalStatus {
    fn metrics(&self) -> Vec<Sample> {
        let (map, goal, gauge) = (&self.map, &self.goal, Sample::gauge);
        let is_rationed = goal.state == GoalState::Rationed;
        let mut samples = vec![
            gauge(
                "tracker_connected",
                "Whether the tracker is there",
                self.tracker_connected.into(),
            ),
            gauge("placed_peers", "Peers that this portal placed", self.peers as f64),
            gauge("map_isps", "ISPs in the map", map.isps as f64),
            gauge("map_prefixes", "Prefixes in the map", map.prefixes as f64),
            gauge("map_stale", "Whether the latest map was refused", map.error.is_some().into()),
            Sample::counter("map_loads", "Maps taken into use", map.loads),
            gauge("isp_surcharge", "What the goal adds to the price of cost", goal.surcharge.0),
            gauge("isp_cost_rationed", "Whether the goal holds viewers back", is_rationed.into()),
        ];
        let rate = |[in_bytes, in_bits]: [_; 2], help, rate: Rate| {
            [gauge(in_bytes, help, rate.bytes_in(1.0)), gauge(in_bits, help, rate.0).superseded()]
        };
        let names = ["isp_cost_bytes_per_second", "isp_cost_bits_per_second"];
        samples.extend(rate(names, "The sum of cost times rate", goal.load));
        if let Some(bound) = goal.bound_now {
            let names = ["isp_cost_bound_bytes_per_second", "isp_cost_bound_bits_per_second"];
            samples.extend(rate(names, "The goal at the present slack", bound));
        }
        for flow in &self.traffic {
            let names = ["isp_traffic_bytes_per_second", "isp_traffic_bits_per_second"];
            // Peers may claim any ISP, so only names from the map become labels.
            let from = if flow.is_from_the_map { flow.from.as_str() } else { Sample::OTHER };
            let both = rate(names, "Whole IP packets, by ISP", flow.rate);
            samples.extend(both.map(|sample| sample.label("from", from).label("to", &flow.to)));
        }
        samples
    }
}
