//! Starts daemons on free ports, and stops them when a test ends.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use ureq::http::Response;
use ureq::{Agent, Body};

/// The demo's clip: H.264 in MP4, with a media rate.
pub(crate) const CLIP: &[u8] = include_bytes!("../../deploy/testbed/demo/clip.mp4");
pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_tributary");
/// Only a broken test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `condition` holds.
#[track_caller]
pub(crate) fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_in_time(condition), "gave up waiting until {what}");
}

pub(crate) fn holds_in_time(mut condition: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while !condition() {
        if began.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

/// Says why a test does nothing here. It writes directly, since the harness hides what a passing
/// test prints.
pub(crate) fn skip(why: &str) {
    writeln!(std::io::stderr(), "skipped: {why}").ok();
}

/// Whether a program is installed. If not, it says what is skipped.
pub(crate) fn has(program: &str, purpose: &str) -> bool {
    let is_there = Command::new(program).arg("--version").output().is_ok();
    if !is_there {
        skip(&format!("{purpose} needs {program}"));
    }
    is_there
}

pub(crate) fn noise(bytes: usize) -> Vec<u8> {
    let mut content = vec![0; bytes];
    fastrand::Rng::with_seed(bytes as u64).fill(&mut content);
    content
}

pub(crate) fn body(response: Response<Body>) -> Vec<u8> {
    let mut bytes = Vec::new();
    response.into_body().into_reader().read_to_end(&mut bytes).unwrap();
    bytes
}

/// The bytes that the files under `folder` take on disk.
pub(crate) fn disk_bytes(folder: &Path) -> u64 {
    let files = walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.metadata().ok());
    files.filter(fs::Metadata::is_file).map(|file| file.len().next_multiple_of(4096)).sum()
}

pub(crate) struct Daemon {
    child: Child,
    stdout: BufReader<ChildStdout>,
    log: PathBuf,
    pub(crate) data: PathBuf,
    pub(crate) udp: String,
    pub(crate) http: String,
    /// Empty unless it has a web listener.
    pub(crate) web: String,
}

impl Daemon {
    /// Starts `tributary ARGS` with its data in `folder/name`, on free ports unless `args` names them.
    pub(crate) fn spawn(folder: &Path, name: &str, args: &[&str]) -> Self {
        Self::spawn_with(folder, name, args, &[])
    }

    pub(crate) fn spawn_with(
        folder: &Path,
        name: &str,
        args: &[&str],
        environment: &[(&str, &str)],
    ) -> Self {
        Self::spawn_program(PROGRAM.as_ref(), folder, name, args, environment)
    }

    pub(crate) fn spawn_program(
        program: &Path,
        folder: &Path,
        name: &str,
        args: &[&str],
        environment: &[(&str, &str)],
    ) -> Self {
        let (data, log) = (folder.join(name), folder.join(format!("{name}.log")));
        let mut command = Command::new(program);
        command
            .args(args)
            .args([OsStr::new("--exit-with-stdin"), "--data".as_ref(), data.as_ref()])
            .current_dir(folder);
        for flag in ["--listen", "--http"].into_iter().filter(|flag| !args.contains(flag)) {
            command.args([flag, "127.0.0.1:0"]);
        }
        command
            .env_clear()
            .envs(environment.iter().copied())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&log).unwrap());
        let mut child = command.spawn().unwrap();
        Self {
            stdout: BufReader::new(child.stdout.take().unwrap()),
            child,
            log,
            data,
            udp: String::new(),
            http: String::new(),
            web: String::new(),
        }
    }

    pub(crate) fn ready(mut self) -> Self {
        let line = self.line();
        let addresses = line.strip_prefix("ready udp=").and_then(|rest| rest.split_once(" http="));
        let (udp, http) = addresses.unwrap_or_else(|| panic!("not a ready line: {line:?}"));
        let (http, web) = http.split_once(" web=").unwrap_or((http, ""));
        (self.udp, self.http, self.web) = (udp.into(), http.into(), web.into());
        self
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub(crate) fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Response<Body> {
        Self::request_at(&self.http, method, path, headers)
    }

    /// A `GET` at its web listener.
    pub(crate) fn web(&self, path: &str, headers: &[(&str, &str)]) -> Response<Body> {
        Self::request_at(&self.web, "GET", path, headers)
    }

    fn request_at(
        address: &str,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Response<Body> {
        let config = Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(PATIENCE));
        let request =
            ureq::http::Request::builder().method(method).uri(format!("http://{address}{path}"));
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        Agent::from(config.build()).run(request.body(()).unwrap()).unwrap()
    }

    pub(crate) fn get(&self, path: &str) -> Response<Body> {
        self.request("GET", path, &[])
    }

    pub(crate) fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&body(self.get(path))).unwrap_or_default()
    }

    /// The number at this JSON pointer in `/api/status`.
    pub(crate) fn count(&self, pointer: &str) -> u64 {
        self.json("/api/status").pointer(pointer).and_then(Value::as_u64).unwrap()
    }

    pub(crate) fn paths(&self) -> Vec<String> {
        let titles = self.json("/api/titles");
        titles
            .as_array()
            .into_iter()
            .flatten()
            .map(|title| title["path"].as_str().unwrap().into())
            .collect()
    }

    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        wait_until("the daemon exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM, and checks that the daemon exits cleanly.
    pub(crate) fn stop(mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0));
    }
}

