//! Broadcasts in browsers: in the peer's page, in the trees, and in other people's HLS players.

use std::io::Write;
use std::{fs, thread};

use super::Browser;
use super::swarm::{Site, until};
use crate::live::{STREAM, feed_for_ever, on_air};
use crate::players::{ffmpeg, has_ffmpeg};
use crate::rig::{Rig, wait_until};

/// Makes four seconds of H.264 with reordered frames, and AAC, whose clock starts at `start`.
fn encode(rig: &Rig, name: &str, size: &str, start: u32) -> Vec<u8> {
    let source = format!("-f lavfi -i testsrc=s={size}:r=25:d=4 -f lavfi -i sine=d=4");
    let encoding = "-c:v libx264 -preset veryfast -g 25 -bf 2 -pix_fmt yuv420p -c:a aac";
    ffmpeg(rig, &format!("{source} {encoding} -output_ts_offset {start} {name}"));
    fs::read(rig.path("library").join(name)).unwrap()
}

#[test]
fn the_peers_page_plays_a_broadcast_across_a_change_of_encoder() {
    let Some(browser) = Browser::start().filter(|_| has_ffmpeg()) else { return };
    let rig = Rig::new(&[]);
    // The first one's 33-bit clock wraps after a second.
    let streams = [encode(&rig, "a.ts", "160x90", 95_441), encode(&rig, "b.ts", "200x114", 0)];
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    browser.open(&peer, "/");
    let (source, mut pipe) = on_air(&rig, "<b>news", &[]);
    thread::spawn(move || while pipe.write_all(&streams.concat()).is_ok() {});
    browser.wait_for("$('#broadcasts bdi')?.textContent == '<b>news'");
    browser.run("$('#broadcasts a').click()");
    browser.wait_for("video?.played.length > 0");
    browser.run(
        "window.sizes = new Set(); window.restarts = 0; window.began = video.currentTime;
         video.ontimeupdate = () => sizes.add(`${video.videoWidth}x${video.videoHeight}`);
         video.onemptied = () => restarts++",
    );
    browser
        .wait_for("sizes.has('160x90') && sizes.has('200x114') && video.currentTime > began + 19");
    assert_eq!(browser.value("restarts == 0 && video.webkitAudioDecodedByteCount > 0"), true);
    source.stop();
    browser.wait_for("/ended|Nobody/.test($('#notice').textContent)");
    browser.check_manners();
}

#[test]
fn the_broadcasters_page_has_a_preview_the_audience_and_an_alarm() {
    let Some(browser) = Browser::start() else { return };
    let rig = Rig::new(&[]);
    let ((source, mut pipe), viewer) = (on_air(&rig, "news", &[]), rig.peer("viewer", &[]));
    browser.open(&source, "/");
    browser.wait_for("$('#encoder').textContent.includes('Waiting')");
    let _watching = viewer.get("/live/news.ts");
    let feeder = thread::spawn(move || pipe.write_all(&STREAM.repeat(2)).map(|()| pipe));
    browser.wait_for(
        "video?.played.length && /^1 viewer\\. They get it/.test($('#audience').textContent)",
    );
    let _silent_pipe = feeder.join().unwrap();
    browser.wait_for("$('#encoder.alarm')?.textContent.includes('has stopped sending')");
    browser.check_manners();
}

#[test]
fn hls_js_shaka_and_chromium_play_either_kind_of_playlist() {
    let Some((site, browser)) = Site::start("-t 10 film.ts") else { return };
    let (_source, mut pipe) = on_air(&site.rig, "news", &[]);
    let stream = encode(&site.rig, "a.ts", "160x90", 0);
    thread::spawn(move || while pipe.write_all(&stream).is_ok() {});
    for query in ["", "?container=mp4"] {
        for player in ["chromium", "hls.js", "shaka"] {
            site.visit(&browser);
            let url = format!("http://{}/live/news.m3u8{query}", site.origin.web);
            browser.run(&format!("await players['{player}']('{url}')"));
            // This passes the place where the encoder's clock starts again.
            until(&browser, "video.getVideoPlaybackQuality().totalVideoFrames > 130");
        }
    }
}

#[test]
fn browsers_relay_a_broadcast_to_each_other() {
    let Some((site, browser)) = Site::start("-t 10 film.ts") else { return };
    // The source can send one copy, and little more.
    let (_source, mut pipe) = on_air(&site.rig, "news", &["--upload", "900kbit"]);
    let stream = fs::read(site.rig.path("library/film.ts")).unwrap();
    thread::spawn(move || while pipe.write_all(&stream).is_ok() {});
    let server = &site.origin.web;
    for _ in 0..3 {
        browser.open_tab();
        site.visit(&browser);
        browser.run(&format!(
            "window.swarm = (await import('http://{server}/tributary.js')).connect();
             window.live = swarm.playLive(video, 'news')"
        ));
        until(&browser, "video.played.length && live.status().state == 'playing'");
    }
    until(&browser, "swarm.stats().fromPeers > 200e3");
    browser.run("window.seen = video.currentTime");
    until(&browser, "video.currentTime > seen + 2");
}

#[test]
fn the_embedded_player_waits_for_a_broadcast_rewinds_it_and_tells_of_a_dead_encoder() {
    let Some((site, browser)) = Site::start("-t 10 film.ts") else { return };
    let page = format!("http://{}/embed/live/news?autoplay", site.origin.web);
    browser.visit(&page);
    browser.wait_for("$('#notice').textContent.includes('not on air')");
    let (source, pipe) = on_air(&site.rig, "news", &["--dvr", "10m"]);
    feed_for_ever(pipe);
    browser.wait_for("video.played.length && $('#notice').hidden && $('#past').max > 14");

    // A new page holds nothing of the past.
    browser.visit(&page);
    browser.wait_for("video.played.length && $('#past').max - $('#past').min > 14");
    browser.wait_for("!video.seeking && video.currentTime - $('#past').min > 13");
    wait_until("it has joined", || site.viewers() == 2);
    // The player hears of the seek late, as on a busy machine, and must not undo it meanwhile.
    browser.run(
        "const hold = event => {
             event.stopPropagation();
             setTimeout(() => video.dispatchEvent(new Event('seeking')), 300);
         };
         addEventListener('seeking', hold, { capture: true, once: true });
         const past = $('#past'); window.start = +past.min + 1; past.value = start; past.onchange()",
    );
    browser.wait_for(
        "[...Array(video.played.length).keys()]
            .some(n => video.played.start(n) < start + 1 && video.played.end(n) > start + 3)",
    );
    assert_eq!(browser.value("$('#live').textContent"), "Back to live");
    browser.run("$('#live').click()");
    browser.wait_for("!video.seeking && !video.paused && $('#past').max - video.currentTime < 3");

    drop(source);
    let (_source, mut pipe) = on_air(&site.rig, "news", &[]);
    browser.run("window.seen = video.getVideoPlaybackQuality().totalVideoFrames");
    pipe.write_all(STREAM).unwrap();
    browser.wait_for("video.getVideoPlaybackQuality().totalVideoFrames > seen + 40");
    browser.wait_for("$('#notice').textContent.includes('is not sending')");
    browser.check_log();
}
