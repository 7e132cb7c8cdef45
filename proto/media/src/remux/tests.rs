use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tributary_wire::live::StreamNotice;

use super::*;
use crate::ts::muxer::{Frame, Muxer};
use crate::ts::packet::{PACKET_BYTES, SYNC};

/// The baseline profile, with 10 by 6 macroblocks of which the last 6 lines are cropped.
const SEQUENCE_SET: [u8; 9] = [0x67, 0x42, 0xc0, 0x0b, 0xda, 0x0a, 0x37, 0xe4, 0xc0];
const SOUND: [u8; 9] = [0xff, 0xf1, 0x4c, 0x80, 0x01, 0x3f, 0xfc, 0x21, 0x10];
const STEP: u64 = 3840;
const BEGAN: u64 = 160_000_000_000_000;

/// A chunk for each picture, with two frames of sound, and a key frame in every ten.
pub(crate) fn broadcast(first_stamp: u64, frames: u64) -> Vec<TsChunk> {
    let mut muxer = Muxer::default();
    muxer.set_streams(vec![StreamType::H264, StreamType::Aac]);
    let chunk = |number: u64| {
        let (is_key, stamp) =
            (number.is_multiple_of(10), (first_stamp + number * STEP) % (1 << 33));
        let key =
            [&[0, 0, 1], &SEQUENCE_SET[..], &[0, 0, 1, 0x68, 0xce, 0, 0, 1, 0x65, 9]].concat();
        let picture = if is_key { &key[..] } else { &[0, 0, 1, 0x41, 9] };
        let (mut packets, sound) = (Vec::new(), SOUND.repeat(2));
        for (stream, is_key, bytes) in
            [(StreamType::H264, is_key, picture), (StreamType::Aac, false, &sound)]
        {
            muxer.write(
                &Frame { stream, decoded: stamp, shown: stamp, is_key, bytes },
                &mut packets,
            );
        }
        let notice = StreamNotice { time: BEGAN + number * STEP, stamp, ..StreamNotice::default() };
        let tables = is_key.then(|| packets[..2 * PACKET_BYTES].to_vec().into());
        TsChunk {
            packets: packets.into(),
            tables,
            follows_gap: false,
            notice: is_key.then(|| notice.into()),
        }
    };
    (0..frames).map(chunk).collect()
}

fn remux(chunks: &[TsChunk]) -> Vec<Fragment> {
    let mut remuxer = Remuxer::default();
    let fragments = Vec::from_iter(chunks.iter().flat_map(|chunk| remuxer.push(chunk).unwrap()));
    fragments.into_iter().chain(remuxer.finish()).collect()
}

#[test]
fn fragments_follow_one_another_on_the_sources_clock_across_the_wrap() {
    let fragments = remux(&broadcast((1 << 33) - 5 * STEP, 25));
    let places = fragments.iter().map(|it| (it.time, it.end, it.is_key));
    assert!(places.eq((0..25).map(|n| (BEGAN + n * STEP, BEGAN + (n + 1) * STEP, n % 10 == 0))));
    let format = &fragments[24].format;
    assert_eq!(format.codecs, "avc1.42c00b,mp4a.40.2");
    assert!(format.initial_segment.windows(4).any(|size| size == [0, 160, 0, 90]));
}

#[test]
fn pixels_that_are_not_square_keep_their_shape() {
    let aspect = |sequence_set: &[u8]| {
        let mut video = video::Video::new(false);
        video.read(
            &[&[0, 0, 1], sequence_set, &[0, 0, 1, 0x68, 0xce, 0, 0, 1, 0x65]].concat(),
            true,
        );
        let entry = video.description.unwrap().entry;
        entry.windows(12).find(|it| it.starts_with(b"pasp")).map(|it| (it[7], it[11]))
    };
    // Widescreen in 720 by 576, which gives the numbers, and in 1440 by 1080, which gives a code.
    let numbers = b"\x67\x64\x00\x1e\xac\xd9\x40\xb4\x12\x6f\xfc\x01\x00\x00\xb4\x40";
    let code = b"\x67\x64\x00\x28\xac\xd9\x40\x5a\x02\x27\xe5\xc3\x84";
    assert_eq!(
        [numbers, &code[..], &SEQUENCE_SET].map(aspect),
        [Some((64, 45)), Some((4, 3)), None]
    );
}

#[test]
fn a_late_joiner_makes_the_same_frames_at_the_same_times() {
    let chunks = broadcast(7, 30);
    let (early, late) = (remux(&chunks), remux(&chunks[10..]));
    // The sequence number, at the start, is each one's own.
    let rest = |it: &Fragment| (it.time, it.format.clone(), it.bytes.slice(24..));
    assert!(early[11..].iter().map(rest).eq(late[1..].iter().map(rest)));
}

#[test]
fn with_no_notices_a_restarted_clock_is_closed_up() {
    let mut chunks = [broadcast(900_000, 10), broadcast(0, 10)].concat();
    chunks.iter_mut().for_each(|chunk| chunk.notice = None);
    let fragments = remux(&chunks);
    assert!(fragments.len() == 20 && fragments.windows(2).all(|pair| pair[0].end == pair[1].time));
}

#[test]
fn a_reader_gets_nothing_that_it_has_and_a_decoder_first() {
    let mut stream = Mp4Stream::after(Some(BEGAN + 5 * STEP));
    let bytes: Vec<_> = broadcast(0, 8).iter().flat_map(|it| stream.push(it).unwrap()).collect();
    let text = String::from_utf8_lossy(&bytes);
    let first = format!(
        "{{\"time\":{},\"end\":{},\"key\":false,\"codecs\"",
        BEGAN + 5 * STEP,
        BEGAN + 6 * STEP
    );
    assert!(text.find(&first) < text.find("ftyp") && text.contains(&first), "{text}");
    assert_eq!(text.matches("moof").count(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn no_damage_makes_it_panic(damage in prop::collection::vec((0..6usize, 0..PACKET_BYTES * 4, any::<u8>()), 1..40)) {
        let (mut chunks, mut remuxer) = (broadcast(0, 12), Remuxer::default());
        for (chunk, at, byte) in damage {
            let mut packets = chunks[2 * chunk].packets.to_vec();
            let at = at % packets.len();
            packets[at] = if at.is_multiple_of(PACKET_BYTES) { SYNC } else { byte };
            chunks[2 * chunk].packets = packets.into();
        }
        for fragment in chunks.iter().flat_map(|chunk| remuxer.push(chunk).unwrap()) {
            prop_assert_eq!(&fragment.bytes[4..8], b"moof");
        }
    }
}
