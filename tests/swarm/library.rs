//! The library as viewers see it.

use std::fs;
use std::os::unix::fs::symlink;

use crate::rig::{CLIP, Rig, body, wait_until};

#[test]
fn added_changed_and_removed_files_reach_viewers() {
    let rig = Rig::new(&[
        ("changed.txt", b"before"),
        ("removed.txt", b"gone"),
        ("removed later.txt", b"gone"),
    ]);
    let (origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    let tag = || peer.request("HEAD", "/watch/changed.txt", &[]).headers().get("etag").cloned();
    let before = tag();
    assert_eq!(body(peer.get("/watch/changed.txt")), b"before");

    rig.put("changed.txt", b"after!");
    rig.put("new/film.mp4", CLIP);
    fs::remove_file(rig.path("library/removed.txt")).unwrap();
    wait_until("the changes are listed", || {
        peer.paths() == ["changed.txt", "new/film.mp4", "removed later.txt"]
            && tag().is_some_and(|tag| Some(tag) != before)
    });
    assert_eq!(body(peer.get("/watch/changed.txt")), b"after!");
    assert_eq!(peer.get("/watch/removed.txt").status(), 404);

    origin.stop();
    fs::remove_file(rig.path("library/removed later.txt")).unwrap();
    let _restarted = rig.origin(&[]);
    assert_eq!(peer.paths(), ["changed.txt", "new/film.mp4"]);
    assert!(body(peer.get("/watch/new/film.mp4?download")) == CLIP);
}

#[test]
fn nothing_outside_the_library_can_be_read() {
    let rig = Rig::new(&[("inside.txt", b"public")]);
    symlink(rig.path("tracker/secrets"), rig.path("library/link")).unwrap();
    symlink(rig.path("tracker"), rig.path("library/folder")).unwrap();
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    assert_eq!(peer.paths(), ["inside.txt"]);
    for path in [
        "link",
        "folder/secrets",
        "../tracker/secrets",
        "%2e%2e%2ftracker%2fsecrets",
        "/etc/hostname",
        "%00",
        "%ff",
    ] {
        assert_eq!(peer.get(&format!("/watch/{path}")).status(), 404, "{path}");
    }
}
