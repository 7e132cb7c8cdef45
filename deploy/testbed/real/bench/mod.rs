//! `tributary bench`: Tributary and its rivals do the same jobs on the same shaped hosts, and the
//! kernel counts their bytes and their time.

mod broadcast;
mod browsers;
mod evening;
mod far;
mod job;
mod origin;
mod ours;
mod program;
mod race;
mod report;
mod rival;
mod table;

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::value_parser;
use tributary_daemon::process::{Shutdown, UsageError, say};
use tributary_wire::{Rate, Size};

use self::job::{Job, Kind};
use self::ours::Ours;
use self::race::Course;
use self::report::{Entry, Report, Results};
use self::rival::{Rival, Transport};

/// BitTorrent's pieces are powers of two in this range.
const PIECE_BYTES: std::ops::RangeInclusive<u64> = 16 << 10..=64 << 20;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
enum Choice {
    /// Viewers join a second apart, and watch a film of 2 Mbit/s
    Vod,
    /// Hosts download one file at once
    Push,
    /// A download with nothing shaped
    Cpu,
    /// Viewers with adaptive players come and go on home networks, beside nginx
    Evening,
    /// One download over a long path, beside nginx
    Far,
    /// A live stream to viewers who run peerd
    Broadcast,
    /// Hosts download from a media server that has one thread, and then more
    Origin,
    /// Chromiums behind home routers play HLS, beside p2p-media-loader
    Browsers,
    /// They watch what ffmpeg sends over RTMP, beside the same as HLS
    Live,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The jobs to run
    #[arg(value_enum, default_values = ["vod", "push", "cpu"])]
    jobs: Vec<Choice>,
    /// A Python that has libtorrent: pip install libtorrent
    #[arg(long, value_name = "PROGRAM", default_value = "python3")]
    python: PathBuf,
    /// For browsers and live, a node_modules that has hls.js, p2p-media-loader-hlsjs and bittorrent-tracker
    #[arg(long, value_name = "DIR", default_value = "node_modules")]
    modules: PathBuf,
    /// For those two, evening and far, the ways to deliver it
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', value_parser = browsers::DELIVERIES, default_values = browsers::DELIVERIES)]
    deliveries: Vec<String>,
    /// The length of a title or a broadcast [default: 100 in browsers and live, 30 in broadcast]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(8..=600))]
    seconds: Option<u16>,
    /// For vod, push and broadcast, the delay one way inside an ISP. Between two it is twice that
    #[arg(long, value_name = "MS", default_value_t = 0, value_parser = value_parser!(u16).range(..=500))]
    delay: u16,
    /// For those and far, the share of packets that are lost
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0, value_parser = percentage)]
    loss: f64,
    /// For broadcast, puts each viewer behind a home router
    #[arg(long)]
    routers: bool,
    /// For broadcast and live, the stream's rate
    #[arg(long, value_name = "RATE", default_value = "2mbit", value_parser = stream_rate)]
    rate: Rate,
    /// For evening, draws other viewers
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// For evening, changes a key of its scenario, like portal=true; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The hosts that fetch [default: 18 in push, 1 in cpu, 8 in browsers and live, otherwise 12]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=250))]
    hosts: Option<u16>,
    /// Each one's uplink [default: 6mbit in vod, 10mbit in push, none in cpu, 4mbit in browsers and live, 1.5 times the stream in broadcast]
    #[arg(long, value_name = "RATE", value_parser = uplink)]
    uplink: Option<Rate>,
    /// The title's size [default: 8MB in vod, 24MB in push, 500MB in cpu, 200MB in origin, 30MB in far]
    #[arg(long, value_parser = title_size)]
    size: Option<Size>,
    /// The piece sizes that libtorrent tries [default: 16KiB,64KiB,256KiB; in cpu 256KiB,1MiB,4MiB]
    #[arg(long, value_name = "SIZE,…", value_delimiter = ',', value_parser = piece_size)]
    pieces: Vec<Size>,
    /// The folder for report.json and report.html
    #[arg(long, value_name = "DIR", default_value = "runs/bench")]
    out: PathBuf,
}

impl Options {
    fn delivers(&self, delivery: &str) -> bool {
        self.deliveries.iter().any(|it| it == delivery)
    }

