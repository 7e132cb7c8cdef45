//! A tracker's links: it admits daemons, signs and renews their passes, turns out those whose
//! tickets are revoked, and introduces those that cannot reach each other.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use tracing::{debug, trace};
use tributary_transport::{CloseCode, LinkEvent, LinkId, LinkState};
use tributary_wire::nat::{MAX_OWN_ADDRESSES, PeerCandidates, PunchNotify, PunchRequest};
use tributary_wire::tracker::{Contact, FromTracker, Join, Revoked, ToTracker, Welcome};
use tributary_wire::{
    Frame, Identity, Message, NodeKind, PeerCertificate, PeerId, Role, Signed, Time, TokenBucket,
};

use crate::location::Location;
use crate::{ClusterEvent, PunchRequester, Tracker, Violation};

/// A link that shows no ticket within this is closed.
const JOIN_PATIENCE_SECONDS: f64 = 5.0;
/// Passes are renewed early, so that most of their time is always left.
const RENEWAL_SECONDS: f64 = 600.0;
/// What a viewer's ticket may send, each second and at once: twice what `peerd` allows itself.
const MESSAGES: (f64, f64) = (2000.0, 20_000.0);
/// The same for punch requests, each of which has another daemon send packets. More are ignored.
const PUNCH_REQUESTS: (f64, f64) = (50.0, 500.0);
const MAX_ADVERTISED: usize = 4;

/// What the holder of the tickets' secrets says of a [`Join`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TicketVerdict {
    /// Its secret proves its role.
    Genuine,
    /// It does not.
    Unknown,
    /// It does, but the daemon is better off with another tracker for now.
    TooEarly,
}

