//! Makes and ends the links between simulated hosts.

use std::time::Duration;

use tributary_control::LinkId;
use tributary_wire::{PeerId, Time};

use super::events::{Event, Life};
use super::host::Machine;
use super::{Fault, Simulation};

/// QUIC's handshake and the exchange of passes, in one-way trips.
pub(super) const HANDSHAKE_TRIPS: f64 = 4.0;
/// How long a dial waits for a host that is not there.
const DIAL_PATIENCE_SECONDS: f64 = 5.0;

impl Simulation<'_> {
    pub(super) fn dial(&mut self, host: u32, peer: PeerId) {
        let (Some(&to), now) = (self.addresses.get(&peer), self.now) else { return };
        self.daemon(host).map(|daemon| daemon.dials.insert(to, now));
        let handshake = HANDSHAKE_TRIPS * self.network.route(host, to).delay_seconds;
        self.after(handshake, Event::Connect { from: self.life(host), to });
    }

    pub(super) fn connect(&mut self, life: Life, to: u32) {
        let from = life.host;
        let dialled = self.daemon(from).and_then(|daemon| daemon.dials.remove(&to));
        let is_blocked = [from, to].iter().all(|&host| self.suffers(host, Fault::RouterIsClosed));
        if is_blocked || self.daemon(to).is_none() {
            return self.after(DIAL_PATIENCE_SECONDS, Event::DialFailed { from: life, to });
        }
        let older = [(from, to), (to, from)]
            .map(|(host, other)| self.daemon(host).and_then(|d| d.links.get(&other).copied()));
        // Both dialled at once, and the other's link stands.
        if older[0].is_some_and(|end| Some(self.network.ends[end as usize].since) >= dialled) {
            return;
        }
        older.into_iter().flatten().for_each(|end| self.disconnect(end));
        let first = self.network.connect(self.now, [from, to]);
        let round_trip = Duration::from_secs_f64(2.0 * self.network.route(from, to).delay_seconds);
        for (host, other, end) in [(from, to, first), (to, from, first ^ 1)] {
            let (id, kind) = (self.hosts[other as usize].id, self.hosts[other as usize].kind);
            let Some(daemon) = &mut self.hosts[host as usize].daemon else { continue };
            daemon.links.insert(other, end);
            match &mut daemon.machine {
                Machine::Peer(peer) => {
                    peer.handle_connected(self.now, LinkId(end.into()), id, kind, round_trip)
                }
                Machine::Origin(origin) => {
                    origin.handle_connected(LinkId(end.into()));
                    origin.handle_identified(LinkId(end.into()), id, round_trip);
                }
            }
            self.drive(host);
        }
    }

    pub(super) fn fail_dial(&mut self, host: u32, to: u32) {
        let (id, kind) = (self.hosts[to as usize].id, self.hosts[to as usize].kind);
        if let Some(peer) = self.hosts[host as usize].peer() {
            peer.handle_dial_failed(self.now, id, kind);
        }
        self.drive(host);
    }

    /// Closes an end that its machine has forgotten already.
    pub(super) fn hang_up(&mut self, end: u32) {
        let [own, other] = [end, end ^ 1].map(|end| &self.network.ends[end as usize]);
        let (host, other) = (own.host, other.host);
        if own.is_open {
            self.network.close(self.now, end, Time::ZERO);
            self.daemon(host).map(|daemon| daemon.links.remove(&other));
        }
    }

    /// Closes an end, and tells its machine.
    pub(super) fn disconnect(&mut self, end: u32) {
        let (now, own) = (self.now, &self.network.ends[end as usize]);
        let host = own.host;
        if own.is_open {
            self.hang_up(end);
            if let Some(daemon) = self.daemon(host) {
                daemon.machine.handle_disconnected(now, LinkId(end.into()));
            }
            self.drive(host);
        }
    }
}
