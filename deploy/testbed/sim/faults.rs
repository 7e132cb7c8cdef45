//! Faults short of a kill: sleep, failing disks, closed routers and neighbours that misbehave.

use tributary_control::{BlockRef, LinkId};

use super::events::Event;
use super::host::Daemon;
use super::{SILENCE_SECONDS, Simulation};

/// Something that ails a peer until it is healed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It does nothing, and wakes to find its links gone. To others, so does one that has moved.
    Sleeps,
    /// Its disk takes nothing new.
    DiskIsFull,
    /// Half of its blocks turn out unreadable.
    DiskRots,
    /// It cannot connect to others that have this too, as with two symmetric routers.
    RouterIsClosed,
    /// It takes grants, and its symbols never arrive.
    Withholds,
    /// Its symbols are wrong.
    Lies,
}

#[derive(Default)]
pub(super) struct Health {
    faults: Vec<Fault>,
    /// Its daemon while that sleeps.
    sleeper: Option<Daemon>,
}

impl Simulation<'_> {
    pub(super) fn suffers(&self, host: u32, fault: Fault) -> bool {
        self.hosts[host as usize].health.faults.contains(&fault)
    }

    pub(crate) fn afflict(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].health.faults.push(fault);
        match fault {
            Fault::Sleeps => self.fall_asleep(host),
            Fault::DiskRots => self.rot(host),
            _ => {}
        }
    }

    pub(crate) fn heal(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].health.faults.retain(|&other| other != fault);
        if fault == Fault::Sleeps {
            self.wake(host);
        }
    }

    /// Tells a peer whether its disk took a write.
    pub(super) fn report_write(&mut self, host: u32) {
        let (now, is_full) = (self.now, self.suffers(host, Fault::DiskIsFull));
        if let Some(peer) = self.hosts[host as usize].peer() {
            peer.handle_disk(now, !is_full);
        }
    }

    fn fall_asleep(&mut self, host: u32) {
        let Some(daemon) = self.hosts[host as usize].daemon.take() else { return };
        for &end in daemon.links.values() {
            self.network.close(self.now, end, self.now.plus_seconds(SILENCE_SECONDS));
        }
        self.after(SILENCE_SECONDS, Event::Left(self.life(host)));
        self.hosts[host as usize].health.sleeper = Some(daemon);
    }

    fn wake(&mut self, number: u32) {
        let host = &mut self.hosts[number as usize];
        let Some(mut daemon) = host.health.sleeper.take() else { return };
        for end in std::mem::take(&mut daemon.links).into_values() {
            daemon.machine.handle_disconnected(self.now, LinkId(end.into()));
        }
        let dials = std::mem::take(&mut daemon.dials);
        (daemon.wakes, daemon.has_joined) = (None, false);
        (host.daemon, host.lives) = (Some(daemon), host.lives + 1);
        dials.into_keys().for_each(|to| self.fail_dial(number, to));
        self.seek_tracker(self.life(number), 0.0);
        self.drive(number);
    }

    fn rot(&mut self, number: u32) {
        let host = &mut self.hosts[number as usize];
        for title in self.library.iter().map(|volume| volume.id) {
            for run in host.disk.runs(title).into_iter().filter(|_| self.network.rng.bool()) {
                let block = BlockRef { title, index: run.start };
                let daemon = host.daemon.as_mut().or(host.health.sleeper.as_mut());
                match daemon.and_then(|daemon| daemon.machine.peer()) {
                    Some(peer) => peer.handle_lost(self.now, block),
                    None => host.disk.set(block, 0),
                }
            }
        }
        self.drive(number);
    }
}
