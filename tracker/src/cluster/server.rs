//! The Redis server: its URL, connections to it, and what can go wrong with it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::Context;
use redis::{Client, Connection, ErrorKind, RedisError};
use tributary_daemon::process::UsageError;
use tributary_wire::DecodeError;

/// Every connection carries something each second, so one that is silent for this long is dead.
const PATIENCE: Duration = Duration::from_secs(4);
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(500);
const COMPLAINT_PERIOD: Duration = Duration::from_secs(60);

/// Why the work with Redis has stopped.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("it refuses this tracker ({0}): check the user, password and database in --redis")]
    Refused(RedisError),
    #[error("it does not serve ({0}): check that it is running, and that --redis names it")]
    Away(RedisError),
    #[error(
        "it holds another deployment than {0} does: join that one with an empty --data, or give \
         this one a database of its own, as in redis://HOST/1"
    )]
    OtherDeployment(PathBuf),
    #[error("its key {0} cannot be read ({1}): upgrade this tracker, or delete the key")]
    Unreadable(&'static str, DecodeError),
    #[error("{0:#}")]
    Local(#[from] anyhow::Error),
}

impl From<RedisError> for Fault {
    fn from(cause: RedisError) -> Self {
        let is_denied = matches!(cause.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"));
        let has_no_such_database = cause.to_string().contains("DB index");
        if is_denied || has_no_such_database || cause.kind() == ErrorKind::AuthenticationFailed {
            return Self::Refused(cause);
        }
        Self::Away(cause)
    }
}

#[derive(Clone)]
pub(super) struct Server {
    client: Client,
    complained: Arc<Mutex<Option<Instant>>>,
}

impl Server {
    /// The error leaves the URL out, since it may hold a password.
    pub(super) fn new(url: &str) -> Result<Self, UsageError> {
        let client = Client::open(url.trim()).map_err(|_| {
            UsageError(
                "--redis is not a Redis URL: write redis://HOST[:PORT][/DB], with \
                 [USER]:PASSWORD@ before the host if it needs them, percent-encoded, and \
                 rediss:// for TLS"
                    .into(),
            )
        })?;
        Ok(Self { client, complained: Arc::default() })
    }

    pub(super) fn connect(&self) -> Result<Connection, Fault> {
        let connection = self.client.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    /// Runs `work` on a thread of its own, and again after each failure.
    pub(super) fn keep_at(
        &self,
        name: &str,
        mut work: impl FnMut(&Self) -> Result<(), Fault> + Send + 'static,
    ) -> anyhow::Result<()> {
        let server = self.clone();
        let persist = move || {
            while let Err(fault) = work(&server) {
                server.complain(&fault);
                thread::sleep(RETRY_PAUSE);
            }
        };
        thread::Builder::new().name(name.into()).spawn(persist).context("cannot start a thread")?;
        Ok(())
    }

    pub(super) fn complain(&self, fault: &Fault) {
        if let Ok(mut last) = self.complained.lock()
            && last.is_none_or(|then| then.elapsed() > COMPLAINT_PERIOD)
        {
            *last = Some(Instant::now());
            tracing::warn!("waiting for {self}: {fault}");
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Redis at {}", self.client.get_connection_info().addr())
    }
}
