//! The swarm at one point, as `/api/swarm` shows it. Its size does not grow with the swarm.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;
use tributary_daemon::http::Sample;
use tributary_tracking::{GoalsStatus, Tracker};
use tributary_wire::pricing::{GoalState, IspId};
use tributary_wire::stats::{LoadStats, PeerStats};
use tributary_wire::{NodeKind, Price, Rate, Time};

use super::{HistoryPoint, Stats};

/// ISPs that are shown one by one: the largest. The rest are shown as one more.
const MAX_ISPS: usize = 11;
/// Helpers, stalled viewers and broadcasts that are listed.
const MAX_LISTED: usize = 20;
const SOURCES: [&str; 3] = ["origin", "viewers", "helpers"];

/// Rates are bits per second.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Snapshot {
    /// Seconds since the tracker started.
    at: f64,
    pub(super) swarm: Group,
    pub(super) totals: Totals,
    /// Added up over media servers, and over portals.
    pub(super) origin_load: Option<LoadStats>,
    isp_cost: Option<LoadStats>,
    goals: Option<GoalsStatus>,
    pub(super) isps: Vec<Isp>,
    pub(super) flows: Vec<Flow>,
    /// Those that hold the most, and those that stood longest.
    pub(super) helpers: Vec<Listed>,
    pub(super) stalled: Vec<Listed>,
    broadcasts: Vec<Broadcast>,
}

/// What viewers have reported since the tracker started.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Totals {
    /// Payload bytes from media servers, viewers and helpers.
    pub(super) received: [u64; 3],
    /// Payload bytes that helpers took from media servers.
    filled_from_origin: u64,
    pub(super) stalls: u64,
    stalled_seconds: f64,
}

/// Some members together.
#[derive(Debug, Clone, Default, Serialize)]
pub(super) struct Group {
    pub(super) viewers: usize,
    helpers: usize,
    origins: usize,
    /// Viewers that have a reader or a broadcast, and those that stood since their last answer.
    pub(super) active: usize,
    pub(super) stalled: usize,
    /// Payload that viewers get from media servers, viewers and helpers.
    pub(super) received: [Rate; 3],
    /// Bytes that helpers hold, and may hold.
    stored: u64,
    storage: u64,
    /// The highest price of an uplink (λ), and of a helper's disk (μ).
    uplink_price: Price,
    storage_price: Price,
}

#[derive(Debug, Serialize)]
pub(super) struct Isp {
    /// `None` for members that no portal places, and for the small ISPs together.
    pub(super) name: Option<String>,
    /// How many ISPs this stands for.
    pub(super) isps: usize,
    #[serde(flatten)]
    pub(super) group: Group,
}

/// Whole IP packets between two places in `isps`.
#[derive(Debug, PartialEq, Serialize)]
pub(super) struct Flow {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) rate: Rate,
}

#[derive(Debug, Serialize)]
pub(super) struct Listed {
    id: String,
    isp: Option<String>,
    pub(super) stored: u64,
    storage: u64,
    sending: Rate,
    receiving: Rate,
    /// The share of the time that it stood.
    stalled: f64,
    uplink_price: Price,
    storage_price: Price,
}

#[derive(Debug, Serialize)]
struct Broadcast {
    name: String,
    viewers: usize,
}

impl Totals {
    pub(super) fn add(&mut self, kind: NodeKind, peer_stats: &PeerStats) {
        let add = |total: &mut u64, count| *total = total.saturating_add(count);
        if kind == NodeKind::Helper {
            return add(&mut self.filled_from_origin, peer_stats.received[0]);
        }
        self.received.iter_mut().zip(peer_stats.received).for_each(|(total, it)| add(total, it));
        add(&mut self.stalls, peer_stats.stalls);
        self.stalled_seconds += peer_stats.stalled_seconds.0;
    }
}

impl Group {
    fn add(&mut self, kind: NodeKind, peer_stats: Option<&PeerStats>) {
        self.viewers += usize::from(kind == NodeKind::Viewer);
        self.helpers += usize::from(kind == NodeKind::Helper);
        self.origins += usize::from(kind == NodeKind::Origin);
        let Some(peer_stats) = peer_stats else { return };
        self.uplink_price.0 = self.uplink_price.0.max(peer_stats.uplink_price.0);
        if kind == NodeKind::Helper {
            self.stored = self.stored.saturating_add(peer_stats.stored);
            self.storage = self.storage.saturating_add(peer_stats.storage);
            self.storage_price.0 = self.storage_price.0.max(peer_stats.storage_price.0);
            return;
        }
        let has_stalled = peer_stats.stalled_seconds.0 > 0.0;
        self.active += usize::from(peer_stats.is_active || has_stalled);
        self.stalled += usize::from(has_stalled);
        for (rate, bytes) in self.received.iter_mut().zip(peer_stats.received) {
            *rate += Rate::of(bytes as f64, peer_stats.seconds.0);
        }
    }
}

