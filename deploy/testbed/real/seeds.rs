//! Real seeds: peers that have downloaded their titles before the run begins.

use std::io;

use anyhow::Context;

use super::{OriginStatus, Testbed};
use crate::scenario::{Daemon, Role, Title};

impl Testbed<'_> {
    /// Fills each seed's cache and stops it again. Returns the bytes that this took of the origin.
    pub(super) fn stock_seeds(&mut self) -> anyhow::Result<u64> {
        let seeds = self.plan.peers.iter().enumerate().filter(|peer| peer.1.role == Role::Seed);
        let mut sent = 0;
        for (peer, member) in seeds {
            let seed = Daemon::Peer(peer);
            self.start(seed)?;
            let gateway = self.gateway(seed).context("a seed is not running")?;
            for title in (0..member.holds.len()).filter(|&title| member.holds[title] > 0.0) {
                let mut download = gateway.download(&Title::path(title))?;
                io::copy(&mut download, &mut io::sink())
                    .context("a seed could not get its titles")?;
            }
            self.deployment.stop(&self.name(seed));
            let origin = self.gateway(Daemon::Origin).context("the origin is not running")?;
            sent = origin.json::<OriginStatus>("/api/status")?.sent;
        }
        Ok(sent)
    }
}
