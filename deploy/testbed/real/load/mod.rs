//! `tributary load`: real trackers on loopback, and as many peers as they are to hold. It measures
//! CPU time and memory, so its figures hardly depend on what else the machine is doing.

pub(crate) mod crowd;

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::value_parser;
use indicatif::ProgressBar;
use rustix::process::{Resource, getrlimit};
use tributary_daemon::process::{Shutdown, UsageError, say};

use self::crowd::Counts;
use super::Site;
use super::process::Process;
use super::usage::{self, TICK_SECONDS};

/// Each peer takes a descriptor, and a port of its crowd's address.
const MOST_IN_A_CROWD: u64 = 10_000;
const SPARE_DESCRIPTORS: u64 = 64;
/// The test gives up when nobody has joined for this long.
const JOIN_PATIENCE: Duration = Duration::from_secs(60);
const POLL_PERIOD: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How many peers to connect. Each takes about 100 kB of this machine's memory
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = value_parser!(u64).range(2..=200_000))]
    peers: u64,
    /// How long to measure them at a viewer's pace, and then flat out
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Set a goal, so that every peer gets prices and sends a report each second
    #[arg(long)]
    goals: bool,
    /// How many trackers share the peers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=32))]
    trackers: u8,
    /// The Redis that they share, in a database that no deployment uses
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
}

pub(crate) fn run(options: Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    if options.trackers > 1 && options.redis.is_none() {
        return Err(
            UsageError("several trackers need a Redis: name one with --redis".into()).into()
        );
    }
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let mut test = Test::start(&options, folder.path(), shutdown)?;
    let (peers, span) = (options.peers as f64, Duration::from_secs(options.seconds));

    let joined = test.wait_for_joins(options.peers)?;
    say(format_args!(
        "joined   {peers} peers, {:.0} per CPU-second",
        peers / joined.cpu_seconds.max(TICK_SECONDS)
    ));

    let steady = test.read_after(span, "rush")?;
    let seconds = (steady.at - joined.at).as_secs_f64();
    say(format_args!(
        "steady   {:.3} cores, which is {:.1} µs and {:.0} bytes a second for each peer",
        steady.cpu_since(&joined) / seconds,
        steady.cpu_since(&joined) / seconds / peers * 1e6,
        (steady.counts.wire_bytes - joined.counts.wire_bytes) as f64 / seconds / peers,
    ));

    let rushed = test.read_after(span, "")?;
    let answers = rushed.counts.answers - steady.counts.answers;
    let pace = answers as f64 / rushed.cpu_since(&steady);
    say(format_args!("rush     {answers} announces answered, {pace:.0} per CPU-second"));

    let peaks = test.trackers.iter().map(|tracker| usage::peak_bytes(tracker.id()));
    let peaks = peaks.collect::<anyhow::Result<Vec<_>>>()?;
    say(format_args!(
        "memory   {} MB at the peak in one tracker, and {:.1} kB for each peer in all",
        peaks.iter().max().unwrap_or(&0) / 1_000_000,
        peaks.iter().sum::<u64>() as f64 / peers / 1e3,
    ));
    let lost = rushed.counts.losses;
    ensure!(lost == 0, "{lost} connections were lost: the machine is too busy for so many peers");
    say("held     every connection, from its start to the end");
    Ok(())
}

struct Test<'a> {
    crowds: Vec<Crowd>,
    trackers: Vec<Process>,
    shutdown: &'a Shutdown,
}

/// The sums over the crowds and over the trackers, at one moment.
struct Reading {
    at: Instant,
    counts: Counts<u64>,
    cpu_seconds: f64,
}

impl Reading {
    /// At least one tick of the clock that measures it.
    fn cpu_since(&self, earlier: &Self) -> f64 {
        (self.cpu_seconds - earlier.cpu_seconds).max(TICK_SECONDS)
    }
}

