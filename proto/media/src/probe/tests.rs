//! Small containers built in code: ten seconds each, whose second half has ten times the rate.

use std::io::Cursor;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const SIZES: [u32; 10] = [200, 200, 200, 200, 200, 2000, 2000, 2000, 2000, 2000];

/// A file, and the offset at which each second starts.
type Clip = (Vec<u8>, Vec<u64>);

fn timeline_of(file: &[u8]) -> Timeline {
    probe(Cursor::new(file), file.len() as u64, false)
}

fn assert_times((file, starts): &Clip, duration_ms: u32, slack_ms: u32) {
    let timeline = timeline_of(file);
    assert!(timeline.duration_ms().abs_diff(duration_ms) <= slack_ms, "{timeline:?}");
    for (&offset, second) in starts.iter().zip(0..) {
        assert!(timeline.due_ms(offset).abs_diff(second * 1000) <= slack_ms, "{timeline:?}");
    }
}

fn clip(mut file: Vec<u8>, second: impl Fn(u32, usize) -> Vec<u8>) -> Clip {
    let mut starts = Vec::new();
    for (size, number) in SIZES.into_iter().zip(0..) {
        starts.push(file.len() as u64);
        file.extend(second(number, size as usize));
    }
    (file, starts)
}

fn boxed(kind: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes(), kind, &body[..]].concat()
}

fn words(kind: &[u8; 4], words: &[u32]) -> Vec<u8> {
    boxed(kind, &[&words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>()])
}

fn moov(tables: &[&[u8]]) -> Vec<u8> {
    let handler = boxed(b"hdlr", &[&[0; 8], b"vide"]);
    let tables = boxed(b"minf", &[&boxed(b"stbl", tables)]);
    let media = boxed(b"mdia", &[&words(b"mdhd", &[0, 0, 0, 50]), &handler, &tables]);
    let track = boxed(b"trak", &[&words(b"tkhd", &[0, 0, 0, 1]), &media]);
    boxed(b"moov", &[&track, &boxed(b"mvex", &[&words(b"trex", &[0, 1, 1, 25])])])
}

fn mp4(index_first: bool) -> Clip {
    let index = |start| {
        moov(&[
            &words(b"stts", &[0, 1, 10, 50]),
            &words(b"stsc", &[0, 2, 1, 4, 1, 2, 6, 1]),
            &words(b"stsz", &[&[0, 0, 10], &SIZES[..]].concat()),
            &words(b"co64", &[0, 2, 0, start, 0, start + 800]),
        ])
    };
    let lead = if index_first { index(index(0).len() as u32 + 8) } else { Vec::new() };
    let header = [&lead, &11_008u32.to_be_bytes()[..], b"mdat"].concat();
    let (mut file, starts) = clip(header, |_, size| vec![0; size]);
    file.extend(if index_first { Vec::new() } else { index(8) });
    (file, starts)
}

fn fragmented_mp4() -> Clip {
    clip(moov(&[]), |second, size| {
        let run: &[u32] = if second % 2 == 0 { &[0, 2] } else { &[0x301, 2, 0, 20, 9, 30, 9] };
        let track = boxed(b"traf", &[&words(b"tfhd", &[0, 1]), &words(b"trun", run)]);
        [boxed(b"moof", &[&track]), boxed(b"mdat", &[&vec![0; size]])].concat()
    })
}

/// As a browser records it: no sizes, no duration and no cues.
fn webm() -> Clip {
    let header = [&matroska::MAGIC[..], &[0x80, 0x18, 0x53, 0x80, 0x67, 0xff]].concat();
    clip(header, |second, size| {
        let time = (second as u16 * 1000).to_be_bytes();
        let cluster = [0x1f, 0x43, 0xb6, 0x75, 0xff, 0xe7, 0x82, time[0], time[1], 0xa3];
        [&cluster[..], &(0x4003 + size as u16).to_be_bytes(), &[0x81, 0, 0], &vec![0; size]]
            .concat()
    })
}

