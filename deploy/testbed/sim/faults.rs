//! Faults short of a kill: sleep, failing disks, closed routers and neighbours that misbehave.

use super::Simulation;
use crate::scenario::{Conduct, Member, RouterKind};

/// Something that ails a peer until it is healed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It does nothing, and wakes to find its links gone. To others, so does one that has moved.
    Sleeps,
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

    pub(crate) fn afflict(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].faults.push(fault);
        match fault {
            Fault::Sleeps => self.network.silence(self.now, host, None),
            Fault::DiskRots => self.hosts[host as usize].disk.rot(&mut self.network.rng),
            _ => self.apply_faults(host),
        }
    }

    pub(crate) fn heal(&mut self, host: u32, fault: Fault) {
        self.hosts[host as usize].faults.retain(|&other| other != fault);
        self.apply_faults(host);
        if fault == Fault::Sleeps && self.hosts[host as usize].node.is_some() {
            self.network.resume(host);
            self.drive(host);
        }
    }

    fn apply_faults(&mut self, host: u32) {
        let [is_full, is_closed, withholds, lies] =
            [Fault::DiskIsFull, Fault::RouterIsClosed, Fault::Withholds, Fault::Lies]
                .map(|fault| self.suffers(host, fault));
        self.hosts[host as usize].disk.is_full = is_full;
        let Member { router, conduct, .. } = self.plan.peers[host as usize];
        self.network.set_router(host, if is_closed { RouterKind::Symmetric } else { router });
        let conduct = match (withholds, lies) {
            (true, _) => Conduct::Withholds,
            (_, true) => Conduct::Lies,
            _ => conduct,
        };
        self.network.set_conduct(host, conduct);
    }
}