impl<'a> Test<'a> {
    fn start(options: &Options, folder: &Path, shutdown: &'a Shutdown) -> anyhow::Result<Self> {
        let mut test = Self { crowds: Vec::new(), trackers: Vec::new(), shutdown };
        for number in 0..options.trackers {
            let mut args = vec!["tracker", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"];
            args.extend(options.redis.iter().flat_map(|url| ["--redis", url]));
            args.extend(options.goals.then_some("--viewer-goal=1"));
            let data = folder.join(number.to_string());
            let args =
                args.into_iter().map(OsString::from).chain(["--data".into(), data.clone().into()]);
            let log = data.with_extension("log");
            test.trackers.push(Process::spawn(&Site::LOCALHOST, &Vec::from_iter(args), log)?);
        }
        let began = Instant::now();
        let addresses: Vec<_> = loop {
            let ready = test.trackers.iter().map(|tracker| Some(tracker.gateway.ready()?.udp));
            if let Some(addresses) = ready.collect() {
                break addresses;
            }
            ensure!(began.elapsed() < JOIN_PATIENCE, "the trackers do not start: check --redis");
            test.pause()?;
        };
        let descriptors = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
        let size = descriptors.saturating_sub(SPARE_DESCRIPTORS).clamp(1, MOST_IN_A_CROWD);
        for (number, first) in (0..options.peers).step_by(size as usize).enumerate() {
            let from = ([127, 1, (number >> 8) as u8, number as u8], 0).into();
            let (ticket, peers) =
                (folder.join("0/tickets/viewer"), size.min(options.peers - first));
            test.crowds.push(Crowd::start(&ticket, peers, from, &addresses)?);
        }
        Ok(test)
    }

    fn wait_for_joins(&mut self, peers: u64) -> anyhow::Result<Reading> {
        let (progress, mut last_join) = (ProgressBar::new(peers), Instant::now());
        loop {
            let reading = self.read("")?;
            let joined = reading.counts.joins.saturating_sub(reading.counts.losses);
            if joined >= peers {
                progress.finish_and_clear();
                return Ok(reading);
            }
            if joined > progress.position() {
                last_join = reading.at;
                progress.set_position(joined);
            }
            ensure!(
                last_join.elapsed() < JOIN_PATIENCE,
                "only {joined} of {peers} peers could join"
            );
            self.pause()?;
        }
    }

    fn read_after(&mut self, span: Duration, order: &str) -> anyhow::Result<Reading> {
        let until = Instant::now() + span;
        while Instant::now() < until {
            self.pause()?;
        }
        self.read(order)
    }

    /// Also gives the crowds an order.
    fn read(&mut self, order: &str) -> anyhow::Result<Reading> {
        let mut counts = Counts::<u64>::default();
        let used = self.trackers.iter().map(|tracker| usage::cpu_seconds(tracker.id()));
        let cpu_seconds = used.sum::<anyhow::Result<_>>()?;
        let at = Instant::now();
        for crowd in &mut self.crowds {
            let Counts { joins, losses, answers, wire_bytes } =
                crowd.ask(order).context("a process of peers has ended")?;
            counts.joins += joins;
            counts.losses += losses;
            counts.answers += answers;
            counts.wire_bytes += wire_bytes;
        }
        Ok(Reading { at, counts, cpu_seconds })
    }

    fn pause(&mut self) -> anyhow::Result<()> {
        thread::sleep(POLL_PERIOD);
        ensure!(!self.shutdown.is_requested(), "the load test was stopped");
        self.trackers.iter_mut().try_for_each(|tracker| tracker.check("a tracker"))
    }
}

/// A process of peers. It ends when its standard input closes.
struct Crowd(Child);

impl Crowd {
    fn start(
        ticket: &Path,
        peers: u64,
        from: SocketAddr,
        to: &[SocketAddr],
    ) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["crowd", &format!("--peers={peers}"), &format!("--from={from}")]);
        command.args(to.iter().map(|to| format!("--to={to}"))).arg("--ticket").arg(ticket);
        // Every socket would repeat the same advice.
        command.env_clear().env("TRIBUTARY_LOG", "error");
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        child.map(Self).context("cannot start a process of peers")
    }

    fn ask(&mut self, order: &str) -> Option<Counts<u64>> {
        writeln!(self.0.stdin.as_mut()?, "{order}").ok()?;
        serde_json::from_str(&BufReader::new(self.0.stdout.as_mut()?).lines().next()?.ok()?).ok()
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
