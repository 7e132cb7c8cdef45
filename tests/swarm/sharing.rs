//! Viewers that serve each other, and what happens when daemons go away.

use std::fs;
use std::io::Read;

use crate::rig::{CLIP, Rig, body, noise, wait_until};

#[test]
fn a_second_viewer_is_served_by_the_first_from_the_cache_that_it_kept_over_a_restart() {
    let rig = Rig::new(&[("film.mp4", CLIP)]);
    let origin = rig.origin(&[]);
    let (first, second) = (rig.seeded_peer("first", "film.mp4", &[]), rig.peer("second", &[]));
    assert!(body(second.get("/watch/film.mp4")) == CLIP);
    assert!(second.count("/received/from_viewers") > 2 * second.count("/received/from_origin"));

    origin.stop();
    assert!(body(first.get("/watch/film.mp4")) == CLIP);
    assert_eq!(first.count("/received/from_origin") + first.count("/received/from_viewers"), 0);
    assert!(
        body(rig.peer("third", &[]).get("/watch/film.mp4")) == CLIP,
        "playback outlives the origin"
    );

    let mut status = rig.spawn("status", &["peerd", "status", "--http", &second.http]);
    assert!(status.line().starts_with("viewer ") && status.line().contains("from the origin"));
}

#[test]
fn a_neighbour_and_the_tracker_killed_in_the_middle_cost_no_byte() {
    let mut rig = Rig::new(&[("film.mp4", CLIP)]);
    let _origin = rig.origin(&[]);
    let (first, second) =
        (rig.seeded_peer("first", "film.mp4", &["--upload", "400kbit"]), rig.peer("second", &[]));
    let response = second.get("/watch/film.mp4?speed=3");
    wait_until("the first viewer is sending", || second.count("/received/from_viewers") > 0);
    drop((first, rig.tracker.take()));
    assert!(body(response) == CLIP);
    assert!(body(second.get("/watch/film.mp4")) == CLIP, "a title that was played is remembered");
}

#[test]
fn a_title_that_cannot_be_had_fails_visibly() {
    let (long, other) = (noise(30_000_000), noise(10));
    let rig = Rig::new(&[("long.bin", &long), ("other.bin", &other)]);
    let (origin, peer) = (rig.origin(&["--upload", "4mbit"]), rig.peer("viewer", &[]));
    let begun = peer.get("/watch/long.bin");
    drop(origin);
    let never_begun = peer.get("/watch/other.bin");
    assert_eq!(never_begun.status(), 503);
    assert!(String::from_utf8(body(never_begun)).unwrap().contains("media server"));
    let mut received = Vec::new();
    assert!(begun.into_body().into_reader().read_to_end(&mut received).is_err());
    assert!(!received.is_empty() && long.starts_with(&received));
}

#[test]
fn daemons_wait_for_their_tracker_and_rejoin_it() {
    let mut rig = Rig::new(&[("film.mp4", CLIP)]);
    let (_origin, tracker) = (rig.origin(&[]), rig.tracker.take().unwrap());
    let address = tracker.udp.clone();
    tracker.stop();
    let peer = rig.peer("viewer", &[]);
    assert!(peer.log().contains(&format!("waiting for the tracker at {address}")));
    let _tracker = rig.spawn("tracker", &["tracker", "--listen", &address]).ready();
    wait_until("the title is listed", || peer.paths() == ["film.mp4"]);
    assert!(body(peer.get("/watch/film.mp4?download")) == CLIP);
}

#[test]
fn get_writes_a_whole_file_and_replaces_a_different_one_only_when_forced() {
    let rig = Rig::new(&[("films/film.mp4", CLIP)]);
    let _origin = rig.origin(&[]);
    let get = |flags: &[&str]| {
        rig.spawn(
            "get",
            &[&["peerd", "get", "films/film.mp4", "--ticket", "tracker/tickets/viewer"], flags]
                .concat(),
        )
        .ready()
    };
    let copy = rig.path("film.mp4");
    for _again in 0..2 {
        let mut getter = get(&[]);
        assert_eq!((getter.line().as_str(), getter.exit_code()), ("done film.mp4", Some(0)));
        assert!(fs::read(&copy).unwrap() == CLIP);
    }
    fs::write(&copy, noise(CLIP.len())).unwrap();
    let mut refused = get(&["--output", "film.mp4"]);
    assert!(refused.exit_code() == Some(1) && refused.log().contains("--force"));
    assert!(
        fs::read(&copy).unwrap() == noise(CLIP.len())
            && !rig.path("film.mp4.tributary-part").exists()
    );
    assert_eq!(get(&["--force"]).exit_code(), Some(0));
    assert!(fs::read(&copy).unwrap() == CLIP);
}
