//! Tells a dialler and the daemon that it cannot reach where to find each other.

use tributary_tracking::PunchRequester;
use tributary_transport::ConnectionId;
use tributary_wire::{
    nat::{PeerCandidates, PunchNotify, PunchRequest},
    tracker::FromTracker,
};

use super::Service;
use crate::location::Location;

impl Service {
    pub(super) fn handle_punch_request(
        &mut self,
        dialler: ConnectionId,
        punch_request: PunchRequest,
    ) {
        let Some(caller) = self.callers.get(&dialler) else { return };
        let Location { seen, own } = caller.location.clone();
        let caller = PunchRequester { peer: caller.peer, seen, own };
        if self.by_peer.contains_key(&punch_request.peer) {
            self.introduce(caller, punch_request);
        } else {
            self.tracker.pass_punch_request(caller, punch_request);
        }
    }

    /// A daemon that advertises an address is to be reached there and nowhere else.
    pub(super) fn introduce(
        &mut self,
        dialler: PunchRequester,
        PunchRequest { peer, token }: PunchRequest,
    ) {
        let Some(&dialled) = self.by_peer.get(&peer) else { return };
        self.follow(dialled);
        let Some(to) = self.callers.get(&dialled).filter(|caller| !caller.advertises) else {
            return;
        };
        let (from, to) = (Location { seen: dialler.seen, own: dialler.own }, &to.location);
        let knocked = PunchNotify { token, addresses: from.addresses_for(to) };
        self.endpoint.send(dialled, &FromTracker::from(knocked));
        self.tracker.answer_punch_request(
            dialler.peer,
            PeerCandidates { token, addresses: to.addresses_for(&from) },
        );
    }
}
