//! Mistakes that people make when they start a daemon.

use std::fs;

use tributary_wire::{Secret, Ticket};

use crate::rig::{Rig, body, wait_until};

#[test]
fn each_mistake_gets_its_cause_and_its_exit_code() {
    let (rig, other) = (Rig::new(&[]), Rig::new(&[]));
    let (tracker, viewer) = (rig.tracker.as_ref().unwrap(), "tracker/tickets/viewer");
    let read = |rig: &Rig| fs::read_to_string(rig.path(viewer)).unwrap().parse::<Ticket>().unwrap();
    let wrong_secret = Ticket { secret: Secret([0; 16]), ..read(&rig) }.to_text();
    let wrong_tracker = Ticket { addresses: read(&rig).addresses, ..read(&other) }.to_text();
    fs::write(rig.path("peer.toml"), "upload = \"3mbit\"\nstorgae = \"1GB\"\n").unwrap();

    let _origin = rig.origin(&[]);
    let mistakes: [(&[&str], i32, &str); 11] = [
        (&["peerd"], 2, "--ticket"),
        (&["peerd", "--ticket", &wrong_secret[..80]], 2, "cut short"),
        (&["peerd", "--ticket", &wrong_secret], 1, "refuses this ticket"),
        (&["peerd", "--ticket", &wrong_tracker], 1, "another key"),
        (&["peerd", "--ticket", viewer, "--upload", "3000"], 2, "has no unit"),
        (&["peerd", "--ticket", viewer, "--config", "peer.toml"], 2, "peer.toml, line 2"),
        (&["peerd", "--ticket", viewer, "--http", &tracker.http], 1, "in use"),
        (&["peerd", "get", "nothing.mp4", "--ticket", viewer], 1, "no title \"nothing.mp4\""),
        (&["tracker", "--listen", &tracker.udp], 1, "in use"),
        (&["media-server", "--ticket", viewer, "--library", "library"], 2, "tickets/publisher"),
        (
            &["media-server", "--ticket", "tracker/tickets/publisher", "--library", "nowhere"],
            2,
            "nowhere",
        ),
    ];
    for (args, code, cause) in mistakes {
        let mut daemon = rig.spawn("mistaken", args);
        assert_eq!(daemon.exit_code(), Some(code), "{args:?}");
        assert!(
            daemon.log().contains(cause) && !daemon.log().contains(&wrong_secret[..80]),
            "{args:?}"
        );
    }
}

#[test]
fn a_data_folder_serves_one_daemon_and_an_unknown_title_is_named() {
    let rig = Rig::new(&[]);
    let peer = rig.peer("viewer", &[]);
    let too_early = peer.get("/watch/nothing.mp4");
    assert_eq!(too_early.status(), 503);
    assert!(String::from_utf8(body(too_early)).unwrap().contains("a media server is running"));
    let _origin = rig.origin(&[]);
    wait_until("the origin has looked", || {
        peer.get("/api/titles").headers()["tributary-catalogue"] == "complete"
    });
    let unknown = peer.get("/watch/nothing.mp4");
    assert_eq!(unknown.status(), 404);
    assert!(String::from_utf8(body(unknown)).unwrap().contains("nothing.mp4"));
    assert_eq!(
        rig.spawn("viewer", &["peerd", "--ticket", "tracker/tickets/viewer"]).exit_code(),
        Some(1)
    );
}

#[test]
fn a_tracker_with_a_damaged_identity_says_what_deleting_it_costs() {
    let rig = Rig::without_tracker(&[]);
    fs::create_dir(rig.path("tracker")).unwrap();
    fs::write(rig.path("tracker/identity"), "damaged").unwrap();
    let mut tracker = rig.spawn("tracker", &["tracker"]);
    assert!(tracker.exit_code() == Some(1) && tracker.log().contains("voids every ticket"));
}