/// Kills the daemon, which tells nobody.
impl Drop for Daemon {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

/// A tracker, and a folder with a library in it.
pub(crate) struct Rig {
    pub(crate) tracker: Option<Daemon>,
    folder: TempDir,
    /// The daemons that another program runs, by name.
    pub(crate) programs: BTreeMap<&'static str, PathBuf>,
}

impl Rig {
    pub(crate) fn new(files: &[(&str, &[u8])]) -> Self {
        Self::with_tracker(files, &[])
    }

    pub(crate) fn with_tracker(files: &[(&str, &[u8])], flags: &[&str]) -> Self {
        let mut rig = Self::without_tracker(files);
        rig.start_tracker(flags);
        rig
    }

    pub(crate) fn without_tracker(files: &[(&str, &[u8])]) -> Self {
        let rig =
            Self { tracker: None, folder: tempfile::tempdir().unwrap(), programs: BTreeMap::new() };
        fs::create_dir(rig.path("library")).unwrap();
        files.iter().for_each(|(path, content)| rig.put(path, content));
        rig
    }

    pub(crate) fn start_tracker(&mut self, flags: &[&str]) {
        self.tracker = Some(self.spawn("tracker", &[&["tracker"], flags].concat()).ready());
    }

    pub(crate) fn path(&self, inside: &str) -> PathBuf {
        self.folder.path().join(inside)
    }

    pub(crate) fn ticket(&self, role: &str) -> String {
        fs::read_to_string(self.path("tracker/tickets").join(role)).unwrap()
    }

    pub(crate) fn put(&self, path: &str, content: &[u8]) {
        let file = self.path("library").join(path);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, content).unwrap();
    }

    pub(crate) fn spawn(&self, name: &str, args: &[&str]) -> Daemon {
        let program = self.programs.get(name).map_or(PROGRAM.as_ref(), PathBuf::as_path);
        Daemon::spawn_program(program, self.folder.path(), name, args, &[])
    }

    /// A media server whose whole library the tracker has heard of.
    pub(crate) fn origin(&self, flags: &[&str]) -> Daemon {
        let args =
            ["media-server", "--ticket", "tracker/tickets/publisher", "--library", "library"];
        let origin = self.spawn("origin", &[&args, flags].concat()).ready();
        wait_until("the library is indexed", || origin.json("/api/status")["indexed"] == true);
        let tracker = self.tracker.as_ref().unwrap();
        wait_until("the tracker has the catalogue", || {
            tracker.count("/paths") == origin.count("/paths")
        });
        origin
    }

    pub(crate) fn peer(&self, name: &str, flags: &[&str]) -> Daemon {
        self.spawn(name, &[&["peerd", "--ticket", "tracker/tickets/viewer"], flags].concat())
            .ready()
    }

    /// A viewer that has restarted with all of `path` in its cache.
    pub(crate) fn seeded_peer(&self, name: &str, path: &str, flags: &[&str]) -> Daemon {
        let first = self.peer(name, flags);
        body(first.get(&format!("/watch/{path}?download")));
        // A peer says at once what it holds when it starts, and otherwise only now and then.
        first.stop();
        let peer = self.peer(name, flags);
        wait_until("the tracker knows of the holder", || {
            self.tracker.as_ref().unwrap().count("/swarms") > 0
        });
        peer
    }
}
