//! `tributary demo`: a small swarm of real processes on localhost, playing an embedded clip.

mod board;
pub(crate) mod encoder;
mod film;
mod live;
mod page;
mod row;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use tributary_daemon::process::{Shutdown, say};
use tributary_wire::Size;

use self::board::Board;
use self::film::Film;
use self::live::Broadcast;
use self::row::Row;
use crate::real::{Deployment, Gateway, Interrupted, OriginStatus, Site, isps};

const VIEWERS: u32 = 6;
/// Viewers are dealt to these in turn. Everything else is in the first.
const ISPS: [&str; 3] = ["north", "east", "west"];
/// Far enough apart that each viewer finds earlier ones ahead of it.
const ARRIVAL_GAP: Duration = Duration::from_millis(1500);
/// Time to open the URL and watch the clip's 24 seconds.
const LENGTH: Duration = Duration::from_secs(30);
const REDRAW: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Serve the videos in this folder instead of the built-in clip
    #[arg(long, value_name = "DIR")]
    library: Option<PathBuf>,
    /// Watch a live broadcast instead
    #[arg(long, conflicts_with = "library")]
    live: bool,
    /// Stay up until Ctrl-C
    #[arg(long)]
    keep: bool,
}

/// What the viewers watch.
#[derive(Clone)]
enum Show {
    Film(Film),
    Live(Broadcast),
}

struct Demo {
    deployment: Deployment,
    show: Show,
    origin: Gateway,
    /// One in each ISP, or only localhost where the system has no other loopback address.
    sites: Vec<Site>,
    /// The user's own peer, the helper, and then the viewers.
    peers: Vec<(Gateway, Row)>,
    players: Vec<JoinHandle<anyhow::Result<()>>>,
    viewers: u32,
    /// Bytes that the players have compared with the original.
    checked: Arc<AtomicU64>,
    began: Instant,
}

pub(crate) fn run(options: Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    let outcome = Demo::start(&options, shutdown).and_then(|mut demo| {
        demo.introduce(options.keep)?;
        let mut board = Board::new()?;
        let outcome = demo.play(&mut board, options.keep);
        demo.sum_up(board);
        outcome
    });
    outcome.or_else(|error| if error.is::<Interrupted>() { Ok(()) } else { Err(error) })
}

impl Demo {
    fn start(options: &Options, shutdown: &Shutdown) -> anyhow::Result<Self> {
        let mut deployment = Deployment::new(None, shutdown)?;
        let library = film::library(&deployment, options.library.clone())?;
        let sites: Option<Vec<_>> = (0..ISPS.len()).map(isps::loopback).collect();
        let sites = sites.unwrap_or(vec![Site::LOCALHOST]);
        let home = &sites[0];
        say("Starting a tracker, a media server, a helper and viewers on localhost.");
        let web = [format!("--web={}:0", home.address), "--public=**".into()];
        deployment.start_tracker(home, &web[..1])?;
        let origin = deployment.start_origin(home, &library, &web)?;
        if sites.len() > 1 {
            let map = isps::map(home, &ISPS.map(String::from), &[], None);
            let status = deployment.start_portal(home, &map)?.url("/")?;
            say(format_args!("A portal puts them in {} ISPs: {status}", ISPS.len()));
        } else {
            say("This system has only one loopback address, so there are no ISPs and no portal.");
        }
        let yours = deployment.start_peer("you", home, &[])?;
        let lends = ["--helper", "--storage=200MB", "--upload=10mbit"].map(String::from);
        let helper = deployment.start_peer("helper", home, &lends)?;
        let show = match options.live {
            true => Show::Live(Broadcast::start(&mut deployment, home)?),
            false => Show::Film(Film::find(&mut deployment, library, &yours)?),
        };
        let peers = vec![(yours, Row::new("you")), (helper, Row::new("helper"))];
        let (players, viewers, checked) = Default::default();
        let began = Instant::now();
        Ok(Self { deployment, show, origin, sites, peers, players, viewers, checked, began })
    }

