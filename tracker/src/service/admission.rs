//! Checks tickets, signs and renews passes, and takes up revocations.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use tracing::info;
use tributary_transport::{CloseCode, ConnectionId};
use tributary_wire::{
    PeerCertificate, PeerId, Role, Signed,
    tracker::{Contact, FromTracker, Join, Revoked, Welcome},
};

use super::{SWEEP_PERIOD, Service};

/// For this long after the tracker is lost, peers can still meet each other and the origin.
const PASS_SECONDS: u64 = 3600;
/// Passes are renewed early, so that most of that time is always left.
const RENEWAL: Duration = Duration::from_secs(600);
/// The time that a revocation has to reach every tracker, their clocks' differences included.
const SPREADING: Duration = Duration::from_secs(60);
const MAX_ADVERTISED: usize = 4;

impl Service {
    pub(super) fn admit(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        remote: SocketAddr,
        join: Join,
    ) -> Result<(), (CloseCode, &'static str)> {
        let Join { role, secret, kind, advertised: mut addresses } = join;
        // The ticket may be newer than the last sweep.
        if !self.secrets.prove(role, secret) && self.rereads.allows(Instant::now()) {
            self.take_up_revocations();
        }
        if !self.secrets.prove(role, secret) {
            return Err((
                CloseCode::NotAdmitted,
                "it did not issue it, or has replaced it; take a new one from its tickets folder",
            ));
        }
        if !role.admits(kind) {
            return Err((CloseCode::NotAdmitted, "the ticket is for another role"));
        }
        if role == Role::Viewer && self.is_uninformed() {
            self.endpoint.close(
                connection,
                CloseCode::Full,
                "it has yet to hear from the other trackers",
            );
            self.forget(connection);
            return Ok(());
        }
        self.replace(peer);
        addresses.truncate(MAX_ADVERTISED);
        self.callers.entry(connection).and_modify(|it| it.advertises = !addresses.is_empty());
        if addresses.is_empty() {
            addresses.push(remote);
        }
        let pass = self.issue(connection, remote, PeerCertificate { peer, role, kind, expires: 0 });
        for &revoked in &self.revoked {
            self.endpoint.send(connection, &FromTracker::from(revoked));
        }
        self.name_trackers(connection);
        self.by_peer.insert(peer, connection);
        self.registry.members.insert(peer, (kind, addresses[0]));
        self.tracker.handle_joined(self.clock.now(), Contact { peer, kind, addresses }, pass);
        Ok(())
    }

    /// Ends the session of a daemon that has begun another.
    pub(super) fn replace(&mut self, peer: PeerId) {
        if let Some(&old) = self.by_peer.get(&peer) {
            let words = "another daemon has joined with this identity; give each its own --data";
            self.endpoint.close(old, CloseCode::Duplicate, words);
            self.forget(old);
        }
    }

    /// Turns out whoever joined with a ticket that has been revoked, and tells everybody else.
    fn take_up_revocations(&mut self) {
        for role in self.secrets.refresh() {
            info!("the {role} ticket is revoked");
            let dated = self.secrets.revocations().into_iter().find(|it| it.0 == role);
            let agreed = dated.filter(|_| self.bus.is_some()).map(|it| self.revoked_at(role, it.1));
            let through = self.expiry(role).max(agreed.map_or(0, |agreed| agreed.through));
            let revoked = Revoked { role, through };
            self.revoked.retain(|older| older.role != role);
            self.revoked.push(revoked);
            for connection in self.by_peer.values().copied().collect::<Vec<_>>() {
                let pass = self.callers.get(&connection).and_then(|caller| caller.pass);
                if pass.is_some_and(|pass| pass.role == role) {
                    self.refuse(connection, CloseCode::NotAdmitted, "its ticket is revoked");
                } else {
                    self.endpoint.send(connection, &FromTracker::from(revoked));
                }
            }
            if role == Role::Publisher {
                self.tracker.drop_orphans();
            }
        }
    }

    /// The passes that a revocation at this Unix time voids. Every tracker comes to the same ones,
    /// so that none voids what another issues for the new ticket.
    pub(super) fn revoked_at(&self, role: Role, at: u64) -> Revoked {
        let spreading = if self.bus.is_some() { SPREADING } else { SWEEP_PERIOD }.as_secs();
        let at = at.min(self.unix_seconds() + spreading - SWEEP_PERIOD.as_secs());
        Revoked { role, through: at + PASS_SECONDS + spreading }
    }

    fn unix_seconds(&self) -> u64 {
        self.epoch + self.clock.now().0 / 1_000_000
    }

    /// When a pass that is issued now expires: in any case after those that are void.
    fn expiry(&self, role: Role) -> u64 {
        let void = self.revoked.iter().filter(|revoked| revoked.role == role);
        void.map(|revoked| revoked.through + 1).fold(self.unix_seconds() + PASS_SECONDS, u64::max)
    }

    /// Sends a caller a fresh copy of its pass.
    fn issue(
        &mut self,
        connection: ConnectionId,
        seen_at: SocketAddr,
        pass: PeerCertificate,
    ) -> Signed<PeerCertificate> {
        let now = self.unix_seconds();
        let signed =
            self.identity.sign(PeerCertificate { expires: self.expiry(pass.role), ..pass });
        self.endpoint
            .send(connection, &FromTracker::from(Welcome { pass: signed.clone(), now, seen_at }));
        if let Some(caller) = self.callers.get_mut(&connection) {
            (caller.pass, caller.due) = (Some(pass), Instant::now() + RENEWAL);
        }
        signed
    }

    pub(super) fn sweep(&mut self) {
        self.take_up_revocations();
        let now = Instant::now();
        let due = self.callers.iter().filter(|(_, caller)| caller.due <= now);
        for (connection, remote, pass) in
            due.map(|(&id, caller)| (id, caller.location.seen, caller.pass)).collect::<Vec<_>>()
        {
            match pass {
                Some(pass) => drop(self.issue(connection, remote, pass)),
                None => self.refuse(connection, CloseCode::NotAdmitted, "no ticket was shown"),
            }
        }
    }
}
