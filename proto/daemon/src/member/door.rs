//! Lets neighbours in: each must show a current pass for the key that it connected with.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use tracing::{debug, warn};
use tributary_control::{DisconnectReason, LinkId};
use tributary_transport::{self as transport, CloseCode, ConnectionId, Endpoint};
use tributary_wire::{
    Frame, Message, NodeKind, PeerCertificate, PeerId,
    peer::{Hello, PeerMessage},
    tracker::Revoked,
};

use super::{Event, dials::Dials, session::Standing};

/// A connection that shows no pass within this is closed.
const PASS_PATIENCE: Duration = Duration::from_secs(5);
/// Closing a connection discards what it has not sent, so a last word is given this long.
const LAST_WORD: Duration = Duration::from_millis(500);
/// Two connections between the same daemons that open within this were dialled at once.
/// Otherwise the older is left over from before a restart.
const SIMULTANEOUS: Duration = Duration::from_secs(2);

pub(super) struct Door {
    me: PeerId,
    pub(super) dials: Dials,
    /// Connections that are closed at a deadline: not yet admitted, or being dropped.
    waiting: BTreeMap<ConnectionId, Waiting>,
    links: BTreeMap<ConnectionId, Link>,
    by_peer: BTreeMap<PeerId, ConnectionId>,
}

struct Waiting {
    /// `None` once the connection is being dropped.
    peer: Option<PeerId>,
    /// What the other side was dialled as, if this side dialled.
    dialled: Option<NodeKind>,
    until: Instant,
}

struct Link {
    pass: PeerCertificate,
    dialler: PeerId,
    since: Instant,
}

impl Door {
    pub(super) fn new(me: PeerId) -> Self {
        let (dials, waiting, links, by_peer) = Default::default();
        Self { me, dials, waiting, links, by_peer }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.waiting.values().map(|waiting| waiting.until).chain(self.dials.deadline()).min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        tracker: Option<ConnectionId>,
        endpoint: &mut Endpoint,
        events: &mut VecDeque<Event>,
    ) {
        self.dials.handle_timeout(now, tracker, endpoint);
        self.report_failures(events);
        let overdue = self.waiting.iter().filter(|(_, waiting)| waiting.until <= now);
        for (connection, peer) in overdue.map(|(&id, it)| (id, it.peer)).collect::<Vec<_>>() {
            let words =
                if peer.is_some() { "no pass was shown" } else { "wrong symbols were sent" };
            self.close(connection, CloseCode::NotAdmitted, words, endpoint, events);
        }
    }

    /// Ends the links whose passes are void.
    pub(super) fn revoke(
        &mut self,
        revoked: Revoked,
        endpoint: &mut Endpoint,
        events: &mut VecDeque<Event>,
    ) {
        let void = self.links.iter().filter(|(_, link)| revoked.voids(&link.pass));
        for connection in void.map(|(&connection, _)| connection).collect::<Vec<_>>() {
            self.close(
                connection,
                CloseCode::NotAdmitted,
                "the ticket is revoked",
                endpoint,
                events,
            );
        }
    }

    fn report_failures(&mut self, events: &mut VecDeque<Event>) {
        events.extend(self.dials.failures().map(|(peer, kind)| Event::DialFailed(peer, kind)));
    }

    pub(super) fn dismiss(
        &mut self,
        connection: ConnectionId,
        why: DisconnectReason,
        endpoint: &mut Endpoint,
    ) {
        let Some(link) = self.forget(connection) else { return };
        match why {
            DisconnectReason::Unneeded => {
                endpoint.close(connection, CloseCode::Done, "the link is not needed")
            }
            DisconnectReason::Full => endpoint.close(
                connection,
                CloseCode::Full,
                "it has all the neighbours that it can take",
            ),
            DisconnectReason::Liar => {
                warn!("dropped neighbour {}: it sent wrong symbols", link.pass.peer.short());
                self.waiting.insert(
                    connection,
                    Waiting { peer: None, dialled: None, until: Instant::now() + LAST_WORD },
                );
            }
        }
    }