    /// One way, inside an ISP and between two.
    fn delays(&self) -> [f64; 2] {
        [1e-3, 2e-3].map(|unit| unit * f64::from(self.delay))
    }

    /// For a job's description.
    fn links(&self) -> String {
        let delay = (self.delay > 0).then(|| format!(", {} ms of delay", self.delay));
        let loss = (self.loss > 0.0).then(|| format!(", {}% loss", self.loss));
        delay.into_iter().chain(loss).collect()
    }
}

pub(crate) fn run(options: &Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    let mut races = Vec::new();
    for choice in &options.jobs {
        match choice {
            Choice::Vod => races.push(Kind::Vod),
            Choice::Push => races.push(Kind::Push),
            Choice::Cpu => races.push(Kind::Cpu),
            Choice::Evening => evening::run(options, shutdown)?,
            Choice::Far => far::run(options, shutdown)?,
            Choice::Broadcast => broadcast::run(options, shutdown)?,
            Choice::Origin => origin::run(options, shutdown)?,
            Choice::Browsers => browsers::run(browsers::Job::Title, options, shutdown)?,
            Choice::Live => browsers::run(browsers::Job::Live, options, shutdown)?,
        }
    }
    if races.is_empty() { Ok(()) } else { race_libtorrent(&races, options, shutdown) }
}

fn race_libtorrent(kinds: &[Kind], options: &Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    let version = rival::version(&options.python).map_err(UsageError)?;
    let out = &options.out;
    fs::create_dir_all(out).with_context(|| {
        format!("cannot create {}: choose another folder with --out", out.display())
    })?;
    let mut report = Report::new(version);
    for &kind in kinds {
        let job = Job::new(kind, options);
        say(format_args!("{}", job.about()));
        let results = compare(&job, options, shutdown)?;
        results.table().iter().for_each(|line| say(format_args!("  {line}")));
        report.jobs.push(results);
        report.write(out)?;
    }
    say(format_args!("Report: {}", out.join("report.html").display()));
    Ok(())
}

fn compare(job: &Job, options: &Options, shutdown: &Shutdown) -> anyhow::Result<Results> {
    let progress = indicatif::ProgressBar::new(1 + 2 * job.pieces.len() as u64);
    progress.tick();
    let ours = {
        let course = Course::new(job, shutdown)?;
        course.race(Ours::start(&course)?)?
    };
    let mut theirs = Vec::new();
    for transport in [Transport::Tcp, Transport::Utp] {
        for &piece in &job.pieces {
            progress.inc(1);
            let course = Course::new(job, shutdown)?;
            let figures = course.race(Rival::start(&course, &options.python, transport, piece)?)?;
            theirs.push(Entry { transport, piece_bytes: piece.0, figures });
        }
    }
    progress.finish_and_clear();
    Ok(Results::new(job, ours, theirs))
}

fn uplink(text: &str) -> Result<Rate, String> {
    let rate = text.parse::<Rate>().map_err(|cause| cause.to_string())?;
    (1e5..=1e10).contains(&rate.0).then_some(rate).ok_or("write 100kbit to 10gbit".into())
}

fn stream_rate(text: &str) -> Result<Rate, String> {
    let rate = text.parse::<Rate>().map_err(|cause| cause.to_string())?;
    (1e6..=2e7).contains(&rate.0).then_some(rate).ok_or("write 1mbit to 20mbit".into())
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let share = text.trim_end_matches('%').parse().ok();
    share.filter(|share| (0.0..=50.0).contains(share)).ok_or("write a number from 0 to 50")
}

fn title_size(text: &str) -> Result<Size, String> {
    let size = text.parse::<Size>().map_err(|cause| cause.to_string())?;
    (100_000..=20_000_000_000).contains(&size.0).then_some(size).ok_or("write 100kB to 20GB".into())
}

fn piece_size(text: &str) -> Result<Size, String> {
    let size = text.parse::<Size>().map_err(|cause| cause.to_string())?;
    let is_valid = size.0.is_power_of_two() && PIECE_BYTES.contains(&size.0);
    is_valid.then_some(size).ok_or("write a power of two from 16KiB to 64MiB".into())
}