/// Something for a tracker's driver to do or to know.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly all are messages")]
pub enum MembershipOutput {
    /// Send a message to a member, over [`Membership::link`] if it has one.
    Send(PeerId, FromTracker),
    /// End a link.
    Close(LinkId, CloseCode, &'static str),
    /// A daemon at this address has been turned away, for this reason.
    Refused(SocketAddr, &'static str),
    /// A member has joined, or is now to be dialled elsewhere.
    Located(PeerId, NodeKind, SocketAddr),
    /// A member has gone.
    Left(PeerId),
}

/// A [`Tracker`] behind its links.
#[derive(Debug)]
pub struct Membership {
    /// Answers those who have been admitted.
    pub tracker: Tracker,
    identity: Identity,
    /// Unix seconds when the time was zero. A wall clock that jumps later expires no passes.
    epoch: u64,
    /// At most one for each role.
    revoked: Vec<Revoked>,
    callers: BTreeMap<LinkId, Caller>,
    by_peer: BTreeMap<PeerId, LinkId>,
    out: VecDeque<MembershipOutput>,
}

#[derive(Debug)]
struct Caller {
    peer: PeerId,
    location: Location,
    /// Whether it named the addresses to be dialled at.
    advertises: bool,
    messages: TokenBucket,
    punch_requests: TokenBucket,
    pass: Option<PeerCertificate>,
    /// When to renew its pass, or to give up on it if it has none.
    due: Time,
}

impl Membership {
    /// For this long after the tracker is lost, peers can still meet each other and the origin.
    pub const PASS_SECONDS: u64 = 3600;

    /// One with no links. `epoch` is the Unix time at which the time was zero.
    pub fn new(tracker: Tracker, identity: Identity, epoch: u64) -> Self {
        let (revoked, callers, by_peer, out) = Default::default();
        Self { tracker, identity, epoch, revoked, callers, by_peer, out }
    }

    /// The time on the clock that passes are judged by.
    pub fn unix_seconds(&self, now: Time) -> u64 {
        self.epoch + now.0 / 1_000_000
    }

    /// A member's link.
    pub fn link(&self, peer: PeerId) -> Option<LinkId> {
        self.by_peer.get(&peer).copied()
    }

    /// Those who have joined this tracker.
    pub fn members(&self) -> impl Iterator<Item = PeerId> {
        self.by_peer.keys().copied()
    }

    /// Takes an event, and shows `observe` each message that a member sends the tracker. Returns a
    /// request to join, whose ticket the driver judges for [`admit`](Self::admit).
    pub fn handle_link(
        &mut self,
        now: Time,
        event: LinkEvent,
        links: &impl LinkState,
        observe: impl FnOnce(&PeerCertificate, &ToTracker),
    ) -> Option<(LinkId, Join)> {
        match event {
            LinkEvent::Connected { link, peer, .. } => {
                let caller = Caller {
                    peer,
                    location: Location { seen: links.remote_address(link)?, own: Vec::new() },
                    advertises: false,
                    messages: TokenBucket::FULL,
                    punch_requests: TokenBucket::FULL,
                    pass: None,
                    due: now.plus_seconds(JOIN_PATIENCE_SECONDS),
                };
                self.callers.insert(link, caller);
            }
            LinkEvent::Frame { link, frame } => {
                match self.hear(now, link, &frame, links, observe) {
                    Ok(join) => return Some((link, join?)),
                    Err((code, words)) => self.refuse(now, link, code, words),
                }
            }
            LinkEvent::Closed { link, reason } => {
                debug!("link {} ended: {reason}", link.0);
                self.forget(now, link);
            }
            _ => {}
        }
        None
    }

    /// Answers a request to join. Returns the new member.
    pub fn admit(
        &mut self,
        now: Time,
        link: LinkId,
        join: Join,
        verdict: TicketVerdict,
    ) -> Option<PeerId> {
        let Join { role, kind, advertised: mut addresses, .. } = join;
        let refusal = match verdict {
            TicketVerdict::Unknown => Some(
                "it did not issue it, or has replaced it; take a new one from its tickets folder",
            ),
            _ => (!role.admits(kind)).then_some("the ticket is for another role"),
        };
        if let Some(words) = refusal {
            self.refuse(now, link, CloseCode::NotAdmitted, words);
            return None;
        }
        if verdict == TicketVerdict::TooEarly {
            self.close(now, link, CloseCode::Full, "it has yet to hear from the other trackers");
            return None;
        }
        let peer = self.callers.get(&link)?.peer;
        self.replace(now, peer);
        let caller = self.callers.get_mut(&link)?;
        addresses.truncate(MAX_ADVERTISED);
        caller.advertises = !addresses.is_empty();
        addresses.extend((!caller.advertises).then_some(caller.location.seen));
        trace!(?peer, ?kind, ?addresses, "admitted");
        let pass = self.issue(now, link, PeerCertificate { peer, role, kind, expires: 0 })?;
        self.out.extend(self.revoked.iter().map(|&it| MembershipOutput::Send(peer, it.into())));
        self.out.push_back(MembershipOutput::Located(peer, kind, addresses[0]));
        self.by_peer.insert(peer, link);
        self.tracker.handle_joined(now, Contact { peer, kind, addresses }, pass);
        Some(peer)
    }

    /// Takes up revocations from before anybody was admitted here.
    pub fn set_revoked(&mut self, revoked: Vec<Revoked>) {
        self.revoked = revoked;
    }

    /// Turns out whoever joined with a role's ticket, and tells everybody else. It voids the passes
    /// issued so far, and any others that expire by `at_least`.
    pub fn revoke(&mut self, now: Time, role: Role, at_least: u64) {
        let revoked = Revoked { role, through: self.expiry(now, role).max(at_least) };
        self.revoked.retain(|older| older.role != role);
        self.revoked.push(revoked);
        for (peer, link) in self.by_peer.clone() {
            if self.callers.get(&link).and_then(|it| it.pass).is_some_and(|pass| pass.role == role)
            {
                self.refuse(now, link, CloseCode::NotAdmitted, "its ticket is revoked");
            } else {
                self.out.push_back(MembershipOutput::Send(peer, revoked.into()));
            }
        }
        if role == Role::Publisher {
            self.tracker.drop_orphans();
        }
    }

    /// Acts on what the other trackers have said of this one's members.
    pub fn follow_cluster(&mut self, now: Time, links: &impl LinkState) {
        while let Some(event) = self.tracker.poll_cluster_event() {
            match event {
                ClusterEvent::Replaced(peer) => self.replace(now, peer),
                ClusterEvent::Knocked(dialler, request) => self.introduce(dialler, request, links),
            }
        }
    }

    /// Renews passes, and closes the links that have shown no ticket. It is due every few seconds.
    pub fn sweep(&mut self, now: Time) {
        let due = self.callers.iter().filter(|(_, caller)| caller.due <= now);
        for (link, pass) in due.map(|(&link, caller)| (link, caller.pass)).collect::<Vec<_>>() {
            match pass {
                Some(pass) => drop(self.issue(now, link, pass)),
                None => self.refuse(now, link, CloseCode::NotAdmitted, "no ticket was shown"),
            }
        }
    }

    /// The next output.
    pub fn poll_output(&mut self) -> Option<MembershipOutput> {
        let answer = || self.tracker.poll_message().map(|(to, it)| MembershipOutput::Send(to, it));
        self.out.pop_front().or_else(answer)
    }

    fn hear(
        &mut self,
        now: Time,
        link: LinkId,
        frame: &Frame,
        links: &impl LinkState,
        observe: impl FnOnce(&PeerCertificate, &ToTracker),
    ) -> Result<Option<Join>, (CloseCode, &'static str)> {
        self.follow(link, links);
        let Some(caller) = self.callers.get_mut(&link) else { return Ok(None) };
        let is_viewer = caller.pass.is_some_and(|pass| pass.role == Role::Viewer);
        if is_viewer && !caller.messages.try_take(now, MESSAGES) {
            return Err((CloseCode::Violation, "a viewer may send 2,000 messages a second"));
        }
        match (ToTracker::read(frame), caller.pass) {
            (Err(_), _) => return Err((CloseCode::Violation, "a message is malformed")),
            (Ok(Some(ToTracker::Join(join))), None) => return Ok(Some(join)),
            (Ok(_), None) => return Err((CloseCode::NotAdmitted, "a ticket must come first")),
            (Ok(Some(ToTracker::Whereabouts(own))), _) => {
                caller.location.own = own.addresses.into_iter().take(MAX_OWN_ADDRESSES).collect();
            }
            (Ok(Some(ToTracker::Knock(request))), _) => {
                if caller.punch_requests.try_take(now, PUNCH_REQUESTS) {
                    let Location { seen, own } = caller.location.clone();
                    let dialler = PunchRequester { peer: caller.peer, seen, own };
                    match self.link(request.peer) {
                        Some(_) => self.introduce(dialler, request, links),
                        None => self.tracker.pass_punch_request(dialler, request),
                    }
                }
            }
            (Ok(Some(message)), Some(pass)) => {
                observe(&pass, &message);
                let outcome = self.tracker.handle_message(now, pass.peer, message);
                outcome.map_err(|Violation(words)| (CloseCode::Violation, words))?;
            }
            (Ok(None), _) => {}
        }
        Ok(None)
    }

    /// Tells a dialler and the daemon that it cannot reach where to find each other. One that
    /// advertises an address is to be reached there and nowhere else.
    fn introduce(
        &mut self,
        dialler: PunchRequester,
        request: PunchRequest,
        links: &impl LinkState,
    ) {
        let (PunchRequest { peer, token }, Some(link)) = (&request, self.link(request.peer)) else {
            return;
        };
        self.follow(link, links);
        let Some(to) = self.callers.get(&link).filter(|caller| !caller.advertises) else { return };
        let (from, to, token) =
            (Location { seen: dialler.seen, own: dialler.own }, &to.location, *token);
        let notify = PunchNotify { token, addresses: from.addresses_for(to) };
        self.out.push_back(MembershipOutput::Send(*peer, notify.into()));
        let candidates = PeerCandidates { token, addresses: to.addresses_for(&from) };
        self.tracker.answer_punch_request(dialler.peer, candidates);
    }

    /// Notices if a caller's packets have come to arrive from another address.
    fn follow(&mut self, link: LinkId, links: &impl LinkState) {
        if let Some(caller) = self.callers.get_mut(&link)
            && let Some(seen) = links.remote_address(link)
            && std::mem::replace(&mut caller.location.seen, seen) != seen
            && let Some(pass) = caller.pass.filter(|_| !caller.advertises)
        {
            self.out.push_back(MembershipOutput::Located(pass.peer, pass.kind, seen));
            self.tracker.handle_moved(pass.peer, seen);
        }
    }

    /// When a pass that is issued now expires: in any case after those that are void.
    fn expiry(&self, now: Time, role: Role) -> u64 {
        let void = self.revoked.iter().filter(|revoked| revoked.role == role);
        void.map(|it| it.through + 1).fold(self.unix_seconds(now) + Self::PASS_SECONDS, u64::max)
    }

    /// Sends a caller a fresh copy of its pass.
    fn issue(
        &mut self,
        now: Time,
        link: LinkId,
        pass: PeerCertificate,
    ) -> Option<Signed<PeerCertificate>> {
        let signed =
            self.identity.sign(PeerCertificate { expires: self.expiry(now, pass.role), ..pass });
        let (unix_seconds, caller) = (self.unix_seconds(now), self.callers.get_mut(&link)?);
        (caller.pass, caller.due) = (Some(pass), now.plus_seconds(RENEWAL_SECONDS));
        let welcome =
            Welcome { pass: signed.clone(), now: unix_seconds, seen_at: caller.location.seen };
        self.out.push_back(MembershipOutput::Send(pass.peer, welcome.into()));
        Some(signed)
    }

    /// Ends the session of a daemon that has begun another.
    fn replace(&mut self, now: Time, peer: PeerId) {
        if let Some(old) = self.link(peer) {
            let words = "another daemon has joined with this identity; give each its own --data";
            self.close(now, old, CloseCode::Duplicate, words);
        }
    }

    fn refuse(&mut self, now: Time, link: LinkId, code: CloseCode, words: &'static str) {
        let refused =
            self.callers.get(&link).map(|it| MembershipOutput::Refused(it.location.seen, words));
        self.out.extend(refused);
        self.close(now, link, code, words);
    }

    fn close(&mut self, now: Time, link: LinkId, code: CloseCode, words: &'static str) {
        self.out.push_back(MembershipOutput::Close(link, code, words));
        self.forget(now, link);
    }

    fn forget(&mut self, now: Time, link: LinkId) {
        if let Some(pass) = self.callers.remove(&link).and_then(|caller| caller.pass) {
            self.by_peer.remove(&pass.peer);
            self.out.push_back(MembershipOutput::Left(pass.peer));
            self.tracker.handle_left(now, pass.peer);
        }
    }
}