    pub(super) fn handle(
        &mut self,
        event: transport::Event,
        standing: Option<&Standing>,
        endpoint: &mut Endpoint,
        events: &mut VecDeque<Event>,
    ) {
        match event {
            transport::Event::Connected { connection, peer, .. } => {
                let dialled = self.dials.handle_connected(connection, peer, endpoint);
                let until = Instant::now() + PASS_PATIENCE;
                self.waiting.insert(connection, Waiting { peer: Some(peer), dialled, until });
                let Some(Standing { pass, .. }) = standing else {
                    let words = "it has not joined a swarm yet";
                    return self.close(connection, CloseCode::Done, words, endpoint, events);
                };
                endpoint.send(connection, &PeerMessage::from(Hello { pass: pass.clone() }));
            }
            transport::Event::Frame { connection, frame }
                if self.links.contains_key(&connection) =>
            {
                match PeerMessage::read(&frame) {
                    Ok(message) => events.extend(
                        message.map(|message| Event::Message(LinkId(connection.0), message)),
                    ),
                    Err(_) => self.close(
                        connection,
                        CloseCode::Violation,
                        "a message is malformed",
                        endpoint,
                        events,
                    ),
                }
            }
            transport::Event::Frame { connection, frame } => {
                let Some(peer) = self.waiting.get(&connection).and_then(|waiting| waiting.peer)
                else {
                    return;
                };
                match standing.and_then(|standing| shown_pass(&frame, peer, standing)) {
                    Some(pass) => self.admit(connection, pass, endpoint, events),
                    None => self.close(
                        connection,
                        CloseCode::NotAdmitted,
                        "the pass is not valid here",
                        endpoint,
                        events,
                    ),
                }
            }
            transport::Event::Datagram { connection, data }
                if self.links.contains_key(&connection) =>
            {
                events.push_back(Event::Datagram(LinkId(connection.0), data));
            }
            transport::Event::Datagram { .. } => {}
            transport::Event::Closed { connection, reason } => {
                debug!("link {} ended: {reason}", connection.0);
                self.dials.handle_closed(connection, &reason);
                self.report_failures(events);
                self.ended(connection, events);
            }
        }
    }

    fn admit(
        &mut self,
        connection: ConnectionId,
        pass: PeerCertificate,
        endpoint: &mut Endpoint,
        events: &mut VecDeque<Event>,
    ) {
        let PeerCertificate { peer, kind, .. } = pass;
        let dialled = self.waiting.remove(&connection).and_then(|waiting| waiting.dialled);
        let dialler = if dialled.is_some() { self.me } else { peer };
        if let Some((&old, link)) =
            self.by_peer.get(&peer).and_then(|old| self.links.get_key_value(old))
        {
            // Both sides keep the connection that the lower key dialled.
            if link.since.elapsed() < SIMULTANEOUS && link.dialler < dialler {
                endpoint.close(connection, CloseCode::Duplicate, "both sides dialled");
                return events
                    .extend((dialler == self.me).then_some(Event::DialFailed(peer, kind)));
            }
            self.close(
                old,
                CloseCode::Duplicate,
                "a newer connection replaces it",
                endpoint,
                events,
            );
        }
        self.dials.cancel(peer, endpoint);
        self.links.insert(connection, Link { pass, dialler, since: Instant::now() });
        self.by_peer.insert(peer, connection);
        events.push_back(Event::Connected {
            link: LinkId(connection.0),
            peer,
            kind,
            round_trip: endpoint.round_trip(connection),
        });
    }

    fn close(
        &mut self,
        connection: ConnectionId,
        farewell: CloseCode,
        words: &str,
        endpoint: &mut Endpoint,
        events: &mut VecDeque<Event>,
    ) {
        endpoint.close(connection, farewell, words);
        self.ended(connection, events);
    }

    fn ended(&mut self, connection: ConnectionId, events: &mut VecDeque<Event>) {
        if let Some(Waiting { peer, dialled, .. }) = self.waiting.remove(&connection) {
            events.extend(peer.zip(dialled).map(|(peer, kind)| Event::DialFailed(peer, kind)));
        } else if self.forget(connection).is_some() {
            events.push_back(Event::Disconnected(LinkId(connection.0)));
        }
    }

    fn forget(&mut self, connection: ConnectionId) -> Option<Link> {
        let link = self.links.remove(&connection)?;
        self.by_peer.remove(&link.pass.peer);
        Some(link)
    }
}

/// The pass in a first message, if it is a current one for the sender's key.
fn shown_pass(frame: &Frame, peer: PeerId, standing: &Standing) -> Option<PeerCertificate> {
    let PeerMessage::Hello(hello) = PeerMessage::read(frame).ok()?? else { return None };
    let pass = *hello.pass.verify(standing.tracker)?;
    (pass.peer == peer && standing.honours(&pass) && pass.kind != NodeKind::Portal).then_some(pass)
}
