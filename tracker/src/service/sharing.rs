//! The network task's part in a deployment of several trackers.

use tributary_tracking::{ClusterEvent, TrackerId};
use tributary_transport::ConnectionId;
use tributary_wire::tracker::{FromTracker, Trackers};

use super::Service;
use crate::cluster::RedisBus;

impl Service {
    pub(crate) fn join_cluster(&mut self) -> TrackerId {
        self.tracker.join_cluster(self.epoch * 1000)
    }

    pub(crate) fn set_post(&mut self, bus: RedisBus) {
        // Joining may have brought a revocation, from before anybody was admitted here.
        self.secrets.refresh();
        self.bus = Some(bus);
    }

    pub(super) fn exchange_batches(&mut self) {
        let Some(bus) = &mut self.bus else { return };
        bus.exchange(self.clock.now(), &mut self.tracker);
        if bus.addresses.has_changed().unwrap_or(false) {
            bus.addresses.mark_unchanged();
            let members: Vec<_> = self.by_peer.values().copied().collect();
            members.into_iter().for_each(|member| self.name_trackers(member));
        }
        while let Some(news) = self.tracker.poll_cluster_event() {
            match news {
                ClusterEvent::Replaced(peer) => self.replace(peer),
                ClusterEvent::Knocked(caller, punch_request) => {
                    self.introduce(caller, punch_request)
                }
                _ => {}
            }
        }
    }

    pub(super) fn name_trackers(&mut self, member: ConnectionId) {
        if let Some(bus) = &self.bus {
            let addresses = bus.addresses.borrow().clone();
            self.endpoint.send(member, &FromTracker::from(Trackers { addresses }));
        }
    }

    /// Whether a viewer would be told here that titles do not exist, which other trackers know of.
    /// Without Redis there is no catching up, and any title at all is reason to serve.
    pub(super) fn is_uninformed(&self) -> bool {
        let status = self.tracker.cluster_status(self.clock.now());
        let Some((bus, status)) = self.bus.as_ref().zip(status) else { return false };
        let has_others = bus.addresses.borrow().iter().any(String::is_empty) || status.trackers > 1;
        let has_titles =
            self.tracker.catalogue().paths() > 0 || self.tracker.broadcasts().next().is_some();
        has_others && !status.caught_up && (status.connected || !has_titles)
    }
}
