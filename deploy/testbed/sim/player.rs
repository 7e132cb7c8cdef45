//! Simulated players, which look a title up and then read as fast as they are fed.

use tributary_control::{
    Input, Read, ReadError, ReadMode, ReadUnit, ReaderCommand, ReaderData, ReaderId,
};
use tributary_wire::tracker::{Found, Lookup};

use super::Simulation;
use super::events::Event;
use crate::record::{RETRY_SECONDS, Viewing};

/// How often a gateway asks a catalogue that is not ready.
const ASKING_SECONDS: f64 = 0.25;

impl Simulation<'_> {
    pub(super) fn watch(&mut self, peer: usize, title: usize, position: f64) {
        self.close_player(peer as u32);
        let host = &mut self.hosts[peer];
        host.player = host.node.as_ref().map(|_| (self.viewings.len(), false));
        let viewing =
            Viewing::open(self.seconds(), peer, title, &self.plan.titles[title], position);
        self.viewings.push(viewing);
        self.look_up(peer as u32);
    }

    pub(super) fn close_player(&mut self, host: u32) {
        self.close_reader(host);
        if let Some((number, _)) = self.hosts[host as usize].player.take() {
            let seconds = self.seconds();
            self.viewings[number].close(seconds);
        }
    }

    /// Asks the tracker for the title that the player is waiting to read, if there is one.
    pub(super) fn look_up(&mut self, host: u32) {
        if let Some(number) = self.waiting_player(host) {
            let path = self.library.0[self.viewings[number].title].listing.path.clone();
            self.input(host, Input::Tell(Lookup { request: number as u32, path }.into()));
        }
    }

    pub(super) fn open_reader(&mut self, host: u32, found: &Found) {
        let number = found.request as usize;
        if self.waiting_player(host) != Some(number) {
            return;
        }
        let Some(entry) = &found.entry else { return self.retry_later(host) };
        let head = entry.listing.trusted().head;
        let bytes = self.viewings[number].next..head.bytes;
        let read = Read { head, bytes, segment: false, pace: ReadMode::Playback(1.0) };
        self.hosts[host as usize].player = Some((number, true));
        self.command_reader(host, ReaderCommand::Open(read));
        self.command_reader(host, ReaderCommand::Next(ReadUnit::Bytes));
    }

    pub(super) fn feed_player(
        &mut self,
        host: u32,
        reader: ReaderId,
        data: Result<ReaderData, ReadError>,
    ) {
        let Some((number, _)) = self.reader(host).filter(|open| open.1 == reader) else { return };
        let Ok(ReaderData::Bytes(bytes)) = data else { return self.retry_later(host) };
        let (seconds, viewing) = (self.seconds(), &mut self.viewings[number]);
        viewing.feed(seconds, viewing.next + bytes.len() as u64);
        match viewing.is_reading() {
            true => self.command_reader(host, ReaderCommand::Next(ReadUnit::Bytes)),
            false => self.close_reader(host),
        }
    }

    /// The catalogue is not ready, which the gateway hides from its player.
    pub(super) fn ask_again(&mut self, viewing: usize) {
        self.after(ASKING_SECONDS, Event::Retry(viewing));
    }

    fn retry_later(&mut self, host: u32) {
        self.close_reader(host);
        if let Some(number) = self.waiting_player(host) {
            self.viewings[number].failures += 1;
            self.after(RETRY_SECONDS, Event::Retry(number));
        }
    }

    fn waiting_player(&self, host: u32) -> Option<usize> {
        let (number, has_reader) = self.hosts[host as usize].player?;
        (!has_reader && self.viewings[number].is_reading()).then_some(number)
    }

    /// The viewing that is being read. Each of its requests has a reader of its own.
    fn reader(&self, host: u32) -> Option<(usize, ReaderId)> {
        let (number, _) = self.hosts[host as usize].player.filter(|player| player.1)?;
        Some((number, ReaderId((number as u64) << 32 | u64::from(self.viewings[number].failures))))
    }

    fn command_reader(&mut self, host: u32, command: ReaderCommand) {
        if let Some((_, reader)) = self.reader(host) {
            self.input(host, Input::Reader(reader, command));
        }
    }

    fn close_reader(&mut self, host: u32) {
        self.command_reader(host, ReaderCommand::Close);
        self.hosts[host as usize].player.iter_mut().for_each(|player| player.1 = false);
    }
}
