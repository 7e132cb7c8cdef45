//! A 404, or a finished folder, rests on an origin's word that it has looked.

use std::fs;
use std::io::Write;

use rustix::process::Signal;

use crate::rig::{Daemon, Rig, body, noise, wait_until};

fn restart_tracker(rig: &mut Rig) {
    let tracker = rig.tracker.take().unwrap();
    let address = tracker.udp.clone();
    tracker.stop();
    rig.start_tracker(&["--listen", &address]);
}

fn get(rig: &Rig, folder: &str) -> Daemon {
    rig.spawn(
        "getter",
        &["peerd", "get", folder, "--output", "out", "--ticket", "tracker/tickets/viewer"],
    )
    .ready()
}

#[test]
fn a_tracker_that_has_restarted_calls_nothing_absent_until_the_origin_is_back() {
    let mut rig = Rig::new(&[("show/a", b"first"), ("show/b", b"second")]);
    let origin = rig.origin(&[]);
    wait_until("the tracker has noted its origin", || rig.path("tracker/origins").exists());
    origin.signal(Signal::STOP);
    restart_tracker(&mut rig);
    let (mut getter, peer) = (get(&rig, "show"), rig.peer("viewer", &[]));
    assert_eq!(peer.get("/watch/show/a").status(), 503);
    wait_until("it says why it waits", || getter.log().contains("waiting, since"));
    origin.signal(Signal::CONT);
    assert_eq!((getter.exit_code(), fs::read_dir(rig.path("out")).unwrap().count()), (Some(0), 2));
    assert_eq!(
        [peer.get("/watch/show/a").status(), peer.get("/watch/show/c").status()],
        [200, 404]
    );
}

#[test]
fn a_folder_is_not_finished_while_the_origin_is_indexing_some_of_it() {
    let rig = Rig::new(&[("show/a", b"first")]);
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    let mut copy = fs::File::create(rig.path("library/show/b")).unwrap();
    copy.write_all(b"sec").unwrap();
    wait_until("the origin has seen it", || {
        peer.get("/api/titles").headers().contains_key("tributary-catalogue")
    });
    let mut getter = get(&rig, "show");
    copy.write_all(b"ond").unwrap();
    drop(copy);
    assert_eq!(getter.exit_code(), Some(0));
    assert_eq!(fs::read(rig.path("out/b")).unwrap(), b"second");
}

#[test]
fn without_a_tracker_a_peer_asks_the_origins_that_it_knows() {
    let files = [0, 1].map(|n| noise(50_000 + n));
    let mut rig = Rig::new(&[("0.ts", &files[0]), ("1.ts", &files[1])]);
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    assert!(body(peer.get("/watch/0.ts")) == files[0]);
    rig.tracker = None;
    assert!(body(peer.get("/watch/1.ts")) == files[1]);
    assert_eq!(peer.get("/watch/2.ts").status(), 503, "another origin may have it");
}

#[test]
fn a_playlist_that_grows_is_never_missing_nor_are_its_segments() {
    let rig = Rig::new(&[("live.m3u8", b"#EXTM3U\n")]);
    let (origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    let mut playlist = String::from("#EXTM3U\n");
    for number in 0..3 {
        playlist += &format!("#EXTINF:2,\n{number}.ts\n");
        rig.put(&format!("{number}.ts"), &noise(9000 + number));
        rig.put(".next", playlist.as_bytes());
        fs::rename(rig.path("library/.next"), rig.path("library/live.m3u8")).unwrap();
        wait_until("the new playlist is served", || {
            let response = peer.get("/watch/live.m3u8");
            assert_eq!(response.status(), 200);
            body(response) == playlist.as_bytes()
        });
        assert!(body(peer.get(&format!("/watch/{number}.ts"))) == noise(9000 + number));
    }
    fs::remove_file(rig.path("library/0.ts")).unwrap();
    let news = ["added \"2.ts\"", "replaced \"live.m3u8\"", "removed \"0.ts\""];
    wait_until("the log has each change", || news.iter().all(|line| origin.log().contains(line)));
}
