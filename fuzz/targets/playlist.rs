//! HLS playlists and DASH manifests, in a library that has the files that ffmpeg would name.

#![no_main]

use tributary_media::playlist;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let path = if input.starts_with(b"<") { "d/a.mpd" } else { "d/a.m3u8" };
    let chunks = (1..=3).map(|number| format!("d/chunk-stream0-{number:05}.m4s"));
    let names = chunks.chain(["d/a.m4s".into(), "d/init-stream0.m4s".into(), path.into()]);
    let files = names.map(|name| (name, ())).collect();
    let renditions = playlist::parse(path, &String::from_utf8_lossy(input), &files);
    let segments = renditions.iter().flatten().map(|rendition| rendition.segments.len());
    assert!(segments.sum::<usize>() <= 500_000);
});
