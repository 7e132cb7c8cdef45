//! A daemon's place in a swarm: its session with the tracker, and the neighbours that it admits.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use tributary_control::Refused;
use tributary_control::{DisconnectReason, Input, LinkId, Output, RoleConfig, SessionEvent};
use tributary_transport::{Endpoint, LinkCommand, Links};
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::{Contact, FromTracker, ToTracker};
use tributary_wire::{NodeKind, PeerCertificate, PeerId};

pub use crate::credentials::Credentials;
use crate::driver::Driver;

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

/// An endpoint that has joined a swarm, or is trying to. Its owner loops over
/// [`wait`](Self::wait), [`poll_event`](Self::poll_event) and [`flush`](Self::flush).
pub struct Member {
    pub(super) driver: Driver,
    pub(super) unsent: VecDeque<Output>,
    events: VecDeque<Result<Event, Refused>>,
}

impl Member {
    /// Starts to join.
    pub fn new(endpoint: Endpoint, me: PeerId, credentials: Credentials) -> Self {
        let role = RoleConfig::Client(credentials.kind);
        let driver = Driver::new(endpoint, me, credentials, role);
        Self { driver, unsent: VecDeque::new(), events: VecDeque::new() }
    }

    /// Prints the ready line once the tracker has answered, or is plainly not there yet.
    pub fn announce_when_ready(&mut self, addresses: (SocketAddr, SocketAddr)) {
        self.driver.announce_when_ready(addresses);
    }

    /// Whether the tracker is there.
    pub fn is_joined(&self) -> bool {
        self.driver.is_joined()
    }

    /// Whether the tracker is there, and has taken all that it was told so far.
    pub fn tracker_keeps_up(&self) -> bool {
        self.driver.tracker_keeps_up()
    }

    /// Waits for the network or for `deadline`. It is cancel-safe.
    pub async fn wait(&mut self, deadline: Option<Instant>) {
        self.driver.wait((!self.events.is_empty()).then(Instant::now).or(deadline)).await;
        self.flush();
    }

    /// The next event. It fails if the tracker refuses a daemon that has never been admitted.
    pub fn poll_event(&mut self) -> Result<Option<Event>, Refused> {
        self.events.pop_front().transpose()
    }

    /// Sends what has been queued.
    pub fn flush(&mut self) {
        for output in self.unsent.drain(..) {
            if let Output::Link(command) = output {
                self.driver.links.execute(command);
            }
        }
        let outcome = self.driver.drive(|output| {
            if let Output::Session(event) = output {
                self.events.extend(translate(event).map(Ok));
            }
            None
        });
        self.events.extend(outcome.err().map(Err));
    }

    /// Sends a message to the tracker, if it is there.
    pub fn tell(&mut self, message: impl Into<ToTracker>) {
        self.driver.handle_input(Input::Tell(message.into()));
    }

    /// Sends a message to a neighbour.
    pub fn send(&mut self, link: LinkId, message: &PeerMessage) {
        let is_last = matches!(message, PeerMessage::Drained(_));
        self.unsent.push_back(Output::Link(LinkCommand::send(link, message, is_last)));
    }

    /// Dials a daemon. A `Connected` or a `DialFailed` follows.
    pub fn dial(&mut self, contact: Contact) {
        self.driver.handle_input(Input::Dial(contact));
    }

    /// Ends a link.
    pub fn dismiss(&mut self, link: LinkId, why: DisconnectReason) {
        self.events.retain(|event| {
            !matches!(event, Ok(Event::Message(from, _) | Event::Datagram(from, _) | Event::Disconnected(from)) if *from == link)
        });
        self.driver.handle_input(Input::Dismiss(link, why));
    }

    /// Tells the tracker and every neighbour that this daemon is stopping.
    pub fn leave(&mut self) {
        self.driver.leave();
    }

    /// All bytes put on the wire so far.
    pub fn wire_total(&self) -> u64 {
        self.driver.wire_total()
    }
}

fn translate(event: SessionEvent) -> Option<Event> {
    Some(match event {
        SessionEvent::Joined { .. } => Event::Joined,
        SessionEvent::TrackerLost => Event::TrackerLost,
        SessionEvent::Tracker(message) => Event::Tracker(message),
        SessionEvent::Connected {
            link,
            pass: PeerCertificate { peer, kind, .. },
            round_trip,
            ..
        } => Event::Connected { link, peer, kind, round_trip },
        SessionEvent::Disconnected(link) => Event::Disconnected(link),
        SessionEvent::DialFailed(peer, kind) => Event::DialFailed(peer, kind),
        SessionEvent::Message(link, message) => Event::Message(link, message),
        SessionEvent::Datagram(link, datagram) => Event::Datagram(link, datagram),
        _ => return None,
    })
}
