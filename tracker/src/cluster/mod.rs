//! `--redis`: how a tracker joins the others of its deployment.

mod bus;
mod config;
mod config_sync;
mod server;

use std::thread;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tributary_daemon::data_dir::DataDir;
use tributary_daemon::process::UsageError;
use tributary_tracking::TrackerId;

pub(crate) use self::bus::RedisBus;
use self::config_sync::ConfigSync;
use self::server::{Fault, RETRY_PAUSE, Server};
use crate::tickets::Secrets;

/// How soon a new tracker, or a revocation, reaches the others' data folders.
const SYNC_PERIOD: Duration = Duration::from_millis(500);

pub(crate) struct Cluster(Server);

impl Cluster {
    pub(crate) fn new(url: &str) -> Result<Self, UsageError> {
        Server::new(url).map(Self)
    }

    /// On a first start, waits for Redis and takes the deployment's key from it.
    pub(crate) async fn enrol(&self, mut data: DataDir) -> anyhow::Result<()> {
        let server = self.0.clone();
        let enrol = move || {
            while !Secrets::exist(data.path()) {
                let outcome =
                    server.connect().and_then(|mut it| config_sync::enrol(&mut it, &mut data));
                if tolerate_absence(&server, outcome)?.is_none() {
                    thread::sleep(RETRY_PAUSE);
                }
            }
            Ok(())
        };
        spawn_blocking(enrol).await?
    }

    /// Writes tickets that name every tracker, keeps them so, and opens the bus to the others.
    pub(crate) async fn join(
        self,
        data: &DataDir,
        own_addresses: Vec<String>,
        me: TrackerId,
    ) -> anyhow::Result<RedisBus> {
        let config_sync =
            ConfigSync { data: data.path().into(), identity: data.identity(), own_addresses };
        let join = move || {
            let Self(server) = self;
            let synced = server.connect().and_then(|mut redis| config_sync.sync(&mut redis));
            let (named, addresses) = watch::channel(match tolerate_absence(&server, synced)? {
                Some(addresses) => addresses,
                None => config_sync.update(None)?.addresses(),
            });
            let bus = RedisBus::open(&server, (config_sync.identity.id(), me), addresses)?;
            server.keep_at("redis-charter", move |server| {
                let mut redis = server.connect()?;
                while !named.is_closed() {
                    thread::sleep(SYNC_PERIOD);
                    let new = config_sync.sync(&mut redis)?;
                    named.send_if_modified(|old| std::mem::replace(old, new) != *old);
                }
                Ok(())
            })?;
            Ok(bus)
        };
        spawn_blocking(join).await?
    }
}

/// At the start, Redis may be away, but any other fault is the operator's to mend.
fn tolerate_absence<T>(server: &Server, outcome: Result<T, Fault>) -> anyhow::Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(fault @ Fault::Away(_)) => {
            server.complain(&fault);
            Ok(None)
        }
        Err(Fault::Local(cause)) => Err(cause),
        Err(fault) => Err(UsageError(format!("cannot use {server}: {fault}")).into()),
    }
}