    fn introduce(&self, keep: bool) -> anyhow::Result<()> {
        let yours = &self.peers[0].0;
        let (players, route) = match &self.show {
            Show::Film(film) => ("a browser or mpv:", format!("/watch/{}", film.path)),
            Show::Live(_) => ("mpv or ffplay:", live::ROUTE.into()),
        };
        let (watch, status) = (yours.url(&route)?, yours.url("/")?);
        page::open(&self.deployment)?;
        match (&self.show, tributary_web_bundle::MISSING) {
            (Show::Film(film), None) => {
                let player = self.origin.web_url(&format!("/embed/{}", film.path))?;
                say(format_args!("  Open in two tabs, to share: {player}?autoplay&muted"));
            }
            (Show::Film(_), Some(cause)) => say(format_args!("  Note that {cause}.")),
            (Show::Live(_), _) => {}
        }
        say(format_args!("  Watch in {players:<17}  {watch}"));
        say(format_args!("  Your peer's page:           {status}\n"));
        match keep {
            true => say("The swarm stays up until Ctrl-C.\n"),
            false => say(format_args!("It ends after {LENGTH:?}; --keep would keep it up.\n")),
        }
        Ok(())
    }

    fn play(&mut self, board: &mut Board, keep: bool) -> anyhow::Result<()> {
        while keep || self.began.elapsed() < LENGTH {
            if self.viewers < VIEWERS && self.began.elapsed() >= ARRIVAL_GAP * self.viewers {
                self.add_viewer()?;
            }
            for player in self.players.extract_if(.., |player| player.is_finished()) {
                player.join().map_err(|_| anyhow!("a player's thread failed"))??;
            }
            let rows = self.rows();
            board.show(self.began.elapsed().as_secs(), &rows, self.whole(&rows));
            self.deployment.wait_until(Instant::now() + REDRAW)?;
        }
        Ok(())
    }

    fn add_viewer(&mut self) -> anyhow::Result<()> {
        let site = &self.sites[self.viewers as usize % self.sites.len()];
        self.viewers += 1;
        let name = format!("viewer-{}", self.viewers);
        let flags = ["--storage=200MB".to_owned()];
        let gateway = self.deployment.start_peer(&name, site, &flags)?;
        self.peers.push((gateway.clone(), Row::new(&name)));
        let (show, checked) = (self.show.clone(), self.checked.clone());
        let count = move |bytes| _ = checked.fetch_add(bytes, Ordering::Relaxed);
        self.players.push(thread::Builder::new().spawn(move || {
            let played = match show {
                Show::Film(film) => film.watch(&gateway, count),
                Show::Live(broadcast) => broadcast.watch(&gateway, count),
            };
            played.with_context(|| format!("{name} cannot play"))
        })?);
        Ok(())
    }

    /// A peer that does not answer keeps its last figures.
    fn rows(&mut self) -> Vec<Row> {
        for (gateway, row) in &mut self.peers {
            if let Ok(status) = gateway.json("/api/status") {
                row.update(status);
            }
        }
        self.peers.iter().map(|(_, row)| row.clone()).collect()
    }

    /// The bytes that fill a bar.
    fn whole(&self, rows: &[Row]) -> u64 {
        match &self.show {
            Show::Film(film) => film.bytes,
            Show::Live(_) => rows.iter().map(|row| row.received.total()).max().unwrap_or(0),
        }
    }

    fn sum_up(&mut self, board: Board) {
        let rows = self.rows();
        board.finish(self.began.elapsed().as_secs(), &rows, self.whole(&rows));
        let viewers = rows.iter().filter(|row| row.name != "helper");
        let received: u64 = viewers.map(|row| row.received.total()).sum();
        let source = match &self.show {
            Show::Film(_) => &self.origin,
            Show::Live(broadcast) => &broadcast.source,
        };
        let status = source.json::<OriginStatus>("/api/status");
        let Some(status) = status.ok().filter(|_| received > 0) else { return };
        // What tabs have received is not in the table.
        let sent = status.sent - status.sent_to_web;
        match &self.show {
            Show::Film(film) => film.sum_up(received, sent, &rows),
            Show::Live(broadcast) => broadcast.sum_up(received, sent),
        }
        let checked = Size(self.checked.load(Ordering::Relaxed));
        say(format_args!("{} players compared {checked} with the original.", self.viewers));
    }
}
