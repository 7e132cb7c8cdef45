//! A daemon's part in trees, whether they carry a broadcast, a push or a premiere. Peers and the
//! origin hand it the same events.

mod links;

use std::time::Duration;

use bytes::Bytes;
use tributary_wire::{
    Head, Kind, PeerId, Rate, Time, TreeHeader, peer::PeerMessage, pricing::IspId,
    tracker::FromTracker,
};

pub(crate) use self::links::{Reach, TreeLinks, control_period};
use crate::{
    BlockRef, LinkId, Outlet, Parcel,
    live::Live,
    push::{Craving, Follower},
};

#[derive(Debug)]
pub(crate) struct Trees {
    pub(crate) live: Live,
    /// Follows the origins that lead pushes and premieres.
    pub(crate) follower: Follower,
}

impl Trees {
    pub(crate) fn new(me: PeerId, kind: Kind, relay_worth: Rate) -> Self {
        Self { live: Live::new(me, kind, relay_worth), follower: Follower::new(me, kind) }
    }

    pub(crate) fn handle_connected(
        &mut self,
        reach: &mut Reach,
        link: LinkId,
        peer: PeerId,
        round_trip: Duration,
    ) {
        reach.links.handle_connected(link, peer, round_trip.as_secs_f64());
        self.live.handle_connected(reach.now, peer);
        self.follower.look_soon(reach.now);
    }

    pub(crate) fn handle_tracker(&mut self, reach: &mut Reach, message: FromTracker) {
        match message {
            FromTracker::Airing(airing) => self.live.handle_airing(reach, airing),
            FromTracker::Lineup(lineup) => self.live.handle_lineup(reach, lineup),
            FromTracker::Lead(lead) => self.follower.handle_lead(reach.now, lead),
            _ => {}
        }
    }

    pub(crate) fn handle_message(&mut self, reach: &mut Reach, link: LinkId, message: PeerMessage) {
        match message {
            PeerMessage::Route(_) | PeerMessage::Tide(_) | PeerMessage::Pour(_) => {
                self.follower.handle_message(reach, link, message)
            }
            _ => self.live.handle_message(reach, link, message),
        }
    }

    /// Acknowledges a symbol and forwards it. Returns its block, if it is a title's and has come
    /// the way that its plan says.
    pub(crate) fn handle_parcel(
        &mut self,
        reach: &mut Reach,
        link: LinkId,
        (mut header, stamp): (TreeHeader, u32),
        symbol: &Bytes,
    ) -> Option<BlockRef> {
        reach.acknowledge(link, &mut header, stamp);
        if self.live.handle_symbol(reach, link, header, symbol) {
            return None;
        }
        self.follower.handle_symbol(reach, link, stamp, &Parcel { header, symbol: symbol.clone() })
    }

    /// `craving` says what this daemon still needs of a title, to play it or else to download it.
    pub(crate) fn poll(
        &mut self,
        reach: &mut Reach,
        isp: Option<IspId>,
        craving: impl Fn(&Head, bool) -> Craving,
        outlet: &mut impl Outlet,
    ) {
        self.live.poll(reach);
        self.follower.poll(reach, isp, craving, outlet);
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.live.deadline().into_iter().chain(self.follower.deadline()).min()
    }
}
