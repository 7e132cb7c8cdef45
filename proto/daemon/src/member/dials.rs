//! Reaches a daemon, through routers if need be.
//!
//! A dial tries the best address alone. If that stays silent it tries the others, and knocks at
//! the tracker, which names further addresses and has the daemon send a punch. Whatever address
//! a punch comes from is tried at once. The first handshake to finish wins.

use std::{
    collections::HashMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tributary_transport::{CloseCode, CloseReason, ConnectionId, Endpoint};
use tributary_wire::{
    NodeKind, PeerId,
    nat::PunchRequest,
    tracker::{Contact, ToTracker},
};

use crate::data_dir::random_bytes;

/// The best address's head start, unless the tracker's round trip is longer. A knock that was
/// not needed costs a few small packets.
const HEAD_START: Duration = Duration::from_millis(40);
/// How long after a knock its detours and punches are waited for.
const KNOCK_PATIENCE: Duration = Duration::from_millis(1500);
/// Handshakes that one dial may start.
const MAX_ATTEMPTS: usize = 12;

#[derive(Default)]
pub(super) struct Dials(HashMap<PeerId, Dial>);

struct Dial {
    contact: Contact,
    token: u64,
    /// Every address that was tried, with its handshake while that lasts.
    attempts: Vec<(SocketAddr, Option<ConnectionId>)>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    HeadStart(Instant),
    Knocked(Instant),
    /// Only the handshakes under way are left.
    Last,
}

impl Dial {
    fn handshakes(&self) -> impl Iterator<Item = ConnectionId> {
        self.attempts.iter().filter_map(|attempt| attempt.1)
    }

    fn is_answered(&self, endpoint: &Endpoint) -> bool {
        self.handshakes().any(|connection| endpoint.traffic(connection).received > 0)
    }

    fn attempt(&mut self, address: SocketAddr, endpoint: &mut Endpoint) {
        if self.attempts.len() < MAX_ATTEMPTS && self.attempts.iter().all(|it| it.0 != address) {
            self.attempts.push((address, endpoint.dial(address, self.contact.peer)));
        }
    }
}

impl Dials {
    pub(super) fn deadline(&self) -> Option<Instant> {
        let deadline = |dial: &Dial| match dial.stage {
            Stage::HeadStart(until) | Stage::Knocked(until) => Some(until),
            Stage::Last => None,
        };
        self.0.values().filter_map(deadline).min()
    }

    pub(super) fn start(
        &mut self,
        contact: Contact,
        tracker: Option<ConnectionId>,
        endpoint: &mut Endpoint,
    ) {
        self.0.entry(contact.peer).or_insert_with(|| {
            let (best, token) = (contact.addresses.first().copied(), random_bytes());
            let round_trip = tracker.map(|it| endpoint.round_trip(it)).unwrap_or_default();
            let mut dial = Dial {
                contact,
                token: u64::from_le_bytes(token),
                attempts: Vec::new(),
                stage: Stage::HeadStart(Instant::now() + HEAD_START.max(round_trip)),
            };
            best.into_iter().for_each(|address| dial.attempt(address, endpoint));
            dial
        });
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        tracker: Option<ConnectionId>,
        endpoint: &mut Endpoint,
    ) {
        for (&peer, dial) in &mut self.0 {
            dial.stage = match dial.stage {
                Stage::HeadStart(until) if until <= now && dial.is_answered(endpoint) => {
                    // The answer may yet prove to be another daemon's.
                    Stage::HeadStart(now + HEAD_START)
                }
                Stage::HeadStart(until) if until <= now => {
                    for address in std::mem::take(&mut dial.contact.addresses) {
                        dial.attempt(address, endpoint);
                    }
                    tracker.map_or(Stage::Last, |tracker| {
                        endpoint.send(
                            tracker,
                            &ToTracker::from(PunchRequest { peer, token: dial.token }),
                        );
                        Stage::Knocked(now + KNOCK_PATIENCE)
                    })
                }
                Stage::Knocked(until) if until <= now => Stage::Last,
                stage => stage,
            };
        }
    }

    pub(super) fn handle_detour(
        &mut self,
        token: u64,
        addresses: Vec<SocketAddr>,
        endpoint: &mut Endpoint,
    ) {
        if let Some(dial) = self.unanswered(token, endpoint) {
            addresses.into_iter().for_each(|address| dial.attempt(address, endpoint));
        }
    }

    pub(super) fn handle_punch(&mut self, token: u64, from: SocketAddr, endpoint: &mut Endpoint) {
        let Some(dial) = self.unanswered(token, endpoint) else { return };
        // What was sent there before the punch was dropped, and QUIC is slow to send it again.
        for (_, handshake) in dial.attempts.extract_if(.., |attempt| attempt.0 == from) {
            handshake.into_iter().for_each(|it| endpoint.close(it, CloseCode::Duplicate, ""));
        }
        dial.attempt(from, endpoint);
    }

    /// A handshake is over. If it was a dial's, that dial ends and its kind is returned.
    pub(super) fn handle_connected(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        endpoint: &mut Endpoint,
    ) -> Option<NodeKind> {
        let dial = self.0.get_mut(&peer)?;
        dial.attempts.iter_mut().find(|attempt| attempt.1 == Some(connection))?.1 = None;
        self.cancel(peer, endpoint)
    }

    pub(super) fn handle_closed(&mut self, connection: ConnectionId, reason: &CloseReason) {
        for dial in self.0.values_mut() {
            if let Some(attempt) = dial.attempts.iter_mut().find(|it| it.1 == Some(connection)) {
                attempt.1 = None;
                if matches!(reason, CloseReason::Told(..)) {
                    dial.stage = Stage::Last;
                }
            }
        }
    }

    /// Stops dialling a daemon, and returns its kind if it was being dialled.
    pub(super) fn cancel(&mut self, peer: PeerId, endpoint: &mut Endpoint) -> Option<NodeKind> {
        let dial = self.0.remove(&peer)?;
        for connection in dial.handshakes() {
            endpoint.close(connection, CloseCode::Duplicate, "another way was quicker");
        }
        Some(dial.contact.kind)
    }

    /// Takes the dials that have nothing left to try.
    pub(super) fn failures(&mut self) -> impl Iterator<Item = (PeerId, NodeKind)> {
        self.0
            .extract_if(|_, dial| dial.stage == Stage::Last && dial.handshakes().next().is_none())
            .map(|(peer, dial)| (peer, dial.contact.kind))
    }

    fn unanswered(&mut self, token: u64, endpoint: &Endpoint) -> Option<&mut Dial> {
        self.0.values_mut().find(|dial| {
            dial.token == token
                && matches!(dial.stage, Stage::Knocked(_))
                && !dial.is_answered(endpoint)
        })
    }
}
