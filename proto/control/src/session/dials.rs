//! Reaches a node, through routers if need be.
//!
//! A dial tries the best address alone. If that stays silent it tries the others, and asks the
//! tracker, which names further addresses and has the node send a punch. Whatever address a punch
//! comes from is tried at once. The first handshake to finish wins.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use tracing::trace;
use tributary_transport::{Address, CloseCode, CloseReason, LinkState};
use tributary_tuning::LinksTuning;
use tributary_wire::nat::{PeerCandidates, PunchRequest};
use tributary_wire::tracker::{Contact, ToTracker};
use tributary_wire::{Hash, NodeKind, PeerId, Time};

use super::{SessionEvent, SessionOutbox};
use crate::LinkId;

/// Handshakes that one dial may start.
const MAX_ATTEMPTS: usize = 12;
/// Peers for which the driver may name addresses.
const MAX_NAMED_PEERS: usize = 1024;

#[derive(Debug)]
pub(crate) struct Dials {
    tuning: &'static LinksTuning,
    dials: BTreeMap<PeerId, Dial>,
    /// Addresses that the driver knows, which go ahead of those that the tracker names.
    named: BTreeMap<PeerId, Vec<Address>>,
    /// Tokens come from a chain of hashes, so that one says nothing of the next.
    secret: Hash,
}

#[derive(Debug)]
struct Dial {
    kind: NodeKind,
    token: u64,
    /// The addresses to try next, and whether a punch has come from each.
    untried: Vec<(Address, bool)>,
    /// Every address that was tried, with its handshake while that lasts.
    attempts: Vec<(Address, Option<LinkId>)>,
    stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    HeadStart(Time),
    Punching(Time),
    /// Only the handshakes under way are left.
    Last,
}

impl Dial {
    fn handshakes(&self) -> impl Iterator<Item = LinkId> {
        self.attempts.iter().filter_map(|attempt| attempt.1)
    }

    fn is_answered(&self, links: &impl LinkState) -> bool {
        self.handshakes().any(|link| links.traffic(link).received > 0)
    }

    fn try_all(&mut self, peer: PeerId, out: &mut SessionOutbox) {
        for (address, is_punched) in std::mem::take(&mut self.untried) {
            // What was sent there before the punch was dropped, and QUIC is slow to send it again.
            let stale = self.attempts.extract_if(.., |attempt| is_punched && attempt.0 == address);
            stale.filter_map(|it| it.1).for_each(|link| out.close(link, CloseCode::Duplicate, ""));
            if self.attempts.len() < MAX_ATTEMPTS && self.attempts.iter().all(|it| it.0 != address)
            {
                self.attempts.push((address.clone(), Some(out.dial(address, peer))));
            }
        }
    }
}

impl Dials {
    pub(super) fn new(secret: Hash, tuning: &'static LinksTuning) -> Self {
        Self { tuning, dials: BTreeMap::new(), named: BTreeMap::new(), secret }
    }

