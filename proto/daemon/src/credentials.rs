//! A daemon's ticket, and the addresses that it advertises.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use tributary_wire::{NodeKind, PeerId, Role, Ticket};

use crate::process::UsageError;
use crate::settings::{CommonFlags, read_ticket};

/// What a daemon needs in order to join.
#[derive(Debug)]
pub struct Credentials {
    pub(crate) ticket: Ticket,
    /// Where the ticket came from, and a reissued one may come from.
    pub(crate) file: Option<PathBuf>,
    pub(crate) kind: NodeKind,
    pub(crate) advertised: Vec<SocketAddr>,
}

impl Credentials {
    /// Reads `--ticket` and `--advertise`, and checks that the ticket suits a daemon of this kind.
    pub async fn read(
        ticket: Option<&str>,
        kind: NodeKind,
        common: &CommonFlags,
    ) -> anyhow::Result<Self> {
        let file = ticket.map(PathBuf::from).filter(|path| path.is_file());
        let ticket = read_ticket(ticket)?;
        if let Some(needed) = Role::ALL
            .into_iter()
            .find(|role| role.admits(kind))
            .filter(|_| !ticket.role.admits(kind))
        {
            let problem = format!(
                "this is a {} ticket: use tickets/{needed} from the tracker's data folder",
                ticket.role
            );
            return Err(UsageError(problem).into());
        }
        let mut advertised = Vec::new();
        if let Some(name) = &common.advertise {
            let found = tokio::net::lookup_host(name).await;
            advertised.extend(
                found.with_context(|| format!("cannot look up {name}: check --advertise"))?,
            );
        }
        Ok(Self { kind, advertised, ticket, file })
    }

    /// The tracker's key.
    pub fn tracker(&self) -> PeerId {
        self.ticket.tracker
    }
}
