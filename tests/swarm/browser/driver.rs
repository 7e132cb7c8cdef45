//! Drives headless Chromium over WebDriver.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::Agent;

use crate::rig::{Daemon, body, has, holds_in_time};

pub(super) const TAB: &str = "\u{e004}";
pub(super) const ENTER: &str = "\u{e007}";

/// What a failed wait reports, if the page has a video.
const VIDEO_STATE: &str = "video && {
    at: video.currentTime, paused: video.paused, seeking: video.seeking, ready: video.readyState,
    ...Object.fromEntries(['played', 'buffered'].map(name => [name, Array.from(
        { length: video[name].length }, (_, n) => [video[name].start(n), video[name].end(n)])]))
}";

pub(super) struct Browser {
    driver: Child,
    session: String,
    _home: TempDir,
}

impl Browser {
    /// `None`, and says so, where there is no Chromium.
    pub(super) fn start() -> Option<Self> {
        if !has("chromedriver", "testing the pages") {
            return None;
        }
        let home = tempfile::tempdir().unwrap();
        // It lets the system choose a port for IPv6, and ends if that one is taken for IPv4.
        let started = (0..10).find_map(|_| start_driver(home.path()));
        let (driver, port) = started.expect("chromedriver does not start");
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { driver, session, _home: home };
        let args = [
            "--headless",
            // Root, as in a container, cannot have the sandbox.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--mute-audio",
            "--lang=en-US",
            "--autoplay-policy=no-user-gesture-required",
            "--no-proxy-server",
            // WebRTC then has loopback among its addresses, and names them without multicast.
            "--allow-loopback-in-peer-connection",
            "--use-fake-ui-for-media-stream",
            "--disable-features=WebRtcHideLocalIpsWithMdns",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
        ];
        let wishes = json!({
            // A tab in the background is to be throttled, as a user's is.
            "goog:chromeOptions": {"args": args, "excludeSwitches": ["disable-background-timer-throttling"]},
            "goog:loggingPrefs": {"browser": "SEVERE"},
            "timeouts": {"script": 120_000},
        });
        let begun = browser.ask("", json!({"capabilities": {"alwaysMatch": wishes}}));
        browser.session += &format!("/{}", begun["sessionId"].as_str().unwrap());
        Some(browser)
    }

    pub(super) fn open(&self, daemon: &Daemon, path: &str) {
        self.visit(&format!("http://{}{path}", daemon.http));
    }

    pub(super) fn visit(&self, url: &str) {
        self.ask("/url", json!({ "url": url }));
    }

    /// Moves to a new tab, and returns the handle of the one before.
    pub(super) fn open_tab(&self) -> Value {
        let (before, new) =
            (self.ask("/window", Value::Null), self.ask("/window/new", json!({"type": "tab"})));
        self.switch_to(&new["handle"]);
        before
    }

    pub(super) fn switch_to(&self, handle: &Value) {
        self.ask("/window", json!({ "handle": handle }));
    }

    /// Gives a command of the DevTools protocol.
    pub(super) fn command(&self, name: &str, params: Value) {
        self.ask("/goog/cdp/execute", json!({"cmd": name, "params": params}));
    }

    /// Runs the body of an async function, in which `$` finds an element and `video` is the player.
    pub(super) fn run(&self, body: &str) -> Value {
        let prelude = "const $ = (it) => document.querySelector(it), video = $('video');";
        let script = format!("{prelude} return (async () => {{ {body} }})()");
        self.ask("/execute/sync", json!({"script": script, "args": []}))
    }

    pub(super) fn value(&self, expression: &str) -> Value {
        self.run(&format!("return {expression}"))
    }

    #[track_caller]
    pub(super) fn wait_for(&self, condition: &str) {
        let holds = || self.value(&format!("Boolean({condition})")) == true;
        assert!(
            holds_in_time(holds),
            "gave up waiting until {condition}; {}",
            self.value(VIDEO_STATE)
        );
    }

    pub(super) fn press(&self, keys: &str) {
        let stroke =
            |key: char| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        let strokes: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.ask(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]}),
        );
    }

    /// Checks that the page fits a phone, follows dark and light, and has logged no fault.
    pub(super) fn check_manners(&self) {
        let emulate =
            |what: &str, params: Value| self.command(&format!("Emulation.{what}"), params);
        let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true});
        emulate("setDeviceMetricsOverride", phone);
        self.wait_for("innerWidth == 360 && document.documentElement.scrollWidth == 360");
        for (scheme, test) in [("dark", "< 60"), ("light", "> 200")] {
            let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
            emulate("setEmulatedMedia", json!({"features": features}));
            let red = r"getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]";
            self.wait_for(&format!("{red} {test}"));
        }
        self.check_log();
    }

    pub(super) fn check_log(&self) {
        let log = self.ask("/se/log", json!({"type": "browser"}));
        let faults = log.as_array().unwrap().iter().filter(|entry| entry["source"] != "network");
        assert_eq!(faults.collect::<Vec<_>>(), Vec::<&Value>::new());
    }

    /// With no question, it is a `GET`.
    fn ask(&self, route: &str, question: Value) -> Value {
        let agent = Agent::config_builder().proxy(None).http_status_as_error(false).build();
        let (agent, url) = (agent.new_agent(), format!("{}{route}", self.session));
        let response = match &question {
            Value::Null => agent.get(url).call(),
            _ => agent.post(url).content_type("application/json").send(question.to_string()),
        };
        let response = response.unwrap();
        let is_done = response.status() == 200;
        let mut answer: Value = serde_json::from_slice(&body(response)).unwrap();
        assert!(is_done, "{question}: {}", answer["value"]["message"]);
        answer["value"].take()
    }
}

fn start_driver(home: &Path) -> Option<(Child, u16)> {
    let mut command = Command::new("chromedriver");
    command.arg("--port=0").envs(["HOME", "TMPDIR"].map(|name| (name, home)));
    let mut driver = command.stdout(Stdio::piped()).process_group(0).spawn().unwrap();
    let mut lines = BufReader::new(driver.stdout.take().unwrap()).lines().map_while(Result::ok);
    let port = |line: String| {
        line.split_once("successfully on port ")?.1.trim_end_matches('.').parse().ok()
    };
    let Some(port) = lines.find_map(port) else {
        driver.wait().unwrap();
        return None;
    };
    std::thread::spawn(move || lines.count());
    Some((driver, port))
}

impl Drop for Browser {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.driver), Signal::KILL).ok();
        self.driver.wait().ok();
    }
}
