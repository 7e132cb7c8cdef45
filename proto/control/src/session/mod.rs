//! A node's place in a swarm: its session with the tracker, the dials that it makes, and the
//! neighbours that it admits.

mod admission;
mod dials;
mod outbox;
#[cfg(test)]
mod tests;
mod tracker;
mod trackers;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use tributary_transport::{Address, CloseReason, LinkCommand, LinkEvent, LinkState};
use tributary_tuning::Tuning;
use tributary_wire::nat::{HostCandidates, MAX_OWN_ADDRESSES, Punch};
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::{Contact, FromTracker, ToTracker};
use tributary_wire::{Hash, NodeKind, PeerCertificate, PeerId, Ticket, Time};

use self::admission::Admission;
use self::dials::Dials;
pub(crate) use self::outbox::SessionOutbox;
pub use self::tracker::Refused;
use self::tracker::TrackerSession;
use crate::links::table::LinkTable;
use crate::{DisconnectReason, LinkId};

/// What a node needs in order to join a swarm.
#[derive(Debug, Clone)]
pub struct SessionConfig {
    /// The key that its links prove.
    pub id: PeerId,
    /// Where the tracker is, and the right to join it.
    pub ticket: Ticket,
    /// Where others should dial it, if not where the tracker sees it.
    pub advertised: Vec<SocketAddr>,
    /// The addresses of its interfaces.
    pub own_addresses: Vec<SocketAddr>,
    /// Fixes every choice that it makes. Others must not be able to guess it.
    pub seed: [u8; 32],
    /// The constants of all of the node's parts.
    pub tuning: &'static Tuning,
}

/// What the trackers' names stand for now.
#[derive(Debug, Default)]
pub struct Resolved {
    /// The ticket, if it was read again. Its names are resolved too.
    pub ticket: Option<Ticket>,
    /// Each name's addresses, best first.
    pub addresses: BTreeMap<String, Vec<Address>>,
}

/// Something that has happened in the swarm.
#[derive(Debug)]
#[expect(missing_docs, reason = "the fields' names and types say it all")]
pub enum SessionEvent {
    /// The tracker has admitted the node on a new link, and knows nothing else of it.
    Joined { tracker: String, seen_at: SocketAddr },
    /// The tracker has gone. The node keeps trying to rejoin.
    TrackerLost,
    /// No tracker could be joined, which is said once a minute. `address` is the best one tried.
    Unreachable { tracker: String, reason: CloseReason, address: Option<Address> },
    /// The tracker refuses a node that it has never admitted.
    Refused(Refused),
    /// The tracker says something.
    Tracker(FromTracker),
    /// A neighbour has shown a valid pass.
    Connected { link: LinkId, pass: PeerCertificate, dialler: PeerId, round_trip: Duration },
    /// A link has ended, other than by this node's choice.
    Disconnected(LinkId),
    /// A dial has come to nothing.
    DialFailed(PeerId, NodeKind),
    /// A neighbour says something.
    Message(LinkId, PeerMessage),
    /// A neighbour has sent a datagram.
    Datagram(LinkId, Bytes),
    /// A neighbour has been dropped for sending wrong symbols.
    LiarDropped(PeerId),
}

/// Admitted links are in the node's [`LinkTable`], which must take each event before the next call.
#[derive(Debug)]
pub(crate) struct Session {
    tracker: TrackerSession,
    admission: Admission,
    pub(crate) dials: Dials,
    own_addresses: Vec<SocketAddr>,
}

impl SessionConfig {
    /// A secret for one purpose, which says nothing of the others.
    pub(crate) fn secret(&self, purpose: &str) -> Hash {
        Hash::of(&[purpose.as_bytes(), &self.seed].concat())
    }

    pub(crate) fn seed_for(&self, purpose: &str) -> u64 {
        u64::from_le_bytes(self.secret(purpose).0.as_chunks().0[0])
    }
}

impl Session {
    pub(crate) fn new(now: Time, config: SessionConfig, kind: NodeKind) -> Self {
        Self {
            tracker: TrackerSession::new(now, &config, kind),
            admission: Admission::new(config.id),
            dials: Dials::new(config.secret("punch tokens"), &config.tuning.links),
            own_addresses: config.own_addresses,
        }
    }

    /// The link to the tracker, while that has admitted this node.
    pub(crate) fn tracker_link(&self) -> Option<LinkId> {
        self.tracker.link()
    }

