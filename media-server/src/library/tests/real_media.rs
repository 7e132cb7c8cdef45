//! Variable-rate media as ffmpeg writes it, against ffprobe's account of where each frame is.

use std::io::Write;
use std::process::Command;

use super::*;

/// Eight seconds, still for the first four and noisy for the rest, with a key frame every second.
const SOURCE: &str = "-f lavfi -i color=gray:s=160x120:r=25:d=8,noise=alls=60:allf=t:enable='gt(t,4)' \
    -f lavfi -i sine=d=8 -c:v libx264 -preset veryfast -crf 30 -g 25 -sc_threshold 0 -c:a aac last.mp4";
const HLS: &str = "-c copy -f hls -hls_time 1 -hls_playlist_type vod";
const DASH: &str = "-map 0:v -c copy -f dash -seg_duration 1";

fn lacks_ffmpeg() -> bool {
    let is_missing = ["ffmpeg", "ffprobe"]
        .iter()
        .any(|tool| Command::new(tool).arg("-version").output().is_err());
    if is_missing {
        // Unlike `eprintln!`, this is shown for a test that passes.
        writeln!(io::stderr(), "skipped a test of real media: ffmpeg is not installed").unwrap();
    }
    is_missing
}

fn run(site: &Site, program: &str, args: &str) -> String {
    let mut command = Command::new(program);
    command.current_dir(site.film("")).args(["-v", "error"]).args(args.split_whitespace());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The offset and time of each video frame, in a copy of the whole title.
fn frames(site: &Site, title: &Title) -> Vec<(u64, f64)> {
    let blocks = (0..title.manifest().head().blocks()).map(|n| title.read_block(n).unwrap());
    site.write("../whole", blocks.collect::<Vec<_>>().concat());
    let args =
        "-fflags +genpts -select_streams v -show_entries packet=pts_time,pos -of csv=p=0 ../whole";
    let mut offset = 0;
    let frame = |line: &str| -> Option<(u64, f64)> {
        let mut fields = line.split(',');
        let seconds = fields.next()?.parse().ok()?;
        // Only the first frame in a programme stream's packet has a place of its own.
        offset = fields.next()?.parse().unwrap_or(offset);
        Some((offset, seconds))
    };
    let (offsets, mut times): (Vec<u64>, Vec<f64>) =
        run(site, "ffprobe", args).lines().filter_map(frame).unzip();
    // Frames are needed in the order in which they are stored, not shown.
    times.sort_by(f64::total_cmp);
    offsets.into_iter().zip(times).collect()
}

/// Checks that no block is due late, or more than `early` seconds early.
fn check(site: &Site, title: &Title, early: f64) {
    let (head, frames) = (title.manifest().head(), frames(site, title));
    assert_eq!(frames.len(), 200, "{title:?}");
    assert!(head.duration_ms.abs_diff(8000) < 200 && head.blocks() > 4, "{title:?}");
    for (entry, block) in title.manifest().entries().iter().zip(0..) {
        let passed = frames.partition_point(|frame| frame.0 <= head.span(block).start);
        let truth = frames[passed.saturating_sub(1)].1 - frames[0].1;
        let error = f64::from(entry.due_ms) / 1e3 - truth;
        assert!((-early..0.15).contains(&error), "{title:?}, block {block}: {error} s off");
    }
}

#[test]
fn blocks_are_due_when_their_frames_play_in_every_container() {
    if lacks_ffmpeg() {
        return;
    }
    let site = Site::new();
    // A programme stream stamps only the first frame of each packet, and still ones are tiny.
    let (stream, coarse, segments) = (0.15, 1.1, 1.1);
    let cases = [
        ("first.mp4", stream, "-c copy -movflags faststart first.mp4".to_owned()),
        ("quicktime", stream, "-c:v copy -c:a pcm_s16le -f mov quicktime".into()),
        ("parts.mp4", segments, "-c copy -movflags frag_keyframe+empty_moov parts.mp4".into()),
        ("mixed.mp4", segments, "-c copy -movflags frag_keyframe mixed.mp4".into()),
        ("a.mkv", stream, "-c copy a.mkv".into()),
        ("a.webm", stream, "-an -deadline realtime -c:v libvpx -b:v 2M -live 1 a.webm".into()),
        ("a.ts", stream, "-c copy a.ts".into()),
        ("a.m2ts", stream, "-c copy a.m2ts".into()),
        ("a.flv", stream, "-c copy a.flv".into()),
        ("a.avi", stream, "-c:v mpeg4 -q:v 9 -c:a mp3 a.avi".into()),
        ("a.mpg", coarse, "-q:v 9 a.mpg".into()),
        ("a.vob", coarse, "-q:v 9 -c:a ac3 a.vob".into()),
        ("ts0.ts", segments, format!("{HLS} ts.m3u8")),
        ("init.mp4", segments, format!("{HLS} -hls_segment_type fmp4 fmp4.m3u8")),
        ("ranges.ts", segments, format!("{HLS} -hls_flags single_file ranges.m3u8")),
        ("timed/init-stream0.m4s", segments, format!("{DASH} timed/a.mpd")),
        ("counted/init-stream0.m4s", segments, format!("{DASH} -use_timeline 0 counted/a.mpd")),
        ("listed/init-stream0.m4s", segments, format!("{DASH} -use_template 0 listed/a.mpd")),
        ("one-stream0.mp4", segments, format!("{DASH} -single_file 1 one.mpd")),
    ];
    for folder in ["timed", "counted", "listed"] {
        fs::create_dir(site.film(folder)).unwrap();
    }
    run(&site, "ffmpeg", SOURCE);
    let outputs: Vec<_> = cases.iter().map(|case| case.2.as_str()).collect();
    run(&site, "ffmpeg", &format!("-i last.mp4 -vn -c copy sound.m4a {}", outputs.join(" ")));

    let catalogue = site.scan();
    check(&site, &catalogue.titles["last.mp4"], stream);
    for (path, early, _) in cases {
        check(&site, &catalogue.titles[path], early);
    }
    assert!(catalogue.titles["sound.m4a"].manifest().head().duration_ms.abs_diff(8000) < 200);
    for (path, title) in catalogue.titles.iter().filter(|(path, _)| path.ends_with(".m4s")) {
        assert_eq!(title.listings().len(), 9, "{path}");
    }
}

#[test]
fn sound_files_have_their_length_and_their_quiet_half_goes_by_in_few_bytes() {
    if lacks_ffmpeg() {
        return;
    }
    let site = Site::new();
    let source = "-f lavfi -i anoisesrc=d=60:r=48000,volume=0:enable='lt(t,30)'";
    run(
        &site,
        "ffmpeg",
        &format!("{source} -q:a 0 a.mp3 -q:a 2 a.aac a.flac -b:a 200k a.opus -q:a 9 a.ogg"),
    );
    site.write(
        "noise.mp3",
        [
            &[0xff, 0xfb, 0x90][..],
            &Vec::from_iter((0..500_000u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 13) as u8)),
        ]
        .concat(),
    );
    let mut titles = site.scan().titles;
    assert_eq!(titles.remove("noise.mp3").unwrap().manifest().head().duration_ms, 0);
    assert_eq!(titles.len(), 5);
    for title in titles.values() {
        let (head, entries) = (title.manifest().head(), title.manifest().entries());
        assert!(head.duration_ms.abs_diff(60_000) < 200, "{title:?}");
        let middle = entries[entries.len() / 2].due_ms;
        assert!(entries.len() > 8 && (38_000..47_000).contains(&middle), "{title:?}: {middle}");
    }
}
