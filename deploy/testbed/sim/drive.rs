//! Hands events to the machines, and carries out their actions.

use std::time::Duration;

use tributary_control::{Action, BlockRef, LinkId, TreePacket, VerifyResult};
use tributary_wire::peer::HaveRange;
use tributary_wire::{NodeKind, SYMBOL_BYTES, SymbolHeader, TitleId};

use super::events::{Event, Lane};
use super::host::Machine;
use super::network::Socket;
use super::{Fault, Simulation, library};

/// How often RaptorQ fails with exactly K symbols, some of them repair symbols.
const DECODE_FAILURE: f64 = 0.007;
/// A machine that wants to go on at once gets its turn this much later, as a busy loop would give it.
const TURN: Duration = Duration::from_micros(50);
/// The byte of a relayed symbol whose top bit a liar sets.
const SPOILT_BYTE: usize = 40;

impl Simulation<'_> {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Wake { host } => {
                let now = self.now;
                if self.daemon(host).and_then(|d| d.wakes.take_if(|at| *at == now)).is_some() {
                    self.drive(host);
                }
            }
            Event::Symbols { end, header, count } => self.take_symbols(end, header, count.into()),
            Event::Messages { end, lane, count } => self.take_messages(end, lane, count),
            Event::Parcel { end } => self.take_tree_packet(end),
            Event::Frame => self.next_frame(),
            Event::TrackerWakes => self.wake_tracker(),
            Event::Closed { end } => self.disconnect(end),
            Event::Connect { from, to } if self.is_alive(from) => self.connect(from, to),
            Event::DialFailed { from, to } if self.is_alive(from) => self.fail_dial(from.host, to),
            Event::Join(life) if self.is_alive(life) => self.join(life),
            Event::Left(life) => self.leave(life),
            Event::ToTracker(life, message) if self.is_alive(life) => self.answer(life, *message),
            Event::FromTracker(life, answer) if self.is_alive(life) => self.hear(life, *answer),
            Event::Retry(life) if self.is_alive(life) => self.look_up(life.host),
            _ => {}
        }
    }

    /// Polls a host's machine, takes its actions and sets its timer.
    pub(super) fn drive(&mut self, host: u32) {
        let Some(daemon) = &mut self.hosts[host as usize].daemon else { return };
        let wire_total = self.network.sent(host) - daemon.wire_before;
        let mut socket = Socket { network: &mut self.network, reopens: None };
        daemon.machine.poll(self.now, wire_total, &mut socket);
        let reopens = socket.reopens;
        if let Some(origin) = daemon.machine.origin() {
            while let Some(planning) = origin.poll_plan_job() {
                origin.handle_plan_result(self.now, planning.run());
            }
        }
        while let Some(action) = self.daemon(host).and_then(|daemon| daemon.machine.poll_action()) {
            self.act(host, action);
        }
        self.network.flush(self.now);
        self.show(host);
        let Some(daemon) = &mut self.hosts[host as usize].daemon else { return };
        let wanted = daemon.machine.deadline().into_iter().chain(reopens).min();
        if let Some(at) = wanted.map(|at| at.max(self.now + TURN))
            && daemon.wakes.is_none_or(|set| at < set)
        {
            daemon.wakes = Some(at);
            self.network.events.add(at, Event::Wake { host });
        }
    }

    /// The host at an open end, which has now had a packet.
    fn receive(&mut self, end: u32, is_control: bool) -> Option<u32> {
        let host = Some(&self.network.ends[end as usize]).filter(|end| end.is_open)?.host;
        self.network.acknowledge(self.now, end, is_control);
        Some(host)
    }

    fn take_symbols(&mut self, end: u32, header: SymbolHeader, count: u32) {
        if self.suffers(self.network.ends[end as usize ^ 1].host, Fault::Withholds) {
            return;
        }
        let Some(number) = self.receive(end, false) else { return };
        let host = &mut self.hosts[number as usize];
        let link = LinkId(end.into());
        let wanted =
            host.peer().and_then(|peer| peer.handle_symbols(self.now, link, header, count));
        if let (Some((block, length)), Some(daemon)) = (wanted, &mut host.daemon)
            && host.kind == NodeKind::Viewer
            && (header.id + count) as usize > length.div_ceil(SYMBOL_BYTES)
        {
            daemon.repaired.insert(block);
        }
        if let Some(wanted) = wanted {
            let lies = self.suffers(self.network.ends[end as usize ^ 1].host, Fault::Lies);
            self.audit_symbols(end, wanted, header.id..header.id + count, lies);
        }
        self.drive(number);
    }

    fn take_tree_packet(&mut self, end: u32) {
        let Some((tree_packet, stamp)) = self.network.unpack(end) else { return };
        if self.suffers(self.network.ends[end as usize ^ 1].host, Fault::Withholds) {
            return;
        }
        let Some(host) = self.receive(end, false) else { return };
        if self.hosts[host as usize].kind == NodeKind::Viewer {
            self.note_arrival(&tree_packet.header, tree_packet.wire_bytes());
        }
        let (now, link, TreePacket { header, mut symbol }) =
            (self.now, LinkId(end.into()), tree_packet);
        if self.suffers(self.network.ends[end as usize ^ 1].host, Fault::Lies) {
            symbol = symbol
                .iter()
                .zip(0..)
                .map(|(byte, at)| byte | u8::from(at == SPOILT_BYTE) << 7)
                .collect();
        }
        match self.daemon(host).map(|daemon| &mut daemon.machine) {
            Some(Machine::Peer(peer)) => {
                if let Some(wanted) = peer.handle_tree_packet(now, link, header, stamp, &symbol) {
                    // A title's bytes are all zeros here.
                    let is_spoilt = symbol.get(SPOILT_BYTE).is_some_and(|&byte| byte != 0);
                    self.audit_symbols(end, wanted, std::iter::once(header.id.into()), is_spoilt);
                }
            }
            Some(Machine::Origin(origin)) => {
                origin.handle_tree_packet(now, link, header, stamp, &symbol)
            }
            None => {}
        }
        self.drive(host);
    }

    fn take_messages(&mut self, end: u32, lane: Lane, count: u32) {
        let Some(host) = self.receive(end, true) else { return };
        let Some(daemon) = &mut self.hosts[host as usize].daemon else { return };
        for message in (0..count).map_while(|_| self.network.read(end, lane)) {
            daemon.machine.handle_message(self.now, LinkId(end.into()), message);
        }
        self.drive(host);
    }

    fn act(&mut self, host: u32, action: Action) {
        match (&action, &mut self.audit) {
            (&Action::Abandon(block), Some(audit)) => audit.abandon((host, block)),
            (&Action::Trim(block, 0), Some(audit)) => audit.discard((host, block)),
            (Action::Deepen(block, ids), Some(audit)) => {
                audit.deepen((host, *block), ids.clone());
                self.report_write(host);
            }
            _ => {}
        }
        let disk = &mut self.hosts[host as usize].disk;
        match action {
            Action::Send(link, message) => self.network.write(link.0 as u32, message),
            Action::Tell(message) => self.tell(host, message),
            Action::Dial(contact) => self.dial(host, contact.peer),
            Action::Close(link, _) => self.hang_up(link.0 as u32),
            Action::Finish(block, _) => self.finish(host, block),
            Action::Abandon(block) => drop(self.daemon(host).map(|d| d.repaired.remove(&block))),
            Action::Deepen(block, ids) => disk.set(block, disk.depth(block) + ids.len() as u16),
            Action::Trim(block, depth) => disk.set(block, depth as u16),
            Action::SavePage(page) => drop(disk.pages.insert((page.title, page.index))),
            Action::DropPage(title, index) => drop(disk.pages.remove(&(title, index))),
            Action::FindPage(title, index, link) => self.find_page(host, title, index, link),
            Action::DropTitle(title) => disk.drop_title(title),
            Action::Starve(_) => self.starve(host),
        }
    }

    fn finish(&mut self, number: u32, block: BlockRef) {
        let host = &mut self.hosts[number as usize];
        let is_repaired = host.daemon.as_mut().is_some_and(|daemon| daemon.repaired.remove(&block));
        let Some(peer) = host.peer() else { return };
        if is_repaired && self.network.rng.f64() < DECODE_FAILURE {
            return peer.handle_finished(self.now, block, VerifyResult::NeedsMore);
        }
        let (finished, liars) = self.audit_block(number, block);
        let host = &mut self.hosts[number as usize];
        let Some(peer) = host.peer() else { return };
        liars.into_iter().for_each(|liar| peer.handle_liar(self.now, liar, block));
        peer.handle_finished(self.now, block, finished);
        if finished == VerifyResult::Verified {
            host.disk.set(block, HaveRange::WHOLE);
            self.feed_player(number);
            self.report_write(number);
        }
    }

    fn find_page(&mut self, host: u32, title: TitleId, index: u32, asker: Option<LinkId>) {
        let host = &mut self.hosts[host as usize];
        let is_held = host.kind == NodeKind::Origin || host.disk.pages.contains(&(title, index));
        match (library::page(&self.library, title, index).filter(|_| is_held), asker, host.peer()) {
            (Some(page), Some(link), _) => {
                self.network.write(link.0 as u32, (*page).clone().into())
            }
            (Some(page), None, Some(peer)) => peer.handle_page(self.now, page),
            _ => {}
        }
    }
}