    /// The tracker that was joined last, or else tried first.
    pub(crate) fn tracker_name(&self) -> String {
        self.tracker.name()
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        [self.tracker.deadline(), self.admission.deadline(), self.dials.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn poll(&mut self, now: Time, links: &impl LinkState, out: &mut SessionOutbox) {
        self.tracker.poll(now, links, out);
        self.dials.poll(now, self.tracker.link(), links, out);
        self.admission.poll(now, out);
    }

    pub(crate) fn handle_link(
        &mut self,
        now: Time,
        event: LinkEvent,
        table: &LinkTable,
        out: &mut SessionOutbox,
    ) {
        let credentials = self.tracker.credentials();
        match event {
            LinkEvent::Punched { from, punch } => self.dials.handle_punch(punch.token, from),
            LinkEvent::Connected { link, round_trip, .. } if self.tracker.owns(link) => {
                self.tracker.handle_connected(link, round_trip, out)
            }
            LinkEvent::Connected { link, peer, round_trip } => {
                let dialled = self.dials.handle_connected(link, peer, out);
                // Any other dial has been closed already.
                if dialled.is_some() || link < LinkId::FIRST_DIALLED {
                    let link = (link, peer, round_trip);
                    self.admission.handle_connected(now, link, dialled, credentials, out);
                }
            }
            LinkEvent::Frame { link, frame } if self.tracker.owns(link) => {
                let was_joined = self.tracker.link().is_some();
                if let Some(message) = self.tracker.handle_frame(now, link, &frame, out) {
                    self.handle_tracker(message, table, out);
                } else if !was_joined {
                    self.tell_own_addresses(out);
                }
            }
            LinkEvent::Frame { link, frame } => {
                let admitted =
                    self.admission.handle_frame(now, (link, &frame), credentials, table, out);
                admitted.into_iter().for_each(|peer| _ = self.dials.cancel(peer, out));
            }
            LinkEvent::Closed { link, reason } => {
                self.handle_closed(now, link, Some(reason), table, out)
            }
            LinkEvent::Unroutable { link } => self.handle_closed(now, link, None, table, out),
            LinkEvent::Datagrams { .. } => {}
        }
    }

    pub(crate) fn handle_resolved(&mut self, now: Time, resolved: Resolved) {
        self.tracker.handle_resolved(now, resolved);
    }

    pub(crate) fn set_own_addresses(
        &mut self,
        addresses: Vec<SocketAddr>,
        out: &mut SessionOutbox,
    ) {
        if addresses != self.own_addresses {
            self.own_addresses = addresses;
            out.command(LinkCommand::Migrate);
            self.tell_own_addresses(out);
        }
    }

    /// Sends a message to the tracker, if it is there.
    pub(crate) fn tell(&mut self, message: impl Into<ToTracker>, out: &mut SessionOutbox) {
        self.tracker.tell(&message.into(), out);
    }

    /// A `Connected` or a `DialFailed` follows.
    pub(crate) fn dial(&mut self, now: Time, contact: Contact, out: &mut SessionOutbox) {
        self.dials.start(now, contact, self.tracker.round_trip, out);
    }

    /// Ends a link that the table has forgotten already.
    pub(crate) fn dismiss(
        &mut self,
        now: Time,
        link: LinkId,
        why: DisconnectReason,
        out: &mut SessionOutbox,
    ) {
        self.admission.dismiss(now, link, why, out);
    }

    /// Acts on what concerns reaching and admitting neighbours, and hands on the rest.
    fn handle_tracker(&mut self, message: FromTracker, table: &LinkTable, out: &mut SessionOutbox) {
        match message {
            FromTracker::Knocked(notify) => {
                for to in notify.addresses.into_iter().take(MAX_OWN_ADDRESSES + 1) {
                    out.command(LinkCommand::Punch { to, punch: Punch { token: notify.token } });
                }
            }
            FromTracker::Detour(candidates) => self.dials.handle_candidates(candidates),
            FromTracker::Revoked(revoked) => admission::revoke(revoked, table, out),
            message => out.event(SessionEvent::Tracker(message)),
        }
    }

    /// `reason` is `None` for a dial that could not be started.
    fn handle_closed(
        &mut self,
        now: Time,
        link: LinkId,
        reason: Option<CloseReason>,
        table: &LinkTable,
        out: &mut SessionOutbox,
    ) {
        if self.tracker.owns(link) {
            return self.tracker.handle_closed(now, link, reason, out);
        }
        tracing::debug!(?link, ?reason, "a link or a dial has ended");
        self.dials.handle_closed(now, link, reason.as_ref());
        self.admission.handle_closed(link, table, out);
    }

    fn tell_own_addresses(&mut self, out: &mut SessionOutbox) {
        self.tell(HostCandidates { addresses: self.own_addresses.clone() }, out);
    }
}
