//! The links that trees run over. Unlike the mesh's, they are to whomever a plan names.

use std::collections::BTreeMap;

use bytes::Bytes;
use tributary_wire::{PeerId, Rate, Time, TreeHeader, tracker::Contact};

use crate::{
    Action, LinkId, TreePacket,
    action::Outbox,
    uplink::{FeedbackSender, Priority, Uploader},
};

/// The bit of a header's tree number by which its sender asks for receipts.
const WANTS_FEEDBACK: u8 = 0x80;
/// The pause after a failed dial doubles from the first to the last.
const FIRST_RETRY_SECONDS: f64 = 0.25;
const LAST_RETRY_SECONDS: f64 = 16.0;
/// A dial that the driver has not answered for is forgotten after this.
const DIAL_SECONDS: f64 = 20.0;
/// A peer that no plan has named for this long is an ordinary neighbour again.
const PIN_SECONDS: f64 = 3.0;
/// A small control packet and its acknowledgement.
const CONTROL_BYTES: f64 = 140.0;
/// The share of an uplink that each kind of regular message may take.
const CONTROL_SHARE: f64 = 0.025;

#[derive(Debug, Default)]
pub(crate) struct TreeLinks {
    by_peer: BTreeMap<PeerId, LinkId>,
    links: BTreeMap<LinkId, Link>,
    pins: BTreeMap<PeerId, Pin>,
}

#[derive(Debug)]
struct Link {
    peer: PeerId,
    round_trip: f64,
    feedback: FeedbackSender,
}

#[derive(Debug)]
struct Pin {
    named: Time,
    next_dial: Time,
    failures: u32,
}

/// What a machine that uses trees acts through, at one moment.
pub(crate) struct TreeContext<'a> {
    pub(crate) now: Time,
    pub(crate) links: &'a mut TreeLinks,
    pub(crate) uploader: &'a mut Uploader,
    pub(crate) out: &'a mut Outbox,
}

impl TreeLinks {
    pub(crate) fn handle_connected(&mut self, link: LinkId, peer: PeerId, round_trip: f64) {
        self.by_peer.insert(peer, link);
        self.links.insert(link, Link { peer, round_trip, feedback: FeedbackSender::default() });
    }

    pub(crate) fn handle_disconnected(&mut self, now: Time, link: LinkId) {
        if let Some(Link { peer, .. }) = self.links.remove(&link)
            && self.by_peer.get(&peer) == Some(&link)
        {
            self.by_peer.remove(&peer);
            self.handle_dial_failed(now, peer);
        }
    }

    pub(crate) fn handle_dial_failed(&mut self, now: Time, peer: PeerId) {
        if let Some(pin) = self.pins.get_mut(&peer) {
            let pause = FIRST_RETRY_SECONDS * f64::from(1 << pin.failures.min(8));
            pin.next_dial = now.plus_seconds(pause.min(LAST_RETRY_SECONDS));
            pin.failures += 1;
        }
    }

    pub(crate) fn link(&self, peer: PeerId) -> Option<LinkId> {
        self.by_peer.get(&peer).copied()
    }

    pub(crate) fn peer(&self, link: LinkId) -> Option<PeerId> {
        self.links.get(&link).map(|link| link.peer)
    }

    pub(crate) fn round_trip(&self, link: LinkId) -> f64 {
        self.links.get(&link).map_or(0.0, |link| link.round_trip)
    }

    /// Whether a plan needs the link to `peer`, which then takes no neighbour's place.
    pub(crate) fn is_pinned(&self, now: Time, peer: PeerId) -> bool {
        self.pins.get(&peer).is_some_and(|pin| now.seconds_since(pin.named) < PIN_SECONDS)
    }

    /// Lets old pins go, and spaces receipts out so that they take little of `uplink`.
    pub(crate) fn tend(&mut self, now: Time, uplink: Option<Rate>) {
        self.pins.retain(|_, pin| now.seconds_since(pin.named) < PIN_SECONDS);
        let period = control_period(self.pins.len(), uplink);
        self.links.values_mut().for_each(|link| link.feedback.set_period(period));
    }
}

impl TreeContext<'_> {
    /// Keeps the link to a peer for the next few seconds. With `dials`, makes it if need be.
    pub(crate) fn pin(&mut self, contact: &Contact, dials: bool) -> Option<LinkId> {
        let (now, link) = (self.now, self.links.link(contact.peer));
        let fresh = Pin { named: now, next_dial: now, failures: 0 };
        let pin = self.links.pins.entry(contact.peer).or_insert(fresh);
        pin.named = now;
        if link.is_none() && dials && now >= pin.next_dial {
            pin.next_dial = now.plus_seconds(DIAL_SECONDS);
            self.out.push(Action::Dial(contact.clone()));
        }
        link
    }

    /// Queues a symbol for a neighbour.
    pub(crate) fn send(
        &mut self,
        priority: Priority,
        link: LinkId,
        mut header: TreeHeader,
        symbol: &Bytes,
    ) {
        header.tree |= WANTS_FEEDBACK * u8::from(self.uploader.wants_receipts());
        self.uploader.relay(
            self.now,
            priority,
            link,
            TreePacket { header, symbol: symbol.clone() },
        );
    }

    /// Answers a symbol with a receipt if one is due, and leaves the bare tree number in its header.
    pub(crate) fn acknowledge(&mut self, link: LinkId, header: &mut TreeHeader, stamp: u32) {
        if header.tree & WANTS_FEEDBACK != 0
            && let Some(from) = self.links.links.get_mut(&link)
            && let Some(feedback) = from.feedback.note(self.now, stamp, 1)
        {
            self.out.send(link, feedback);
        }
        header.tree &= !WANTS_FEEDBACK;
    }
}

/// How often a message can go to each of `links` without weighing on `uplink`.
pub(crate) fn control_period(links: usize, uplink: Option<Rate>) -> f64 {
    let bytes_per_second = uplink.map_or(f64::INFINITY, |rate| rate.bytes_in(CONTROL_SHARE));
    (links as f64 * CONTROL_BYTES / bytes_per_second.max(1.0)).clamp(0.1, 0.4)
}
