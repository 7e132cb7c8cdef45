//! Broadcasts in the peer's page, and the repackaging that lets them play there.

use std::io::Write;
use std::{fs, thread};

use rustix::fs::{CWD, Mode, mkfifoat};

use super::Browser;
use crate::players::ffmpeg;
use crate::rig::{Rig, has};

/// Makes four seconds of H.264 with reordered frames, and AAC, whose clock starts at `start`.
fn encode(rig: &Rig, name: &str, size: &str, start: u32) -> Vec<u8> {
    let source = format!("-f lavfi -i testsrc=s={size}:r=25:d=4 -f lavfi -i sine=d=4");
    let encoding = "-c:v libx264 -preset veryfast -g 25 -bf 2 -pix_fmt yuv420p -c:a aac";
    ffmpeg(rig, &format!("{source} {encoding} -output_ts_offset {start} {name}"));
    fs::read(rig.path("library").join(name)).unwrap()
}

#[test]
fn a_broadcast_is_repackaged_frame_for_frame_and_plays_in_the_page_across_a_change_of_encoder() {
    if !has("ffmpeg", "making a broadcast") {
        return;
    }
    let Some(browser) = Browser::start() else { return };
    let rig = Rig::new(&[]);
    // The first one's 33-bit clock wraps after a second.
    let streams = [encode(&rig, "a.ts", "160x90", 95_441), encode(&rig, "b.ts", "200x114", 0)];
    ffmpeg(&rig, "-i b.ts -t 1 -c:v mpeg2video -c:a mp2 old.ts");
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    browser.open(&peer, "/");

    let repackage = |name: &str| {
        browser.run(&format!(
            "const remuxer = new (await import('/assets/remux.js')).Remuxer();
             const bytes = new Uint8Array(await (await fetch('watch/{name}?download')).arrayBuffer());
             const tracks = {{video: [], audio: []}};
             try {{
               for (let at = 0; at < bytes.length; at += 1000)
                 for (const piece of remuxer.push(bytes.subarray(at, at + 1000)))
                   tracks[piece.kind].push(...piece.bytes);
             }} catch (error) {{ return error.message }}
             return tracks"
        ))
    };
    assert!(repackage("old.ts").as_str().unwrap().contains("has MPEG-2 video and MPEG audio"));
    let tracks = repackage("a.ts");
    for (kind, least) in [("video", 90), ("audio", 160)] {
        let bytes: Vec<u8> = serde_json::from_value(tracks[kind].clone()).unwrap();
        fs::write(rig.path("made.mp4"), bytes).unwrap();
        let [made, original] = ["../made.mp4", "a.ts"].map(|input| {
            let frames = ffmpeg(&rig, &format!("-i {input} -map 0:{kind:.1} -f framecrc -"));
            let frames = frames.lines().filter(|line| !line.starts_with('#'));
            frames.map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
        });
        // A live stream has no end, so its last frames are still held back.
        assert!(made.len() > least && made[..least] == original[..least], "{kind}");
    }

    mkfifoat(CWD, rig.path("pipe"), Mode::RWXU).unwrap();
    let args = ["peerd", "broadcast", "<b>news", "--input", "pipe", "--ticket"];
    let source = rig.spawn("source", &[&args[..], &["tracker/tickets/publisher"]].concat()).ready();
    let mut pipe = fs::File::options().write(true).open(rig.path("pipe")).unwrap();
    thread::spawn(move || while pipe.write_all(&streams.concat()).is_ok() {});
    browser.wait_for("$('#broadcasts bdi')?.textContent == '<b>news'");
    browser.run("$('#broadcasts a').click()");
    browser.wait_for("video?.played.length > 0");
    browser.run(
        "window.sizes = new Set(); window.restarts = 0;
         video.ontimeupdate = () => sizes.add(`${video.videoWidth}x${video.videoHeight}`);
         video.onemptied = () => restarts++",
    );
    browser.wait_for("sizes.has('160x90') && sizes.has('200x114') && video.currentTime > 19");
    assert_eq!(browser.value("restarts == 0 && video.webkitAudioDecodedByteCount > 0"), true);
    source.stop();
    browser.wait_for("/ended|Nobody/.test($('#notice').textContent)");
    browser.check_manners();
}
