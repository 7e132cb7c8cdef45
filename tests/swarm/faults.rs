//! Restarts, sleep, wrong clocks, and disks that fail.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::rig::{CLIP, Daemon, Rig, body, disk_bytes, noise, skip, wait_until};

fn wait_for_more(peer: &Daemon) {
    let before = peer.count("/received/from_origin");
    wait_until("more arrives", || peer.count("/received/from_origin") > before + 50_000);
}

#[test]
fn one_response_outlives_a_restart_of_the_origin_and_of_the_tracker() {
    let mut rig = Rig::new(&[("film.mp4", CLIP)]);
    let (origin, peer) = (rig.origin(&["--upload", "1mbit"]), rig.peer("viewer", &[]));
    let response = peer.get("/watch/film.mp4?download");
    wait_for_more(&peer);
    let address = rig.tracker.take().unwrap().udp.clone();
    drop(origin);
    rig.tracker = Some(rig.spawn("tracker", &["tracker", "--listen", &address]).ready());
    let _origin = rig.origin(&[]);
    assert!(body(response) == CLIP);
    let messages = rig.tracker.as_ref().unwrap().count("/messages");
    assert!(messages < 100, "two daemons sent {messages} messages to rejoin");
}

#[test]
fn a_viewer_that_sleeps_until_all_have_forgotten_it_plays_on_when_it_wakes() {
    let rig = Rig::new(&[("film.mp4", CLIP)]);
    let (origin, peer) = (rig.origin(&["--upload", "3mbit"]), rig.peer("viewer", &[]));
    let response = peer.get("/watch/film.mp4?download");
    peer.signal(Signal::STOP);
    let asleep = std::time::Instant::now();
    wait_until("it is forgotten, and its reader's patience is over", || {
        let others = rig.tracker.as_ref().unwrap().count("/viewers") + origin.count("/peers");
        others == 0 && asleep.elapsed().as_secs() > 16
    });
    peer.signal(Signal::CONT);
    assert!(body(response) == CLIP);
}

#[test]
fn wall_clocks_may_be_hours_wrong_and_jump() {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let mut libraries = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    let Some(library) = libraries.find(|library| library.exists()) else {
        return skip("a test of wrong clocks needs libfaketime");
    };
    let mut rig = Rig::new(&[("film.mp4", CLIP)]);
    let set = |rig: &Rig, name: &str, offset: &str| {
        fs::write(rig.path("clock"), offset).unwrap();
        fs::rename(rig.path("clock"), rig.path(&format!("{name}.clock"))).unwrap();
    };
    let start = |rig: &Rig, name: &str, offset: &str, args: &str| {
        set(rig, name, offset);
        let (file, args) = (format!("{name}.clock"), args.split(' ').collect::<Vec<_>>());
        let environment = [
            ("LD_PRELOAD", library.to_str().unwrap()),
            ("FAKETIME_TIMESTAMP_FILE", &file),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        Daemon::spawn_with(&rig.path(""), name, &args, &environment).ready()
    };
    rig.tracker = None;
    rig.tracker = Some(start(&rig, "tracker", "-7h", "tracker"));
    let serve = "media-server --ticket tracker/tickets/publisher --library library --upload 4mbit";
    let _origin = start(&rig, "origin", "-400d", serve);
    let watch = "peerd --ticket tracker/tickets/viewer";
    let peer = start(&rig, "viewer", "+400d", watch);
    wait_until("the title is listed", || !peer.paths().is_empty());
    let response = peer.get("/watch/film.mp4?download");
    let year = |peer: &Daemon| peer.log()[..4].to_owned();
    assert_ne!(year(&peer), year(rig.tracker.as_ref().unwrap()), "the clocks were not set");
    for (name, offset) in [("tracker", "+9h"), ("origin", "+30h"), ("viewer", "-30h")] {
        set(&rig, name, offset);
    }
    assert!(body(response) == CLIP);
    let latecomer = start(&rig, "latecomer", "+5h", watch);
    assert!(body(latecomer.get("/watch/film.mp4?download")) == CLIP);
}

/// A small disk, until it is dropped.
struct Disk<'a>(&'a Path);

