//! What both jobs have: a site, a tracker, a media server, and Chromiums behind home routers.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde::Deserialize;
use tributary_daemon::process::Shutdown;
use tributary_wire::Rate;

use super::{Job, programs};
use crate::real::bench::program::Program;
use crate::real::bench::table::quantile;
use crate::real::deployment::START_PATIENCE;
use crate::real::netns::{self, Network};
use crate::real::{Deployment, Site, TRACKER, usage};
use crate::record::mean;
use crate::scenario::RouterKind;

const ISPS: usize = 3;
/// One way, inside an ISP and between two.
const DELAY_SECONDS: [f64; 2] = [0.018, 0.035];
const ORIGIN_UPLINK: Rate = Rate(200e6);
const SOURCE_UPLINK: Rate = Rate(10e6);
const DOWNLINK: Rate = Rate(25e6);
/// From one viewer's start to the next one's, as a share of the title.
const GAP: f64 = 0.06;
const RTMP: &str = "rtmp://127.0.0.1:1935/live/key";

pub(super) struct Audience {
    pub(super) job: Job,
    pub(super) viewers: usize,
    pub(super) uplink: Rate,
    /// A broadcast's, with its sound.
    pub(super) live_rate: Rate,
    pub(super) seconds: u16,
    pub(super) modules: PathBuf,
}

/// What a page says of itself. Times are seconds.
#[derive(Deserialize)]
struct Viewer {
    bytes: f64,
    qualities: Vec<f64>,
    /// From the encoder to the screen, a few times a second.
    delays: Vec<f64>,
    startup: f64,
    stalled: f64,
    played: f64,
}

impl Audience {
    /// Returns the job's figures.
    pub(super) fn watch(
        &self,
        delivery: &str,
        library: &Path,
        shutdown: &Shutdown,
    ) -> anyhow::Result<[f64; 6]> {
        let mut network = Network::with_delays(ISPS, DELAY_SECONDS, 0.0)?;
        let (centre, origin) =
            (network.add_host(0, None)?, network.add_host(0, Some(ORIGIN_UPLINK))?);
        let studio = network.add_host(0, Some(SOURCE_UPLINK))?;
        let line = (Some(self.uplink), Some(DOWNLINK));
        let homes = (0..self.viewers).map(|n| network.add_home(n % ISPS, line, RouterKind::Cone));
        let homes = homes.collect::<anyhow::Result<Vec<_>>>()?;
        let (folder, mut deployment) =
            (tempfile::TempDir::with_prefix("tributary-")?, Deployment::new(None, shutdown)?);
        let (site, length) =
            (format!("http://{}", centre.address), Duration::from_secs(self.seconds.into()));
        let web = |address| vec![format!("--web={address}:0"), format!("--allow-origin={site}")];
        deployment.start_tracker(&centre, &web(centre.address))?;
        let flags = [web(origin.address), vec!["--public=**".into()]].concat();
        let server = deployment.start_origin(&origin, library, &flags)?.web_url("/")?;
        deployment.wait_for_titles(&centre, fs::read_dir(library)?.count())?;
        let stun = deployment.gateway(TRACKER).and_then(|it| it.ready()).context("no tracker")?.udp;

        // The programs end by themselves, but not while they may still be waited for.
        let (folder, lifetime) = (folder.path(), 2 * (length + START_PATIENCE));
        let _pages = self.start_site(&mut deployment, &centre, lifetime, folder)?;
        let is_live = self.job == Job::Live;
        let _encoder = is_live
            .then(|| go_on_air(&mut deployment, &studio, self.live_rate, lifetime, folder))
            .transpose()?;

        let sent = || anyhow::Ok(netns::sent(&origin)? + netns::sent(&studio)?);
        let (began, before, mut browsers) = (Instant::now(), sent()?, Vec::new());
        let pings = folder.join("pings");
        let _ping = Program::ping(&homes[0], lifetime, &netns::first_router().to_string(), &pings)?;
        let gap = length.mul_f64(GAP.min(0.5 / self.viewers as f64));
        for (home, viewer) in homes.iter().zip(0..) {
            deployment.wait_until(began + gap * viewer)?;
            let page = format!(
                "{site}/?viewer={viewer}&delivery={delivery}&server={server}&stun=stun:{stun}&live={is_live}"
            );
            let profile = folder.join(format!("profile-{viewer}"));
            browsers.push(Program::chromium(home, lifetime, &profile, [&site, &page])?);
        }
        deployment.wait_until(began + length)?;
        let viewers = (0..self.viewers).map(|viewer| hear_from(&mut deployment, folder, viewer));
        let viewers = viewers.collect::<anyhow::Result<Vec<_>>>().context(delivery.to_owned())?;

        let groups = Vec::from_iter(browsers.iter().map(Program::group));
        let total = |figure: fn(&Viewer) -> f64| viewers.iter().map(figure).sum::<f64>();
        let (bytes, second) = if is_live {
            let delays = viewers.iter().flat_map(|it| it.delays.iter().copied());
            (self.live_rate.bytes_in(total(|it| it.played)), quantile(delays.collect(), 0.95))
        } else {
            (total(|it| it.bytes), mean(viewers.iter().flat_map(|it| it.qualities.iter().copied())))
        };
        Ok([
            (sent()? - before) as f64 / bytes,
            second,
            quantile(viewers.iter().map(|it| it.startup).collect(), 0.5),
            total(|it| it.stalled),
            quantile(programs::round_trips(&pings)?, 0.95),
            100.0 * usage::group_cpu_seconds(&groups)? / total(|it| it.played),
        ])
    }

    fn start_site(
        &self,
        deployment: &mut Deployment,
        host: &Site,
        lifetime: Duration,
        folder: &Path,
    ) -> anyhow::Result<Program> {
        let mut pages = Program::site(host, lifetime, folder, &self.modules)?;
        deployment.wait_for("the site to start", || {
            (pages.has_ended() || folder.join("listening").exists()).then_some(())
        })?;
        let log = || fs::read_to_string(folder.join("site.log")).unwrap_or_default();
        ensure!(!pages.has_ended(), "the site has ended: {}", log());
        Ok(pages)
    }
}

/// Waits until a browser has played. If it never does, the error has what its page last said.
fn hear_from(deployment: &mut Deployment, folder: &Path, viewer: usize) -> anyhow::Result<Viewer> {
    let read = |name: String| fs::read_to_string(folder.join(name)).unwrap_or_default();
    let report = || read(format!("viewer-{viewer}.json"));
    deployment.wait_for("a browser to play", || serde_json::from_str(&report()).ok()).with_context(
        || {
            let log = read(format!("profile-{viewer}.log"));
            let console =
                Vec::from_iter(log.lines().filter(|line| line.contains("CONSOLE")).take(10));
            format!("its page has reported {:?}, and logged {console:?}", report())
        },
    )
}

/// Returns the encoder, once the broadcast has run for long enough to fill a playlist.
fn go_on_air(
    deployment: &mut Deployment,
    studio: &Site,
    rate: Rate,
    lifetime: Duration,
    folder: &Path,
) -> anyhow::Result<Program> {
    let source = deployment.start_broadcast("news", studio, RTMP)?;
    deployment.wait_for("the source to start", || source.ready())?;
    let (log, began) = (folder.join("encoder.log"), Instant::now());
    let mut encoder = Program::encoder(studio, lifetime, (RTMP, rate), &log)?;
    deployment.wait_until(began + Duration::from_secs(8))?;
    ensure!(!encoder.has_ended(), "ffmpeg has failed: {}", fs::read_to_string(log)?);
    Ok(encoder)
}
