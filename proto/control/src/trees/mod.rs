//! A daemon's part in trees, whether they carry a broadcast, a push or a premiere. Peers and the
//! origin hand it the same events.

mod context;

use bytes::Bytes;
use tributary_tuning::Tuning;
use tributary_wire::peer::PeerMessage;
use tributary_wire::pricing::IspId;
use tributary_wire::tracker::FromTracker;
use tributary_wire::{NodeKind, PeerId, Rate, Time, TitleInfo, TreeHeader};

pub(crate) use self::context::{TreeContext, control_period};
use crate::links::table::LinkTable;
use crate::live::Live;
use crate::push::{PushReceiver, WantedRanges};
use crate::{BlockRef, DatagramSink, LinkId, TreePacket};

#[derive(Debug)]
pub(crate) struct Trees {
    pub(crate) live: Live,
    /// Follows the origins that coordinate pushes and premieres.
    pub(crate) push_receiver: PushReceiver,
}

impl Trees {
    pub(crate) fn new(
        me: PeerId,
        kind: NodeKind,
        relay_worth: Rate,
        tuning: &'static Tuning,
    ) -> Self {
        Self {
            live: Live::new(me, kind, relay_worth, &tuning.live),
            push_receiver: PushReceiver::new(me, kind, tuning),
        }
    }

    pub(crate) fn handle_connected(&mut self, now: Time, peer: PeerId) {
        self.live.handle_connected(now, peer);
        self.push_receiver.look_soon(now);
    }

    pub(crate) fn handle_tracker(&mut self, cx: &mut TreeContext, message: FromTracker) {
        match message {
            FromTracker::Airing(stream_status) => self.live.handle_stream_status(cx, stream_status),
            FromTracker::Lineup(assignment) => self.live.handle_assignment(cx, assignment),
            FromTracker::Lead(coordinator) => {
                self.push_receiver.handle_coordinator(cx.now, coordinator)
            }
            _ => {}
        }
    }

    pub(crate) fn handle_message(
        &mut self,
        cx: &mut TreeContext,
        link: LinkId,
        message: PeerMessage,
    ) {
        match message {
            PeerMessage::Route(_) | PeerMessage::Tide(_) | PeerMessage::Pour(_) => {
                self.push_receiver.handle_message(cx, link, message)
            }
            _ => self.live.handle_message(cx, link, message),
        }
    }

    /// Acknowledges a symbol and forwards it. Returns its block, if it is a title's and has come
    /// the way that its plan says.
    pub(crate) fn handle_tree_packet(
        &mut self,
        cx: &mut TreeContext,
        link: LinkId,
        (mut header, stamp): (TreeHeader, u32),
        symbol: &Bytes,
    ) -> Option<BlockRef> {
        cx.acknowledge(link, &mut header, stamp);
        if self.live.handle_symbol(cx, link, header, symbol) {
            return None;
        }
        self.push_receiver.handle_symbol(
            cx,
            link,
            stamp,
            &TreePacket { header, symbol: symbol.clone() },
        )
    }

    /// `wanted_ranges` says what this daemon still needs of a title, to play it or else to download it.
    pub(crate) fn poll(
        &mut self,
        cx: &mut TreeContext,
        isp: Option<IspId>,
        wanted_ranges: impl Fn(&LinkTable, &TitleInfo, bool) -> WantedRanges,
        sink: &mut impl DatagramSink,
    ) {
        self.live.poll(cx);
        self.push_receiver.poll(cx, isp, wanted_ranges, sink);
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.live.deadline().into_iter().chain(self.push_receiver.deadline()).min()
    }
}
