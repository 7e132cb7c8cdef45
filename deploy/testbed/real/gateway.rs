//! A client for a daemon's HTTP side: its status, and titles read as a player reads them.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::Agent;

use super::process::Ready;
use super::site::Site;

/// A slower answer would spoil the next second's sample.
const STATUS_PATIENCE: Duration = Duration::from_millis(800);
/// A run with the wrong goal is worthless, so this waits out a busy machine.
const GOAL_PATIENCE: Duration = Duration::from_secs(10);
const CHUNK_BYTES: usize = 64 << 10;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// A player was handed something other than the title.
#[derive(Debug, thiserror::Error)]
#[error("a player was handed wrong bytes of {path}, from offset {offset} on")]
pub(crate) struct WrongBytes {
    path: String,
    offset: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Gateway {
    site: Site,
    /// Set to `None` by a daemon that ends before it is ready.
    ready: Arc<OnceLock<Option<Ready>>>,
    /// Keeps a connection from one segment to the next, as players do.
    player: Agent,
}

fn agent(patience: Option<Duration>) -> Agent {
    Agent::config_builder().proxy(None).timeout_global(patience).build().into()
}

impl Gateway {
    pub(super) fn new(site: Site, ready: Arc<OnceLock<Option<Ready>>>) -> Self {
        Self { site, ready, player: agent(None) }
    }

    /// A web server that has the titles under `/watch/`, as a player at `site` reaches it.
    pub(super) fn of_plain_server(site: Site, http: SocketAddr) -> Self {
        Self::new(site, Arc::new(Some(Ready { udp: http, http, web: None }).into()))
    }

    pub(crate) fn ready(&self) -> Option<Ready> {
        self.ready.get().copied().flatten()
    }

    /// Waits until the daemon serves or has ended.
    pub(crate) fn wait(&self) -> Option<Ready> {
        *self.ready.wait()
    }

    /// Waits for a daemon that is still starting.
    pub(crate) fn url(&self, route: &str) -> anyhow::Result<String> {
        let address = self.wait().context("the daemon ended before it was ready")?.http;
        Ok(format!("http://{address}{}", utf8_percent_encode(route, ESCAPED)))
    }

    /// The same at its web listener.
    pub(crate) fn web_url(&self, route: &str) -> anyhow::Result<String> {
        let address = self.wait().and_then(|ready| ready.web).context("it serves no browsers")?;
        Ok(format!("http://{address}{}", utf8_percent_encode(route, ESCAPED)))
    }

    /// Does not wait for a daemon that is still starting, since callers ask again.
    pub(crate) fn json<T: DeserializeOwned + Send>(&self, route: &str) -> anyhow::Result<T> {
        self.ready().context("the daemon is not ready")?;
        let url = self.url(route)?;
        self.site.visit(|| {
            let body = agent(Some(STATUS_PATIENCE)).get(url).call()?.into_body().read_to_vec()?;
            Ok(serde_json::from_slice(&body)?)
        })
    }

    /// A response that may never end.
    pub(crate) fn open(&self, route: &str) -> anyhow::Result<impl Read + use<>> {
        let url = self.url(route)?;
        self.site.visit(|| Ok(agent(None).get(url).call()?.into_body().into_reader()))
    }

    /// A whole title, as fast as it can come.
    pub(super) fn download(&self, path: &str) -> anyhow::Result<impl Read + use<>> {
        let url = self.url(&format!("/watch/{path}"))? + "?download";
        self.site.visit(|| Ok(agent(None).get(url).call()?.into_body().into_reader()))
    }

    /// Replaces the goal that the daemon owns, or removes it.
    pub(super) fn set_goal(&self, goal: Option<Value>) -> anyhow::Result<()> {
        let (url, agent) = (self.url("/api/goal")?, agent(Some(GOAL_PATIENCE)));
        self.site.visit(|| {
            let sent = match goal {
                Some(goal) => {
                    agent.put(url).content_type("application/json").send(goal.to_string())
                }
                None => agent.delete(url).call(),
            };
            sent.map(drop).context("a daemon did not take its new goal")
        })
    }

    /// Reads a title from byte `next` to its end, and compares it with the file in `library`.
    /// `take` hears how far that has come, and says whether to go on.
    pub(crate) fn watch(
        &self,
        library: &Path,
        path: &str,
        mut next: u64,
        mut take: impl FnMut(u64) -> bool + Send,
    ) -> anyhow::Result<()> {
        let url = self.url(&format!("/watch/{path}"))?;
        let mut original = File::open(library.join(path))?;
        original.seek(SeekFrom::Start(next))?;
        self.site.visit(|| {
            let response = self.player.get(url).header("range", format!("bytes={next}-")).call()?;
            let mut body = response.into_body().into_reader();
            let (mut found, mut expected) = (vec![0; CHUNK_BYTES], vec![0; CHUNK_BYTES]);
            loop {
                let count = body.read(&mut found)?;
                let is_right = match count {
                    0 => original.read(&mut expected)? == 0,
                    _ => {
                        original.read_exact(&mut expected[..count]).is_ok()
                            && found[..count] == expected[..count]
                    }
                };
                ensure!(is_right, WrongBytes { path: path.into(), offset: next });
                next += count as u64;
                if count == 0 || !take(next) {
                    return Ok(());
                }
            }
        })
    }
}
