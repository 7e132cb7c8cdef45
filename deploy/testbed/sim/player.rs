//! Simulated players, which look a title up and then read as fast as they are fed.

use tributary_control::{BlockRef, Read, ReadMode, ReaderId};
use tributary_wire::peer::HaveRange;
use tributary_wire::tracker::{Found, Lookup};

use super::Simulation;
use super::events::Event;
use crate::record::{RETRY_SECONDS, Viewing};

impl Simulation<'_> {
    pub(super) fn watch(&mut self, peer: usize, title: usize, position: f64) {
        let (host, number) = (peer as u32, self.viewings.len());
        self.close_player(host);
        let viewing =
            Viewing::open(self.seconds(), peer, title, &self.plan.titles[title], position);
        self.viewings.push(viewing);
        self.daemon(host).into_iter().for_each(|daemon| daemon.player = Some((number, false)));
        self.look_up(host);
        self.drive(host);
    }

    pub(super) fn close_player(&mut self, host: u32) {
        self.close_reader(host);
        if let Some((number, _)) = self.daemon(host).and_then(|daemon| daemon.player.take()) {
            let seconds = self.seconds();
            self.viewings[number].close(seconds);
        }
    }

    /// Asks the tracker for the title that the player is waiting to read, if there is one.
    pub(super) fn look_up(&mut self, host: u32) {
        if let Some(number) = self.waiting_player(host) {
            let path = self.library[self.viewings[number].title].listing.path.clone();
            self.tell(host, Lookup { request: number as u32, path }.into());
        }
    }

    pub(super) fn open_reader(&mut self, host: u32, found: &Found) {
        let number = found.request as usize;
        if self.waiting_player(host) != Some(number) {
            return;
        }
        let Some(entry) = &found.entry else { return self.starve(host) };
        let head = entry.listing.trusted().head;
        let bytes = self.viewings[number].next..head.bytes;
        let read = Read { head, bytes, segment: false, pace: ReadMode::Playback(1.0) };
        let Some(daemon) = &mut self.hosts[host as usize].daemon else { return };
        daemon.player = Some((number, true));
        if let Some(peer) = daemon.machine.peer() {
            peer.open_reader(self.now, reader(&self.viewings, number), &read);
        }
        self.feed_player(host);
    }

    /// Hands the player every whole block that is next in line.
    pub(super) fn feed_player(&mut self, number: u32) {
        let (seconds, host) = (self.seconds(), &mut self.hosts[number as usize]);
        let Some((player, true)) = host.daemon.as_ref().and_then(|d| d.player) else { return };
        let viewing = &mut self.viewings[player];
        let (volume, before) = (&self.library[viewing.title], viewing.next);
        let head = &volume.listing.head;
        while viewing.is_reading() {
            let index = head.block_at(viewing.next);
            if host.disk.depth(BlockRef { title: volume.id, index }) != HaveRange::WHOLE {
                break;
            }
            viewing.feed(seconds, head.span(index).end);
        }
        let (next, is_done) = (viewing.next, !viewing.is_reading());
        if let Some(peer) = host.peer().filter(|_| next > before) {
            peer.advance_reader(self.now, reader(&self.viewings, player), next);
        }
        if is_done {
            self.close_reader(number);
        }
    }

    /// The player's request has failed, so it will ask again.
    pub(super) fn starve(&mut self, host: u32) {
        self.close_reader(host);
        if let Some(number) = self.waiting_player(host) {
            self.viewings[number].failures += 1;
            self.after(RETRY_SECONDS, Event::Retry(self.life(host)));
        }
    }

    fn waiting_player(&mut self, host: u32) -> Option<usize> {
        let (number, has_reader) = self.daemon(host)?.player?;
        (!has_reader && self.viewings[number].is_reading()).then_some(number)
    }

    fn close_reader(&mut self, host: u32) {
        if let Some(daemon) = &mut self.hosts[host as usize].daemon
            && let (Some((number, true)), Some(peer)) = (daemon.player, daemon.machine.peer())
        {
            peer.close_reader(self.now, reader(&self.viewings, number));
            daemon.player = Some((number, false));
        }
    }
}

/// Each request of each viewing has a reader of its own.
fn reader(viewings: &[Viewing], number: usize) -> ReaderId {
    ReaderId((number as u64) << 32 | u64::from(viewings[number].failures))
}