impl Snapshot {
    pub(super) fn draw(now: Time, stats: &Stats, tracker: &Tracker) -> Self {
        let (isps, places) = largest_isps(tracker);
        let mut snapshot = Self {
            at: now.seconds_since(Time::ZERO),
            totals: stats.totals,
            goals: Some(tracker.goals_status()),
            isps,
            broadcasts: largest_broadcasts(tracker),
            ..Self::default()
        };
        let (mut helpers, mut stalled) = (Vec::new(), Vec::new());
        for (contact, placement) in tracker.roll() {
            let (entry, kind) = (stats.members.get(&contact.peer), contact.kind);
            let peer_stats = entry.and_then(|entry| entry.peer_stats.as_ref());
            snapshot.swarm.add(kind, peer_stats);
            let place = places.get(&placement.and_then(|it| it.isp));
            if let Some(isp) = place.and_then(|&place| snapshot.isps.get_mut(place)) {
                isp.group.add(kind, peer_stats);
            }
            match (kind, peer_stats, entry.and_then(|entry| entry.load_stats)) {
                (NodeKind::Origin, _, Some(load_stats)) => {
                    shoulder(&mut snapshot.origin_load, load_stats)
                }
                (NodeKind::Portal, _, Some(load_stats)) => {
                    shoulder(&mut snapshot.isp_cost, load_stats)
                }
                (NodeKind::Helper, Some(it), _) => {
                    helpers.push((it.stored, contact, placement, it))
                }
                (_, Some(it), _) if it.stalled_seconds.0 > 0.0 => {
                    let per_mille = (1e3 * it.stalled_seconds.0 / it.seconds.0) as u64;
                    stalled.push((per_mille, contact, placement, it));
                }
                _ => {}
            }
        }
        [snapshot.helpers, snapshot.stalled] = [helpers, stalled].map(|mut members| {
            members.sort_by_key(|member| Reverse(member.0));
            let first = members.into_iter().take(MAX_LISTED);
            let listed = first.map(|(_, contact, placement, peer_stats)| {
                let isp = placement.filter(|it| it.isp.is_some()).map(|it| it.name.clone());
                Listed::new(contact.peer.short(), isp, peer_stats)
            });
            listed.collect()
        });
        snapshot.flows = flows(tracker, &places);
        snapshot
    }

    /// What is kept of it over time.
    pub(crate) fn point(&self) -> HistoryPoint {
        let (swarm, goals) = (&self.swarm, self.goals.as_ref());
        let [from_origin, from_viewers, from_helpers] = swarm.received.map(|rate| Some(rate.0));
        let [[origin_load, origin_goal, origin_bound], [isp_cost, isp_goal, isp_bound]] =
            [self.origin_load, self.isp_cost].map(|load_stats| {
                let rates = load_stats.map_or([None; 3], |it| [Some(it.load), it.goal, it.bound]);
                rates.map(|rate| rate.map(|rate| rate.0))
            });
        let values = [
            ("from_origin", from_origin),
            ("from_viewers", from_viewers),
            ("from_helpers", from_helpers),
            ("origin_load", origin_load),
            ("origin_goal", origin_goal),
            ("origin_bound", origin_bound),
            ("isp_cost", isp_cost),
            ("isp_goal", isp_goal),
            ("isp_bound", isp_bound),
            ("origin_price", goals.map(|goals| goals.origin_price.0)),
            ("isp_price", goals.map(|goals| goals.isp_price.0)),
            ("uplink_price", Some(swarm.uplink_price.0)),
            ("storage_price", Some(swarm.storage_price.0)),
            ("active", Some(swarm.active as f64)),
            ("stalled", Some(swarm.stalled as f64)),
            ("stored", Some(swarm.stored as f64)),
        ];
        let values = values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        HistoryPoint { at: self.at, values }
    }

