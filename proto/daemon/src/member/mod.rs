//! A daemon's place in a swarm: its session with the tracker, and the neighbours that it admits.

mod dials;
mod door;
mod session;
mod trackers;

use std::{
    collections::VecDeque,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use bytes::Bytes;
use tributary_control::{DisconnectReason, LinkId};
use tributary_transport::{ConnectionId, Endpoint, Traffic};
use tributary_wire::{
    NodeKind, PeerId, Role, SYMBOL_DATAGRAM_BYTES, Ticket,
    nat::{HostCandidates, MAX_OWN_ADDRESSES, Punch},
    peer::PeerMessage,
    tracker::{Contact, FromTracker, Join, ToTracker},
};

pub use self::session::Refused;
use self::{door::Door, session::Session};
use crate::{
    interfaces::own_addresses,
    process::{UsageError, announce_ready},
    settings::{CommonFlags, read_ticket},
};

/// The ready line waits this long for the tracker, so that it rarely precedes a refusal.
const READY_PATIENCE: Duration = Duration::from_secs(1);
/// How often the interfaces are looked at for a change of address.
const INTERFACE_PERIOD: Duration = Duration::from_secs(1);

/// Something that has happened in the swarm.
#[derive(Debug)]
#[expect(missing_docs, reason = "the fields' names and types say it all")]
pub enum Event {
    /// The tracker has admitted the daemon on a new connection, and knows nothing else of it.
    Joined,
    /// The tracker has gone. The member keeps trying to rejoin.
    TrackerLost,
    /// The tracker says something.
    Tracker(FromTracker),
    /// A neighbour has shown a valid pass.
    Connected { link: LinkId, peer: PeerId, kind: NodeKind, round_trip: Duration },
    /// A link has ended, other than by [`Member::dismiss`].
    Disconnected(LinkId),
    /// A dial has come to nothing.
    DialFailed(PeerId, NodeKind),
    /// A neighbour says something.
    Message(LinkId, PeerMessage),
    /// A neighbour has sent a datagram.
    Datagram(LinkId, Bytes),
}

/// What a daemon needs in order to join.
#[derive(Debug)]
pub struct Credentials {
    ticket: Ticket,
    /// Where the ticket came from, and a reissued one may come from.
    file: Option<PathBuf>,
    join: Join,
}

impl Credentials {
    /// Reads `--ticket` and `--advertise`, and checks that the ticket suits a daemon of this kind.
    pub async fn read(
        ticket: Option<&str>,
        kind: NodeKind,
        common: &CommonFlags,
    ) -> anyhow::Result<Self> {
        let file = ticket.map(PathBuf::from).filter(|path| path.is_file());
        let ticket = read_ticket(ticket)?;
        if let Some(needed) = Role::ALL
            .into_iter()
            .find(|role| role.admits(kind))
            .filter(|_| !ticket.role.admits(kind))
        {
            let problem = format!(
                "this is a {} ticket: use tickets/{needed} from the tracker's data folder",
                ticket.role
            );
            return Err(UsageError(problem).into());
        }
        let mut advertised = Vec::new();
        if let Some(name) = &common.advertise {
            let found = tokio::net::lookup_host(name).await;
            advertised.extend(
                found.with_context(|| format!("cannot look up {name}: check --advertise"))?,
            );
        }
        Ok(Self {
            join: Join { role: ticket.role, secret: ticket.secret, kind, advertised },
            ticket,
            file,
        })
    }

    /// The tracker's key.
    pub fn tracker(&self) -> PeerId {
        self.ticket.tracker
    }
}

/// An endpoint that has joined a swarm, or is trying to. Its owner loops over
/// [`wait`](Self::wait), [`poll_event`](Self::poll_event) and [`flush`](Self::flush).
pub struct Member {
    endpoint: Endpoint,
    session: Session,
    door: Door,
    events: VecDeque<Event>,
    /// This machine's addresses, and when to look at them again.
    own: (Vec<SocketAddr>, Instant),
    /// The ready line, until it is printed, and when to print it at the latest.
    unannounced: Option<((SocketAddr, SocketAddr), Instant)>,
}

impl Member {
    /// Starts to join.
    pub fn new(endpoint: Endpoint, me: PeerId, credentials: Credentials) -> Self {
        let (session, door) = (Session::new(credentials), Door::new(me));
        let own = (own_addresses(endpoint.local_address()), Instant::now() + INTERFACE_PERIOD);
        Self { endpoint, session, door, events: VecDeque::new(), own, unannounced: None }
    }

    /// Prints the ready line once the tracker has answered, or is plainly not there yet.
    pub fn announce_when_ready(&mut self, addresses: (SocketAddr, SocketAddr)) {
        self.unannounced = Some((addresses, Instant::now() + READY_PATIENCE));
    }

    /// Whether the tracker is there.
    pub fn is_joined(&self) -> bool {
        self.session.connection().is_some()
    }

    /// Whether the tracker is there, and has taken all that it was told so far.
    pub fn tracker_keeps_up(&self) -> bool {
        self.session.connection().is_some_and(|connection| !self.endpoint.has_backlog(connection))
    }

    /// Waits for the network or for `deadline`. It is cancel-safe.
    pub async fn wait(&mut self, deadline: Option<Instant>) {
        let at_once = (!self.events.is_empty()).then(Instant::now);
        let own = [
            at_once,
            Some(self.own.1),
            self.session.deadline(),
            self.door.deadline(),
            self.unannounced.map(|ready| ready.1),
        ];
        let deadline = own.into_iter().flatten().chain(deadline).min();
        tokio::select! {
            () = self.endpoint.wait(deadline) => {}
            () = self.session.resolve() => {}
        }
        let now = Instant::now();
        self.events.extend(self.session.handle_timeout(now, &mut self.endpoint));
        while let Some((punch, from)) = self.endpoint.poll_punch() {
            self.door.dials.handle_punch(punch.token, from, &mut self.endpoint);
        }
        let tracker = self.session.connection();
        self.door.handle_timeout(now, tracker, &mut self.endpoint, &mut self.events);
        if self.own.1 <= now {
            self.look_at_interfaces(now);
        }
        if self.unannounced.is_some_and(|ready| ready.1 <= now) {
            tracing::info!(
                "waiting for the tracker at {}, which has not answered yet",
                self.session.address()
            );
            self.announce();
        }
    }

    /// The next event. It fails if the tracker refuses a daemon that has never been admitted.
    pub fn poll_event(&mut self) -> Result<Option<Event>, Refused> {
        while self.events.is_empty()
            && let Some(event) = self.endpoint.poll_event()
        {
            if self.session.owns(event.connection()) {
                if let Some(event) = self.session.handle(event, &mut self.endpoint)? {
                    self.handle_session(event);
                }
            } else {
                self.door.handle(
                    event,
                    self.session.standing(),
                    &mut self.endpoint,
                    &mut self.events,
                );
            }
        }
        Ok(self.events.pop_front())
    }

    /// Sends what has been queued.
    pub fn flush(&mut self) {
        self.endpoint.flush();
    }

    /// Sends a message to the tracker, if it is there.
    pub fn tell(&mut self, message: impl Into<ToTracker>) {
        if let Some(connection) = self.session.connection() {
            let message = message.into();
            if matches!(message, ToTracker::Lookup(_) | ToTracker::List(_)) {
                self.session.await_answer(&self.endpoint);
            }
            self.endpoint.send(connection, &message);
        }
    }

    /// Sends a message to a neighbour.
    pub fn send(&mut self, link: LinkId, message: &PeerMessage) {
        match message {
            PeerMessage::Drained(_) => {
                self.endpoint.send_behind_datagrams(ConnectionId(link.0), message)
            }
            _ => self.endpoint.send(ConnectionId(link.0), message),
        }
    }

    /// Dials a daemon. A `Connected` or a `DialFailed` follows.
    pub fn dial(&mut self, contact: Contact) {
        self.door.dials.start(contact, self.session.connection(), &mut self.endpoint);
    }

    /// Ends a link.
    pub fn dismiss(&mut self, link: LinkId, why: DisconnectReason) {
        self.door.dismiss(ConnectionId(link.0), why, &mut self.endpoint);
    }

    /// Tells the tracker and every neighbour that this daemon is stopping.
    pub fn leave(&mut self) {
        self.endpoint.close_all();
    }

    /// All bytes put on the wire so far.
    pub fn wire_total(&self) -> u64 {
        self.endpoint.sent()
    }

    pub(crate) fn traffic(&self, link: LinkId) -> Traffic {
        self.endpoint.traffic(ConnectionId(link.0))
    }

    pub(crate) fn datagram_room(&mut self, link: LinkId) -> usize {
        self.endpoint.datagram_room(ConnectionId(link.0), SYMBOL_DATAGRAM_BYTES)
    }

    pub(crate) fn send_datagrams(&mut self, link: LinkId, datagrams: impl Iterator<Item = Bytes>) {
        self.endpoint.send_datagrams(ConnectionId(link.0), datagrams);
    }

    /// Acts on what concerns reaching and admitting neighbours, and hands on the rest.
    fn handle_session(&mut self, event: Event) {
        match event {
            Event::Joined => {
                self.tell(HostCandidates { addresses: self.own.0.clone() });
                self.announce();
                self.events.push_back(event);
            }
            Event::Tracker(FromTracker::Knocked(knocked)) => {
                for address in knocked.addresses.into_iter().take(MAX_OWN_ADDRESSES + 1) {
                    self.endpoint.punch(address, Punch { token: knocked.token });
                }
            }
            Event::Tracker(FromTracker::Detour(detour)) => {
                self.door.dials.handle_detour(detour.token, detour.addresses, &mut self.endpoint);
            }
            Event::Tracker(FromTracker::Revoked(revoked)) => {
                self.door.revoke(revoked, &mut self.endpoint, &mut self.events);
            }
            event => self.events.push_back(event),
        }
    }

    fn look_at_interfaces(&mut self, now: Instant) {
        let addresses = own_addresses(self.endpoint.local_address());
        if addresses != self.own.0 {
            self.endpoint.handle_moved();
            self.tell(HostCandidates { addresses: addresses.clone() });
        }
        self.own = (addresses, now + INTERFACE_PERIOD);
    }

    fn announce(&mut self) {
        if let Some(((udp, http), _)) = self.unannounced.take() {
            announce_ready(udp, http);
        }
    }
}