impl Disk<'_> {
    fn mount(&self, options: &str) -> bool {
        let mut mount = Command::new("mount");
        let mounted = mount.args(["-t", "tmpfs", "-o", options, "tmpfs"]).arg(self.0).output();
        mounted.is_ok_and(|output| output.status.success())
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(self.0).output().ok();
    }
}

#[test]
fn playback_outlives_a_full_or_read_only_disk_and_caching_resumes() {
    let files = [12_000_000, 3_000_000, 12_000_001].map(noise);
    let rig = Rig::new(&[("0", &files[0]), ("1", &files[1]), ("2", &files[2])]);
    let folder = rig.path("viewer");
    fs::create_dir(&folder).unwrap();
    let disk = Disk(&folder);
    if !disk.mount("size=2m") {
        return skip("a test of a full disk needs the right to mount one");
    }
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    let plays = |peer: &Daemon, n: usize| body(peer.get(&format!("/watch/{n}"))) == files[n];
    assert!(plays(&peer, 0) && peer.log().contains("free some space"));

    assert!(disk.mount("remount,size=64m"));
    assert!(plays(&peer, 1));
    wait_until("caching resumes", || disk_bytes(&folder) > 4_000_000);

    peer.stop();
    assert!(disk.mount("remount,ro"));
    let peer = rig.peer("viewer", &[]);
    assert!(plays(&peer, 2) && plays(&peer, 1) && plays(&peer, 0));
}

#[test]
fn a_cache_that_was_killed_in_mid_write_and_then_damaged_gives_no_wrong_byte() {
    let film = noise(12_000_000);
    let rig = Rig::new(&[("film", &film)]);
    let (_origin, mut rng) = (rig.origin(&[]), fastrand::Rng::with_seed(1));
    for round in 1..=3 {
        let peer = rig.peer("viewer", &[]);
        let mut start = vec![0; round * 2_000_000];
        let mut response = peer.get("/watch/film").into_body().into_reader();
        response.read_exact(&mut start).unwrap();
        assert!(film.starts_with(&start));
        drop(peer);
        let files = walkdir::WalkDir::new(rig.path("viewer/cache")).sort_by_file_name();
        for file in files.into_iter().flatten().filter(|file| file.file_type().is_file()) {
            let mut content = fs::read(file.path()).unwrap();
            let place = rng.usize(..=content.len());
            match rng.u8(..4) {
                _ if round > 1 && file.file_name() == "head" => {}
                0 => content.truncate(place),
                1 => content[place..].fill(0),
                _ => {}
            }
            fs::write(file.path(), content).unwrap();
        }
    }
    let (damaged, other) = (rig.peer("viewer", &[]), rig.peer("other", &[]));
    assert!(body(other.get("/watch/film")) == film && body(damaged.get("/watch/film")) == film);
}

#[test]
fn a_file_that_is_overwritten_while_it_is_served_never_gives_a_mix() {
    let (old, mut new) = (noise(4_000_000), noise(4_000_000));
    new.reverse();
    let rig = Rig::new(&[("film", &old)]);
    let (_origin, peer) = (rig.origin(&["--upload", "8mbit"]), rig.peer("viewer", &[]));
    let tag = || peer.request("HEAD", "/watch/film", &[]).headers().get("etag").cloned();
    let (before, response) = (tag(), peer.get("/watch/film"));
    rig.put("film", &new);
    wait_until("the new version is listed", || tag().is_some_and(|tag| Some(tag) != before));
    let resumed =
        [("Range", "bytes=1000-"), ("If-Range", before.as_ref().unwrap().to_str().unwrap())];
    assert!(body(peer.request("GET", "/watch/film", &resumed)) == new, "a resumed download mixes");
    let mut received = Vec::new();
    let outcome = response.into_body().into_reader().read_to_end(&mut received);
    assert!(old.starts_with(&received) && outcome.is_ok() == (received == old));
}
