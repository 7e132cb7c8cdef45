//! libtorrent in a race, as one Python process on each host.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use anyhow::{Context, ensure};
use serde::Serialize;
use tributary_wire::Size;

use super::race::{Course, Swarm};
use crate::real::Site;
use crate::record::Viewing;

const SCRIPT: &str = include_str!("rival.py");

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Transport {
    Tcp,
    Utp,
}

pub(super) struct Rival<'a> {
    course: &'a Course<'a>,
    /// The seed, and then the hosts.
    nodes: Vec<Node>,
    viewings: Vec<Viewing>,
}

/// Killed when dropped. It also ends when its standard input closes.
struct Node {
    child: Child,
    /// When it came to hold all of the title up to some byte.
    progress: mpsc::Receiver<(Instant, u64)>,
}

/// libtorrent's version, or why there is none.
pub(super) fn version(python: &Path) -> Result<String, String> {
    let output = script(python).arg("version").stderr(Stdio::null()).output().ok();
    let output = output.filter(|output| output.status.success()).ok_or(format!(
        "{} cannot import libtorrent: run `pip install libtorrent`, or name a Python that has it \
         with --python",
        python.display()
    ))?;
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

fn script(python: &Path) -> Command {
    let mut command = Command::new(python);
    command.args(["-c", SCRIPT]);
    command
}

impl<'a> Rival<'a> {
    pub(super) fn start(
        course: &'a Course,
        python: &Path,
        transport: Transport,
        piece: Size,
    ) -> anyhow::Result<Self> {
        let (title, library) = (&course.job.title, course.library());
        let torrent = library.with_extension("torrent");
        let mut make = script(python);
        make.arg("make").arg(&torrent).arg(library.join(&title.name)).arg(piece.0.to_string());
        ensure!(make.status()?.success(), "libtorrent cannot make a torrent");
        let played = if title.is_download { 0.0 } else { title.rate.bytes_in(1.0) };
        let transport = if transport == Transport::Tcp { "tcp" } else { "utp" };
        let hosts =
            course.hosts.iter().enumerate().map(|(host, site)| (site, course.folder_of(host)));
        let spawn = |(site, folder): (&Site, _)| {
            let mut command = script(python);
            command.arg("join").arg(&torrent).arg::<std::path::PathBuf>(folder);
            command.args([&site.address.to_string(), transport, &played.to_string()]);
            Node::spawn(site, command)
        };
        let nodes = [(&course.origin, library)].into_iter().chain(hosts).map(spawn);
        let nodes = nodes.collect::<anyhow::Result<Vec<_>>>()?;
        for node in &nodes {
            node.progress.recv().context("libtorrent did not start")?;
        }
        Ok(Self { course, nodes, viewings: Vec::new() })
    }
}

impl Swarm for Rival<'_> {
    /// As a tracker would, it names the seed and everybody who came before.
    fn begin(&mut self, viewing: Viewing, _: Instant) -> anyhow::Result<()> {
        let known = [&self.course.origin].into_iter().chain(&self.course.hosts[..viewing.peer]);
        let known: Vec<_> = known.map(|site| site.address.to_string()).collect();
        let input =
            self.nodes[viewing.peer + 1].child.stdin.as_mut().context("no standard input")?;
        writeln!(input, "{}", known.join(" "))?;
        self.viewings.push(viewing);
        Ok(())
    }

    fn viewings(&mut self, began: Instant) -> anyhow::Result<Vec<Viewing>> {
        for node in &mut self.nodes {
            ensure!(node.child.try_wait()?.is_none(), "a libtorrent host has ended");
        }
        for (viewing, node) in self.viewings.iter_mut().zip(&self.nodes[1..]) {
            for (at, held) in node.progress.try_iter() {
                viewing.feed((at - began).as_secs_f64(), held);
            }
        }
        Ok(self.viewings.clone())
    }

    fn processes(&self) -> Vec<u32> {
        self.nodes.iter().map(|node| node.child.id()).collect()
    }
}

impl Node {
    fn spawn(site: &Site, mut command: Command) -> anyhow::Result<Self> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        // Ctrl-C is for the benchmark, which then ends them all.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let (sender, progress) = mpsc::channel();
        let mut node = Self { child: site.visit(|| Ok(command.spawn()?))?, progress };
        let output = BufReader::new(node.child.stdout.take().context("no standard output")?);
        let mut counts = output.lines().map_while(|line| line.ok()?.parse().ok());
        thread::Builder::new()
            .spawn(move || counts.try_for_each(|held| sender.send((Instant::now(), held))))?;
        Ok(node)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
