//! The census of scripted swarms, in virtual time.

use std::collections::BTreeSet;

use tributary_wire::pricing::{IspId, Located, NetworkLocation, UsageReport};
use tributary_wire::tracker::Contact;
use tributary_wire::{Identity, PeerCertificate, Role};

use super::snapshot::Flow;
use super::*;

/// Two seconds at 1, 3 and 0 Mbit/s.
fn steady() -> PeerStats {
    let received = [250_000, 750_000, 0];
    PeerStats { seconds: Number(2.0), received, is_active: true, ..PeerStats::default() }
}

fn id(number: u32) -> PeerId {
    PeerId(std::array::from_fn(|at| number.to_be_bytes()[at % 4]))
}

struct Swarm {
    now: Time,
    tracker: Tracker,
    stats: Stats,
}

impl Swarm {
    /// A portal with the number 0, then members of these kinds and ISPs.
    fn of(members: impl Iterator<Item = (NodeKind, Option<String>)>) -> Self {
        let (mut tracker, now) = (Tracker::new(1), Time::ZERO);
        let sign = |role, kind| {
            Identity::from_seed([1; 32]).sign(PeerCertificate {
                peer: id(0),
                role,
                kind,
                expires: 1,
            })
        };
        let passes = [sign(Role::Portal, NodeKind::Portal), sign(Role::Viewer, NodeKind::Viewer)];
        for (number, (kind, name)) in
            (0..).zip([(NodeKind::Portal, None)].into_iter().chain(members))
        {
            let contact = Contact { peer: id(number), kind, addresses: Vec::new() };
            tracker.handle_joined(now, contact, passes[usize::from(number > 0)].clone());
            let Some(name) = name else { continue };
            let isp = Some(IspId::of(&name));
            let placement = NetworkLocation { isp, name, costs: Vec::new(), foreign: Price(1.0) };
            let located = Located { members: vec![(id(number), Some(8), placement)] };
            tracker.handle_message(now, id(0), located.into()).unwrap();
        }
        Self { now, tracker, stats: Stats::default() }
    }

    fn beat(&mut self) -> (Vec<PeerId>, Snapshot) {
        self.now = self.now.plus_seconds(1.0);
        self.stats.poll(self.now, &self.tracker).unwrap()
    }
}

#[test]
fn a_large_swarm_is_called_in_turn_and_its_snapshot_stays_small_and_adds_up() {
    let mut swarm =
        Swarm::of((0..5000).map(|n| (NodeKind::Viewer, Some(format!("isp {}", n % 40)))));
    let mut heard = BTreeSet::new();
    for _ in 0..10 {
        let called = swarm.beat().0;
        assert_eq!(called.len(), MAX_CALLS + 1);
        for peer in called.into_iter().filter(|&peer| peer != id(0)) {
            assert!(heard.insert(peer));
            let stalled = PeerStats { stalls: 1, stalled_seconds: Number(1.0), ..steady() };
            swarm.stats.hear(peer, NodeKind::Viewer, &stalled.into());
        }
    }
    let snapshot = swarm.beat().1;
    assert_eq!(snapshot.swarm.received, [Rate(5e9), Rate(15e9), Rate::ZERO]);
    assert_eq!(
        (snapshot.swarm.active, snapshot.swarm.stalled, snapshot.totals.stalls),
        (5000, 5000, 5000)
    );
    assert_eq!((snapshot.isps.len(), snapshot.isps[11].isps, snapshot.stalled.len()), (12, 29, 20));
    assert_eq!(snapshot.isps.iter().map(|isp| isp.group.viewers).sum::<usize>(), 5000);
}

#[test]
fn flows_join_the_isps_by_their_places_and_goals_add_up_only_if_every_owner_has_one() {
    let members =
        [(NodeKind::Viewer, "west"), (NodeKind::Origin, "east"), (NodeKind::Origin, "east")];
    let mut swarm = Swarm::of(members.into_iter().map(|(kind, isp)| (kind, Some(isp.into()))));
    let report = UsageReport {
        inflows: vec![(Some(IspId::of("east")), Rate(5.0))],
        ..UsageReport::default()
    };
    swarm.tracker.handle_message(Time::ZERO, id(1), report.into()).unwrap();
    let load_stats = |goal| LoadStats { load: Rate(2.0), goal, bound: goal };
    for (second, sum) in [(Some(Rate(4.0)), Some(Rate(7.0))), (None, None)] {
        swarm.beat();
        swarm.stats.hear(id(2), NodeKind::Origin, &load_stats(Some(Rate(3.0))).into());
        swarm.stats.hear(id(3), NodeKind::Origin, &load_stats(second).into());
        let snapshot = swarm.beat().1;
        assert_eq!(snapshot.origin_load, Some(LoadStats { load: Rate(4.0), ..load_stats(sum) }));
        assert_eq!(snapshot.isps[0].name.as_deref(), Some("east"));
        assert_eq!(snapshot.flows, [Flow { from: 0, to: 1, rate: Rate(5.0) }]);
    }
}

#[test]
fn an_answer_counts_once_within_limits_and_not_after_its_peer_falls_silent_or_leaves() {
    let mut swarm = Swarm::of([(NodeKind::Viewer, None), (NodeKind::Helper, None)].into_iter());
    swarm.beat();
    for _ in 0..3 {
        swarm.stats.hear(id(1), NodeKind::Viewer, &steady().into());
    }
    let boast = PeerStats { received: [u64::MAX; 3], stored: u64::MAX, ..PeerStats::default() };
    swarm.stats.hear(id(2), NodeKind::Helper, &boast.into());
    let snapshot = swarm.beat().1;
    assert_eq!((snapshot.totals.received, snapshot.swarm.active), (steady().received, 1));
    assert_eq!(snapshot.helpers[0].stored, MAX_STORAGE);

    swarm.tracker.handle_left(swarm.now, id(2));
    let snapshot = (0..3).map(|_| swarm.beat().1).last().unwrap();
    assert_eq!((snapshot.swarm.viewers, snapshot.swarm.active, snapshot.helpers.len()), (1, 0, 0));
    assert_eq!(swarm.stats.members.len(), 2);
}

#[test]
fn history_keeps_ten_minutes_of_seconds_and_a_day_of_means() {
    let mut history = History::default();
    for at in (1..=90_000).map(f64::from) {
        history.add(HistoryPoint { at, values: [("load", at)].into() });
    }
    let (recent, day) = (history.since(Span::Recent, None), history.since(Span::Day, None));
    assert_eq!((recent.len(), day.len(), day[1439].values["load"]), (600, 1440, 89_970.5));
    assert_eq!(history.since(Span::Recent, Some(89_998.0)).len(), 2);
}
