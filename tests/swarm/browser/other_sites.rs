//! A peer's page behind a proxy, and its titles in another site's page.

use std::fs;

use super::driver::Browser;
use crate::rig::{CLIP, Rig};
use crate::servers::{Server, free_address};

#[test]
fn the_page_plays_behind_both_of_nginxs_usual_recipes() {
    let Some(browser) = Browser::start() else { return };
    let (rig, address) = (Rig::new(&[("film.mp4", CLIP)]), free_address());
    let _origin = rig.origin(&[]);
    // Any loopback address counts as the peer's own, so the second recipe sends a name.
    let (plain, named) =
        (rig.peer("plain", &[]), rig.peer("named", &["--allow-host", "Video.example"]));
    let recipe = |path, peer: &str, host| {
        format!("location /{path}/ {{ proxy_pass http://{peer}/; proxy_buffering off; {host} }}")
    };
    let host = "proxy_set_header Host video.example;";
    let recipes = [
        recipe("bare", &plain.http, ""),
        recipe("host", &named.http, host),
        recipe("unknown", &plain.http, host),
    ];
    let Some(_proxy) = Server::nginx(&rig.path(""), address, &recipes.concat()) else { return };
    for path in ["bare", "host"] {
        browser.visit(&format!("http://{address}/{path}/#watch=film.mp4"));
        browser.wait_for("video?.currentTime > 0.5 && performance.getEntries().some((it) => it.name.endsWith('api/playhead'))");
        assert_eq!(
            browser
                .value("performance.getEntries().filter((it) => it.responseStatus == 403).length"),
            0
        );
    }
    browser.visit(&format!("http://{address}/unknown/"));
    browser.wait_for("document.body.textContent.includes('--allow-host')");
}

#[test]
fn another_sites_video_element_plays_only_if_the_peer_allows_that_site() {
    let Some(browser) = Browser::start() else { return };
    let (rig, address) = (Rig::new(&[("film.mp4", CLIP)]), free_address());
    fs::write(rig.path("index.html"), "<video autoplay></video>").unwrap();
    let Some(_site) = Server::nginx(&rig.path(""), address, "") else { return };
    let (_origin, site) = (rig.origin(&[]), format!("http://{address}"));
    let (closed, open) = (rig.peer("closed", &[]), rig.peer("open", &["--allow-origin", &site]));
    browser.visit(&site);
    for (peer, outcome) in [(&closed, "video.error"), (&open, "video.currentTime > 0")] {
        browser.run(&format!("video.src = 'http://{}/watch/film.mp4'", peer.http));
        browser.wait_for(outcome);
    }
    assert_eq!(closed.count("/received/from_origin"), 0);
}
