//! The simulated tracker's driver, and the daemons' connections to it.

use std::net::{Ipv4Addr, SocketAddr};

use tributary_tracking::Tracker;
use tributary_wire::tracker::{Contact, FromTracker, Indexed, Publish, ToTracker};
use tributary_wire::{NodeKind, PeerCertificate, Role};

use super::events::{Event, Life};
use super::host::Machine;
use super::links::HANDSHAKE_TRIPS;
use super::{SILENCE_SECONDS, Simulation};

/// How often a daemon tries a tracker that is not there.
const REJOIN_SECONDS: f64 = 1.0;

impl Simulation<'_> {
    pub(super) fn seek_tracker(&mut self, life: Life, wait_seconds: f64) {
        let handshake = HANDSHAKE_TRIPS * self.network.tracker_delay(life.host);
        self.after(wait_seconds + handshake, Event::Join(life));
    }

    pub(super) fn kill_tracker(&mut self) {
        self.tracker = None;
        for host in 0..=self.origin() {
            if self.daemon(host).is_some_and(|daemon| std::mem::take(&mut daemon.has_joined)) {
                self.seek_tracker(self.life(host), SILENCE_SECONDS);
            }
        }
    }

    pub(super) fn join(&mut self, life: Life) {
        let Some(tracker) = &mut self.tracker else {
            return self.seek_tracker(life, REJOIN_SECONDS);
        };
        let host = &mut self.hosts[life.host as usize];
        let (peer, kind) = (host.id, host.kind);
        let broadcasts =
            self.plan.peers.get(life.host as usize).is_some_and(|it| it.live.broadcasts());
        let role =
            if kind == NodeKind::Origin || broadcasts { Role::Publisher } else { Role::Viewer };
        let pass =
            self.tracker_identity.sign(PeerCertificate { peer, role, kind, expires: u64::MAX });
        // Hosts are found by key, so the address only has to take up its room in a message.
        let addresses = vec![SocketAddr::from((Ipv4Addr::from_bits(life.host), u16::MAX))];
        tracker.handle_joined(self.now, Contact { peer, kind, addresses }, pass);
        self.network.shake_hands(self.now, life.host);
        host.daemon.iter_mut().for_each(|daemon| daemon.has_joined = true);
        if let Some(peer) = host.peer() {
            peer.handle_joined(self.now);
            self.look_up(life.host);
            self.drive(life.host);
        } else {
            host.daemon
                .iter_mut()
                .filter_map(|it| it.machine.origin())
                .for_each(|it| it.handle_joined(self.now));
            let listings = self.library.iter().map(|v| host.identity.sign(v.listing.clone()));
            let publish = Publish { listings: listings.collect() };
            self.answer(life, publish.into());
            self.answer(life, Indexed.into());
        }
        self.send_answers();
    }

    pub(super) fn leave(&mut self, life: Life) {
        let is_latest = self.life(life.host) == life;
        if let Some(tracker) = self.tracker.as_mut().filter(|_| is_latest) {
            tracker.handle_left(self.now, self.hosts[life.host as usize].id);
        }
    }

    pub(super) fn tell(&mut self, host: u32, message: ToTracker) {
        if self.daemon(host).is_some_and(|daemon| daemon.has_joined) {
            let arrives = self.network.tell_tracker(self.now, host, &message);
            self.network.events.add(arrives, Event::ToTracker(self.life(host), Box::new(message)));
        }
    }

    pub(super) fn start_tracker(&mut self) {
        self.tracker
            .insert(Tracker::new(self.network.rng.u64(..)))
            .set_locality(self.plan.locality);
        self.apply_goals();
        self.join_portal();
    }

    pub(super) fn wake_tracker(&mut self) {
        let next = self.tracker.as_mut().map(|tracker| {
            tracker.poll(self.now);
            tracker.deadline()
        });
        self.network
            .events
            .add(next.unwrap_or(self.now.plus_seconds(REJOIN_SECONDS)), Event::TrackerWakes);
        self.send_answers();
    }

    pub(super) fn answer(&mut self, life: Life, message: ToTracker) {
        if let Some(tracker) = &mut self.tracker {
            tracker.handle_message(self.now, self.hosts[life.host as usize].id, message).ok();
        }
        self.send_answers();
    }

    fn send_answers(&mut self) {
        while let Some((to, message)) = self.tracker.as_mut().and_then(Tracker::poll_message) {
            match self.addresses.get(&to) {
                Some(&host) => self.after(
                    self.network.tracker_delay(host),
                    Event::FromTracker(self.life(host), Box::new(message)),
                ),
                None => self.portal_hears(message),
            }
        }
    }

    pub(super) fn hear(&mut self, life: Life, answer: FromTracker) {
        let now = self.now;
        if let FromTracker::Lineup(assignment) = &answer {
            self.note_assignment(assignment);
        }
        match (answer, self.daemon(life.host).map(|daemon| &mut daemon.machine)) {
            (FromTracker::Found(found), _) => self.open_reader(life.host, &found),
            (other, Some(Machine::Peer(peer))) => peer.handle_tracker(now, other),
            (other, Some(Machine::Origin(origin))) => origin.handle_tracker(now, other),
            (_, None) => {}
        }
        self.drive(life.host);
    }
}