fn transport_stream(has_clock: bool, ticks: fn(u64) -> u64) -> Clip {
    clip(Vec::new(), |second, size| {
        let ticks = ticks(second.into()) % (1 << 33);
        let (header, bits): (&[u8], _) = if has_clock {
            (&[0x47, 1, 0, 0x30, 7, 0x10], ticks << 7)
        } else {
            let bits = (ticks >> 30) << 33 | (ticks >> 15 & 0x7fff) << 17 | (ticks & 0x7fff) << 1;
            (&[0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5], bits)
        };
        let mut packets = [&[0x47, 1, 0, 0x10][..], &[0; 184]].concat().repeat(size / 100);
        let first = [header, &bits.to_be_bytes()[3..]].concat();
        packets[..first.len()].copy_from_slice(&first);
        packets
    })
}

#[test]
fn an_mp4_index_takes_no_media_time_at_either_end() {
    let (first, last) = (mp4(true), mp4(false));
    assert_times(&first, 10_000, 0);
    assert_times(&last, 10_000, 0);
    assert_eq!(timeline_of(&first.0).due_ms(first.1[0] - 1), 0);
    assert_eq!(timeline_of(&last.0).due_ms(11_008), 10_000);
}

#[test]
fn an_mp4_cut_short_lasts_as_long_as_what_is_left() {
    let (file, starts) = mp4(true);
    assert_eq!(timeline_of(&file[..starts[7] as usize]).duration_ms(), 7000);
}

#[test]
fn a_whole_fragment_is_due_at_its_start() {
    let clip = fragmented_mp4();
    assert_times(&clip, 10_000, 0);
    assert_eq!(timeline_of(&clip.0).due_ms(clip.1[7] - 1), 6000);
}

#[test]
fn a_recording_with_no_sizes_or_duration_is_timed_by_its_clusters() {
    assert_times(&webm(), 9000, 0);
}

#[test]
fn a_transport_stream_keeps_time_across_a_wrap_and_splices() {
    let clocks: [fn(u64) -> u64; 3] = [
        |second| (1 << 33) - 300_000 + second * 90_000,
        |second| second % 7 * 90_000,
        |second| (second + second / 7 * 5000) * 90_000,
    ];
    for clock in clocks {
        assert_times(&transport_stream(true, clock), 10_000, 1);
        assert_times(&transport_stream(false, clock), 10_000, 1);
    }
}

#[test]
fn an_unknown_file_has_no_media_time() {
    for file in [&b""[..], b"WEBVTT", &[0x47; 5000], &mp4(false).0[..9000]] {
        let timeline = timeline_of(file);
        assert_eq!((timeline.duration_ms(), timeline.due_ms(3)), (0, 0));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_still_gets_times_that_never_decrease(
        kind in 0..5usize,
        edits in prop::collection::vec(
            (prop_oneof![0..400usize, 0..20_000usize], 1..9usize, prop_oneof![Just(0), Just(255), any::<u8>()]),
            1..8,
        ),
        kept in 0..40_000usize,
        in_segments: bool,
    ) {
        let (mut file, _) = match kind {
            0 => mp4(true),
            1 => fragmented_mp4(),
            2 => webm(),
            _ => transport_stream(kind == 3, |second| second * 90_000),
        };
        for (offset, run, value) in edits {
            file.iter_mut().skip(offset).take(run).for_each(|byte| *byte = value);
        }
        file.truncate(kept);
        let timeline = probe(Cursor::new(&file), file.len() as u64, in_segments);
        let times: Vec<_> = (0..file.len() as u64).step_by(97).map(|at| timeline.due_ms(at)).collect();
        prop_assert!(times.is_sorted() && timeline.due_ms(0) == 0);
        prop_assert!(times.iter().all(|&time| time <= timeline.duration_ms()));
    }
}
