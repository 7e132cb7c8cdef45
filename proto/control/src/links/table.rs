//! A node's links, which every service shares, and when a peer may be dialled again.

use std::collections::BTreeMap;

use litemap::LiteMap;
use tributary_tuning::LinksTuning;
use tributary_wire::{NodeKind, PeerId, Rate, Time};

use super::neighbour::Neighbour;
use super::trust::TrustLedger;
use crate::LinkId;
use crate::trees::control_period;

/// A dial that has neither succeeded nor failed is forgotten after this.
pub(super) const DIAL_SECONDS: f64 = 20.0;
/// Peers whose last link or dial is remembered, besides those that trees need.
const MAX_REMEMBERED: usize = 1024;

#[derive(Debug)]
pub(crate) struct LinkTable {
    tuning: &'static LinksTuning,
    /// They are gone through many times a second, so they lie side by side in memory.
    links: LiteMap<LinkId, Neighbour>,
    by_peer: BTreeMap<PeerId, LinkId>,
    dials: BTreeMap<PeerId, DialRecord>,
    pub(crate) trust: TrustLedger,
}

#[derive(Debug, Default)]
struct DialRecord {
    /// Until when a tree needs the peer.
    pinned_until: Time,
    /// When its last link or dial ended.
    ended: Option<Time>,
    /// Those that have ended since it was pinned, and when a tree may next dial it.
    failures: u32,
    next_dial: Time,
}

impl DialRecord {
    fn is_pinned(&self, now: Time) -> bool {
        now < self.pinned_until
    }

    fn ended_within(&self, now: Time, seconds: f64) -> bool {
        self.ended.is_some_and(|ended| now.seconds_since(ended) < seconds)
    }
}

impl LinkTable {
    pub(crate) fn new(tuning: &'static LinksTuning) -> Self {
        let (links, by_peer, dials) = Default::default();
        Self { tuning, links, by_peer, dials, trust: TrustLedger::new(tuning) }
    }

    pub(crate) fn insert(&mut self, link: LinkId, neighbour: Neighbour) {
        self.by_peer.insert(neighbour.peer, link);
        self.links.insert(link, neighbour);
    }

    pub(crate) fn remove(&mut self, now: Time, link: LinkId) -> Option<Neighbour> {
        let neighbour = self.links.remove(&link)?;
        if self.link(neighbour.peer) == Some(link) {
            self.by_peer.remove(&neighbour.peer);
            self.back_off(now, neighbour.peer);
        }
        Some(neighbour)
    }

    /// A dial or a link has ended, so the peer is left alone for a while.
    pub(crate) fn back_off(&mut self, now: Time, peer: PeerId) {
        if self.dials.len() < MAX_REMEMBERED || self.dials.contains_key(&peer) {
            let record = self.dials.entry(peer).or_default();
            let pause =
                self.tuning.first_tree_retry_seconds * f64::from(1 << record.failures.min(8));
            record.next_dial = now.plus_seconds(pause.min(self.tuning.last_tree_retry_seconds));
            (record.ended, record.failures) = (Some(now), record.failures.saturating_add(1));
        }
    }

    /// Whether the mesh should pass a peer over for now.
    pub(crate) fn is_backing_off(&self, now: Time, peer: PeerId, kind: NodeKind) -> bool {
        let pause = if kind == NodeKind::Origin {
            self.tuning.origin_retry_seconds
        } else {
            self.tuning.retry_seconds
        };
        self.dials.get(&peer).is_some_and(|record| record.ended_within(now, pause))
    }

    /// Keeps the link to a peer for the next few seconds. With `dials`, returns whether to make it.
    pub(crate) fn pin(&mut self, now: Time, peer: PeerId, dials: bool) -> bool {
        let record = self.dials.entry(peer).or_default();
        if !record.is_pinned(now) {
            (record.failures, record.next_dial) = (0, now);
        }
        record.pinned_until = now.plus_seconds(self.tuning.pin_seconds);
        let is_due = dials && now >= record.next_dial && !self.by_peer.contains_key(&peer);
        if is_due {
            record.next_dial = now.plus_seconds(DIAL_SECONDS);
        }
        is_due
    }

    /// Whether a tree needs the link to `peer`, which then takes no neighbour's place.
    pub(crate) fn is_pinned(&self, now: Time, peer: PeerId) -> bool {
        self.dials.get(&peer).is_some_and(|record| record.is_pinned(now))
    }

    /// Lets old pins go, and spaces trees' feedback out so that it takes little of `uplink`.
    pub(crate) fn tend(&mut self, now: Time, uplink: Option<Rate>) {
        self.dials
            .retain(|_, it| it.is_pinned(now) || it.ended_within(now, self.tuning.retry_seconds));
        let period = control_period(
            self.dials.values().filter(|it| it.is_pinned(now)).count(),
            uplink,
            self.tuning,
        );
        for (_, neighbour) in self.links.iter_mut() {
            neighbour.is_pinned =
                self.dials.get(&neighbour.peer).is_some_and(|it| it.is_pinned(now));
            neighbour.feedback.set_period(if neighbour.is_pinned { period } else { 0.0 });
        }
    }

    pub(crate) fn link(&self, peer: PeerId) -> Option<LinkId> {
        self.by_peer.get(&peer).copied()
    }

    pub(crate) fn peer(&self, link: LinkId) -> Option<PeerId> {
        self.get(&link).map(|neighbour| neighbour.peer)
    }

    pub(crate) fn round_trip(&self, link: LinkId) -> f64 {
        self.get(&link).map_or(0.0, |neighbour| neighbour.requests.round_trip)
    }

    pub(crate) fn get(&self, link: &LinkId) -> Option<&Neighbour> {
        self.links.get(link)
    }

    pub(crate) fn get_mut(&mut self, link: &LinkId) -> Option<&mut Neighbour> {
        self.links.get_mut(link)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&LinkId, &Neighbour)> {
        self.links.iter()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (&LinkId, &mut Neighbour)> {
        self.links.iter_mut()
    }

    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = &LinkId> {
        self.links.keys()
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &Neighbour> {
        self.links.values()
    }
}
