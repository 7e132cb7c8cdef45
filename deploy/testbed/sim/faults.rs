//! Faults short of a kill: pauses, dead lines, new addresses, failing disks, closed routers and
//! neighbours that misbehave.

use super::Simulation;
use crate::scenario::{Conduct, Daemon, Member, RouterKind};

/// Something that ails a host until it is healed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It does nothing, and wakes to find its links gone.
    Sleeps,
    /// It runs, but nothing leaves or reaches it.
    LinkIsDead,
    /// It gets another address, which healing leaves as it is.
    Moves,
    /// Its disk takes nothing new.
    DiskIsFull,
    /// Half of its blocks turn out unreadable.
    DiskRots,
    /// It is behind a symmetric router, so it cannot connect to others that are.
    RouterIsClosed,
    /// It takes grants, and its symbols never arrive.
    Withholds,
    /// Its symbols are wrong.
    Lies,
    /// It starts with a ticket that the tracker never issued.
    TicketIsForged,
}

impl Simulation<'_> {
    pub(super) fn suffers(&self, host: u32, fault: Fault) -> bool {
        self.hosts[host as usize].faults.contains(&fault)
    }

    /// The portal has no host of its own.
    pub(crate) fn host_of(&self, daemon: Daemon) -> u32 {
        match daemon {
            Daemon::Peer(peer) => peer as u32,
            Daemon::Origin => self.origin(),
            Daemon::Tracker | Daemon::Portal => self.tracker_host(),
        }
    }

    pub(crate) fn afflict(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].faults.push(fault);
        match fault {
            Fault::Sleeps => self.network.silence(self.now, host, None),
            Fault::Moves => self.network.renumber(self.now, host),
            Fault::DiskRots => self.hosts[host as usize].disk.rot(&mut self.network.rng),
            _ => self.apply_faults(host),
        }
    }

    pub(crate) fn heal(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].faults.retain(|&other| other != fault);
        self.apply_faults(host);
        let is_running = self.hosts[host as usize].node.is_some()
            || host == self.tracker_host() && self.membership.is_some();
        if fault == Fault::Sleeps && is_running {
            self.network.resume(host);
            self.drive(host);
        }
    }

    fn apply_faults(&mut self, host: u32) {
        let [is_full, is_closed, withholds, lies] =
            [Fault::DiskIsFull, Fault::RouterIsClosed, Fault::Withholds, Fault::Lies]
                .map(|fault| self.suffers(host, fault));
        self.hosts[host as usize].disk.is_full = is_full;
        self.network.set_cut_off(self.now, host, self.suffers(host, Fault::LinkIsDead));
        let Some(&Member { router, conduct, .. }) = self.plan.peers.get(host as usize) else {
            return;
        };
        self.network.set_router(host, if is_closed { RouterKind::Symmetric } else { router });
        let conduct = match (withholds, lies) {
            (true, _) => Conduct::Withholds,
            (_, true) => Conduct::Lies,
            _ => conduct,
        };
        self.network.set_conduct(host, conduct);
    }
}
