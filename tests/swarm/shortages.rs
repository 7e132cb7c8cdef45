//! Daemons that run out of file descriptors lose nothing by it.

use std::fs;
use std::net::TcpStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::rig::{Daemon, Rig, body, disk_bytes, noise, wait_until};

/// Returns the limit that it had.
fn limit_descriptors(daemon: &Daemon, limit: Rlimit) -> Rlimit {
    prlimit(Pid::from_raw(daemon.id() as i32), Resource::Nofile, limit).unwrap()
}

fn none_more() -> Rlimit {
    Rlimit { current: Some(0), ..rustix::process::getrlimit(Resource::Nofile) }
}

#[test]
fn an_origin_withdraws_nothing() {
    let rig = Rig::new(&[("films/a", b"first")]);
    let (origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    let usual = limit_descriptors(&origin, none_more());
    rig.put("films/b", b"second");
    wait_until("it has failed to look", || origin.log().contains("waiting for the library"));
    assert_eq!(peer.request("HEAD", "/watch/films/a", &[]).status(), 200);
    wait_until("it admits that it does not know", || peer.get("/watch/films/b").status() == 503);
    limit_descriptors(&origin, usual);
    wait_until("it has looked again", || body(peer.get("/watch/films/b")) == b"second");
    assert!(!origin.log().contains("removed"));
}

#[test]
fn a_peer_keeps_its_cache() {
    let film = noise(3_000_000);
    let rig = Rig::new(&[("film", &film)]);
    let origin = rig.origin(&[]);
    let holder = rig.seeded_peer("holder", "film", &[]);
    let (stored, usual) = (disk_bytes(&holder.data), limit_descriptors(&holder, none_more()));
    assert!(body(rig.peer("viewer", &[]).get("/watch/film?download")) == film);
    limit_descriptors(&holder, usual);
    origin.stop();
    assert!(disk_bytes(&holder.data) >= stored && body(holder.get("/watch/film?download")) == film);
    let tag = fs::read_to_string(holder.data.join("cache/CACHEDIR.TAG")).unwrap();
    assert!(tag.starts_with("Signature: 8a477f597d28d172789f06886806bc55"));
}

#[test]
fn silent_connections_take_neither_the_last_descriptor_nor_the_last_place() {
    let mut rig = Rig::new(&[("film", b"content")]);
    let script =
        format!("#!/bin/sh\nulimit -n 128\nexec {} \"$@\"\n", env!("CARGO_BIN_EXE_tributary"));
    // Written by another process, since a file that this one has open for writing cannot be run.
    let install = std::process::Command::new("sh")
        .args(["-c", "printf %s \"$0\" >limited; chmod +x limited", &script])
        .current_dir(rig.path(""))
        .status();
    assert!(install.unwrap().success());
    rig.programs.extend(["origin", "viewer"].map(|name| (name, rig.path("limited"))));
    let daemons = [rig.origin(&[]), rig.peer("viewer", &[])];
    let _silent =
        daemons.each_ref().map(|it| [(); 150].map(|()| TcpStream::connect(&it.http).unwrap()));
    rig.put("new", b"later");
    wait_until("the new file is listed", || daemons[0].paths() == ["film", "new"]);
    assert_eq!(body(daemons[1].get("/watch/new")), b"later");
}
