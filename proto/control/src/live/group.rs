//! One group of an audience, as each of those in it knows it.

use tributary_wire::{
    Kind, PeerId,
    live::{Lineup, VIEWER_SEATS},
    tracker::Contact,
};

use crate::{LinkId, trees::TreeLinks};

/// What a symbol's tree number tells its receiver.
pub(super) mod tree {
    /// It has come over a tree, and ends here.
    pub(in crate::live) const LEAF: u8 = 0;
    /// Forward it to the group's other viewers.
    pub(in crate::live) const RELAY: u8 = 1;
    /// It answers a request, and was made from a whole generation.
    pub(in crate::live) const REPAIR: u8 = 2;
}

#[derive(Debug)]
pub(super) struct Group {
    pub(super) lineup: Lineup,
}

impl Group {
    /// `None` if the tracker's word is out of bounds.
    pub(super) fn new(lineup: Lineup) -> Option<Self> {
        let fits = lineup.seats.len() <= 32 && lineup.seats.iter().all(|seat| seat.0 < 32);
        fits.then_some(Self { lineup })
    }

    pub(super) fn id(&self) -> u32 {
        self.lineup.group
    }

    pub(super) fn head(&self) -> PeerId {
        self.lineup.head.peer
    }

    pub(super) fn seats(&self) -> impl Iterator<Item = (u8, &Contact)> {
        self.lineup.seats.iter().map(|(seat, contact)| (*seat, contact))
    }

    pub(super) fn seat_of(&self, peer: PeerId) -> Option<u8> {
        self.seats().find(|(_, contact)| contact.peer == peer).map(|(seat, _)| seat)
    }

    pub(super) fn includes(&self, peer: PeerId) -> bool {
        peer == self.head() || self.seat_of(peer).is_some()
    }

    pub(super) fn is_origin(&self, seat: u8) -> bool {
        self.seats().any(|(other, contact)| other == seat && contact.kind == Kind::Origin)
    }

    /// The viewers to which there is a link.
    pub(super) fn viewers<'a>(
        &'a self,
        links: &'a TreeLinks,
    ) -> impl Iterator<Item = (u8, LinkId)> + 'a {
        let viewers = self.seats().filter(|&(seat, _)| watches(seat));
        viewers.filter_map(|(seat, contact)| Some((seat, links.link(contact.peer)?)))
    }
}

pub(super) fn watches(seat: u8) -> bool {
    seat < VIEWER_SEATS
}

pub(super) fn bit(seat: u8) -> u32 {
    1 << seat
}