    pub(crate) fn metrics(&self) -> Vec<Sample> {
        let (swarm, totals, gauge) = (&self.swarm, &self.totals, Sample::gauge);
        let mut samples = vec![
            gauge("swarm_active_viewers", "Viewers that are reading", swarm.active as f64),
            gauge("swarm_stalled_viewers", "Viewers that stood lately", swarm.stalled as f64),
            gauge("swarm_helper_stored_bytes", "Bytes that helpers hold", swarm.stored as f64),
            gauge("swarm_helper_storage_bytes", "Bytes that they may hold", swarm.storage as f64),
            Sample::counter("swarm_stalls", "Times that a player ran out", totals.stalls),
            Sample::seconds(
                "swarm_stalled_seconds",
                "Time that they stood",
                totals.stalled_seconds,
            ),
        ];
        samples.extend(SOURCES.into_iter().zip(totals.received).map(|(source, bytes)| {
            Sample::counter("swarm_received_bytes", "Payload that viewers received", bytes)
                .label("source", source)
        }));
        for (goal, load_stats) in [("origin_load", self.origin_load), ("isp_cost", self.isp_cost)] {
            let Some(LoadStats { load, goal: stated, bound }) = load_stats else { continue };
            for (name, help, rate) in [
                ("swarm_load_bytes_per_second", "What a goal is about", Some(load)),
                ("swarm_goal_bytes_per_second", "The goal as it was stated", stated),
                ("swarm_bound_bytes_per_second", "The goal at the present slack", bound),
            ] {
                let sample = rate.map(|rate| gauge(name, help, rate.bytes_in(1.0)));
                samples.extend(sample.map(|sample| sample.label("goal", goal)));
            }
        }
        let Some(goals) = self.goals else { return samples };
        for (goal, state) in [
            ("origin_load", goals.origin_load),
            ("isp_cost", goals.isp_cost),
            ("viewer_rate", goals.viewer_rate),
        ] {
            let is_rationed = f64::from(state == GoalState::Rationed);
            let sample = gauge("swarm_goal_rationed", "Whether viewers go short", is_rationed);
            samples.push(sample.label("goal", goal));
        }
        for (of, price) in [
            ("origin", goals.origin_price),
            ("isp", goals.isp_price),
            ("uplink", swarm.uplink_price),
            ("storage", swarm.storage_price),
        ] {
            samples.push(gauge("swarm_price", "The highest price", price.0).label("of", of));
        }
        samples
    }
}

impl Listed {
    fn new(id: String, isp: Option<String>, peer_stats: &PeerStats) -> Self {
        let &PeerStats { stored, storage, uplink_price, storage_price, seconds, .. } = peer_stats;
        let [sending, receiving] = [peer_stats.sent, peer_stats.received.iter().sum()]
            .map(|bytes| Rate::of(bytes as f64, seconds.0));
        let stalled = peer_stats.stalled_seconds.0 / seconds.0;
        Self { id, isp, stored, storage, sending, receiving, stalled, uplink_price, storage_price }
    }
}

/// The ISPs to show, in order of name, and the place among them of every ISP that has members.
fn largest_isps(tracker: &Tracker) -> (Vec<Isp>, BTreeMap<Option<IspId>, usize>) {
    let mut sizes = BTreeMap::new();
    for (_, placement) in tracker.roll().filter(|member| member.0.kind != NodeKind::Portal) {
        let name = placement.filter(|it| it.isp.is_some()).map(|it| &it.name);
        sizes.entry(placement.and_then(|it| it.isp)).or_insert((name, 0usize)).1 += 1;
    }
    let mut ranked: Vec<_> = sizes.into_iter().collect();
    ranked.sort_by_key(|&(_, (name, size))| (name.is_none(), Reverse(size)));
    let named = ranked.iter().take(MAX_ISPS).take_while(|(_, (name, _))| name.is_some()).count();
    let (shown, rest) = ranked.split_at_mut(named);
    shown.sort_by_key(|&(_, (name, _))| name);
    let isp =
        |name: Option<&String>, isps| Isp { name: name.cloned(), isps, group: Group::default() };
    let mut isps: Vec<_> = shown.iter().map(|&(_, (name, _))| isp(name, 1)).collect();
    let others = rest.iter().filter(|(id, _)| id.is_some()).count();
    isps.extend((!rest.is_empty()).then(|| isp(None, others)));
    let places = ranked.iter().enumerate().map(|(place, &(id, _))| (id, place.min(named)));
    (isps, places.collect())
}

fn flows(tracker: &Tracker, places: &BTreeMap<Option<IspId>, usize>) -> Vec<Flow> {
    let mut rates = BTreeMap::new();
    for (from, to, rate) in tracker.inflows() {
        if let Some((&from, &to)) = places.get(&from).zip(places.get(&to)) {
            *rates.entry((from, to)).or_default() += rate;
        }
    }
    rates.into_iter().map(|((from, to), rate)| Flow { from, to, rate }).collect()
}

fn largest_broadcasts(tracker: &Tracker) -> Vec<Broadcast> {
    let mut all: Vec<_> = tracker.broadcasts().collect();
    all.sort_by_key(|&(_, viewers)| Reverse(viewers));
    let first = all.into_iter().take(MAX_LISTED);
    first.map(|(name, viewers)| Broadcast { name: name.into(), viewers }).collect()
}

/// Adds one owner's load to the others'. The sum has a goal only if each of them has.
fn shoulder(total: &mut Option<LoadStats>, load_stats: LoadStats) {
    let both = |a: Option<Rate>, b: Option<Rate>| Some(a? + b?);
    *total = Some(total.map_or(load_stats, |total| LoadStats {
        load: total.load + load_stats.load,
        goal: both(total.goal, load_stats.goal),
        bound: both(total.bound, load_stats.bound),
    }));
}