    pub(crate) fn name(&mut self, peer: PeerId, addresses: Vec<Address>) {
        self.named.remove(&peer);
        if !addresses.is_empty() && self.named.len() < MAX_NAMED_PEERS {
            self.named.insert(peer, addresses);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let deadline = |dial: &Dial| match dial.stage {
            Stage::HeadStart(until) | Stage::Punching(until) => Some(until),
            Stage::Last => None,
        };
        self.dials.values().filter_map(deadline).min()
    }

    pub(super) fn start(
        &mut self,
        now: Time,
        contact: Contact,
        tracker_round_trip: Duration,
        out: &mut SessionOutbox,
    ) {
        let Contact { peer, kind, addresses } = contact;
        self.dials.entry(peer).or_insert_with(|| {
            self.secret = Hash::of(&self.secret.0);
            let named = self.named.get(&peer).into_iter().flatten().cloned();
            let mut addresses = named.chain(addresses.into_iter().map(Address::Udp));
            let best = addresses.next().map(|best| (best.clone(), Some(out.dial(best, peer))));
            let head_start = self.tuning.head_start_seconds.max(tracker_round_trip.as_secs_f64());
            Dial {
                kind,
                token: u64::from_le_bytes(self.secret.0.as_chunks().0[0]),
                untried: addresses.take(MAX_ATTEMPTS).map(|address| (address, false)).collect(),
                attempts: best.into_iter().collect(),
                stage: Stage::HeadStart(now.plus_seconds(head_start)),
            }
        });
    }

    pub(super) fn poll(
        &mut self,
        now: Time,
        tracker: Option<LinkId>,
        links: &impl LinkState,
        out: &mut SessionOutbox,
    ) {
        for (&peer, dial) in &mut self.dials {
            match dial.stage {
                // The answer may yet prove to be another node's.
                Stage::HeadStart(until) if until <= now && dial.is_answered(links) => {
                    dial.stage = Stage::HeadStart(now.plus_seconds(self.tuning.head_start_seconds));
                }
                Stage::HeadStart(until) if until <= now => {
                    trace!(?peer, "its best address is silent: trying the others, and a punch");
                    dial.try_all(peer, out);
                    dial.stage = tracker.map_or(Stage::Last, |tracker| {
                        out.send(
                            tracker,
                            &ToTracker::from(PunchRequest { peer, token: dial.token }),
                        );
                        Stage::Punching(now.plus_seconds(self.tuning.punch_patience_seconds))
                    });
                }
                Stage::Punching(until) if until <= now => dial.stage = Stage::Last,
                Stage::Punching(_) if dial.is_answered(links) => dial.untried.clear(),
                Stage::Punching(_) => dial.try_all(peer, out),
                _ => {}
            }
        }
        let has_failed = |_: &PeerId, dial: &mut Dial| {
            dial.stage == Stage::Last && dial.handshakes().next().is_none()
        };
        for (peer, dial) in self.dials.extract_if(.., has_failed) {
            trace!(?peer, attempts = dial.attempts.len(), "no way to it was found");
            out.event(SessionEvent::DialFailed(peer, dial.kind));
        }
    }

    pub(super) fn handle_candidates(
        &mut self,
        PeerCandidates { token, addresses }: PeerCandidates,
    ) {
        self.add_untried(token, addresses, false);
    }

    pub(super) fn handle_punch(&mut self, token: u64, from: SocketAddr) {
        self.add_untried(token, vec![from], true);
    }

    /// A handshake is over. If it was a dial's, that dial ends and its kind is returned.
    pub(super) fn handle_connected(
        &mut self,
        link: LinkId,
        peer: PeerId,
        out: &mut SessionOutbox,
    ) -> Option<NodeKind> {
        let dial = self.dials.get_mut(&peer)?;
        dial.attempts.iter_mut().find(|attempt| attempt.1 == Some(link))?.1 = None;
        self.cancel(peer, out)
    }

    /// `reason` is `None` for an address that the transport has no way to.
    pub(super) fn handle_closed(&mut self, now: Time, link: LinkId, reason: Option<&CloseReason>) {
        for dial in self.dials.values_mut() {
            if let Some(attempt) = dial.attempts.iter_mut().find(|it| it.1 == Some(link)) {
                attempt.1 = None;
                match (reason, dial.stage) {
                    (Some(CloseReason::Told(..)), _) => dial.stage = Stage::Last,
                    (None, Stage::HeadStart(_)) => dial.stage = Stage::HeadStart(now),
                    _ => {}
                }
            }
        }
    }

    /// Stops dialling a node, and returns its kind if it was being dialled.
    pub(super) fn cancel(&mut self, peer: PeerId, out: &mut SessionOutbox) -> Option<NodeKind> {
        let dial = self.dials.remove(&peer)?;
        for link in dial.handshakes() {
            out.close(link, CloseCode::Duplicate, "another way was quicker");
        }
        Some(dial.kind)
    }

    fn add_untried(&mut self, token: u64, addresses: Vec<SocketAddr>, is_punched: bool) {
        let is_meant = |it: &&mut Dial| it.token == token && matches!(it.stage, Stage::Punching(_));
        if let Some(dial) = self.dials.values_mut().find(is_meant) {
            dial.untried.extend(addresses.into_iter().map(|it| (Address::Udp(it), is_punched)));
            dial.untried.truncate(MAX_ATTEMPTS);
        }
    }
}
