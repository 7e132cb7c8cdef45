//! The jobs `browsers` and `live`: Chromiums behind home routers play one title or one broadcast,
//! from a plain server, with p2p-media-loader, and with our module.

mod audience;
mod programs;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tributary_daemon::process::{Shutdown, UsageError};
use tributary_wire::Rate;

use self::audience::Audience;
use super::Options;
use super::table::Table;

pub(super) const DELIVERIES: [&str; 3] = ["plain", "p2p-media-loader", "tributary"];
const NOTE: &str = "The kernel counts the origin’s bytes, headers and our module included, and the CPU time of all of a browser’s processes. Start-up is the median, and runs from when hls.js has loaded. The queue is the 95th percentile of a ping through the first viewer’s uplink.";
const LIVE_NOTE: &str = "The origin’s share includes the source’s bytes. The encoder draws the time of day into each picture, and each page reads it off the screen four times a second. The rivals play the media server’s HLS with hls.js.";

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Job {
    Title,
    Live,
}

impl Job {
    fn name(self) -> &'static str {
        if self == Self::Live { "live" } else { "browsers" }
    }

    fn figures(self) -> [&'static str; 6] {
        let second = if self == Self::Live { "Delay at 95%, s" } else { "Quality" };
        [
            "Origin share",
            second,
            "Start-up, s",
            "Stalls, s",
            "Uplink queue, ms",
            "A browser's CPU, %",
        ]
    }
}

pub(super) fn run(job: Job, options: &Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    let (modules, p2p_media_loader) = find_tools(&options.modules).map_err(UsageError)?;
    let (viewers, uplink, seconds) = (
        options.hosts.map_or(8, usize::from),
        options.uplink.unwrap_or(Rate(4e6)),
        options.seconds.unwrap_or(100),
    );
    let audience = Audience { job, viewers, uplink, live_rate: options.rate, seconds, modules };
    let what = match job {
        Job::Live => format!("{} over RTMP", options.rate),
        Job::Title => "HLS".into(),
    };
    let about = format!("{seconds} s of {what} to {viewers} Chromiums, with uplinks of {uplink}");
    let mut table = Table::new(job.name(), about, &job.figures());
    table.rival = Some(format!("p2p-media-loader {p2p_media_loader}"));
    table.notes = [NOTE].into_iter().chain((job == Job::Live).then_some(LIVE_NOTE)).collect();
    let library = tempfile::TempDir::with_prefix("tributary-")?;
    if job == Job::Title {
        programs::encode(library.path(), seconds)?;
    }
    for delivery in &options.deliveries {
        table.add(delivery, &audience.watch(delivery, library.path(), shutdown)?);
    }
    table.write(&options.out)
}

/// The folder of packages and p2p-media-loader's version, if everything is there.
fn find_tools(modules: &Path) -> Result<(PathBuf, String), String> {
    if let Some(cause) = tributary_web_bundle::MISSING {
        return Err(cause.into());
    }
    for program in ["chromium", "ffmpeg", "nft", "node", "ping"] {
        Command::new(program)
            .arg("--version")
            .output()
            .map_err(|_| format!("the job needs {program}: install it"))?;
    }
    let version = |package: &str| {
        let manifest = fs::read(modules.join(package).join("package.json")).ok()?;
        Some(
            serde_json::from_slice::<serde_json::Value>(&manifest).ok()?["version"]
                .as_str()?
                .to_owned(),
        )
    };
    let found =
        version("hls.js").and(version("bittorrent-tracker")).and(version("p2p-media-loader-hlsjs"));
    modules.canonicalize().ok().zip(found).ok_or(format!(
        "{} lacks the players: run `npm install --ignore-scripts hls.js p2p-media-loader-hlsjs \
         bittorrent-tracker`, and give its node_modules with --modules",
        modules.display()
    ))
}
