//! Media times of MPEG programme streams, as on DVDs (ISO/IEC 13818-1 and 11172-1): from the time
//! stamps of one stream. The packs' own clock says only when a disc would deliver them.

use super::{Source, Timeline, clock, field};

pub(super) const MAGIC: [u8; 4] = [0, 0, 1, PACK];
const END: u8 = 0xb9;
const PACK: u8 = 0xba;
/// Room for a packet's header.
const PEEK_BYTES: u64 = 48;
const SEARCH_BYTES: u64 = 16 << 10;
/// Places at which a large file is sampled.
const SAMPLES: u64 = 1 << 16;

pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let (mut readings, mut followed, mut offset) = (Vec::new(), None, 0);
    while let Some(header) = source.read(offset, PEEK_BYTES) {
        let mut next = length(&header).map(|length| offset + length);
        if let Some((stream, ticks)) = frame_time(&header) {
            if is_video(stream) && followed.is_some_and(|other| !is_video(other)) {
                (followed, readings) = (None, Vec::new());
            }
            if *followed.get_or_insert(stream) == stream {
                readings.push((offset, ticks));
                next = next.filter(|_| source.bytes / SAMPLES < SEARCH_BYTES);
            }
        }
        let leap = source.bytes / SAMPLES;
        let Some(next) = next.or_else(|| next_pack(source, offset + 1 + leap)) else { break };
        offset = next;
    }
    clock::timeline(readings, source.bytes)
}

fn is_video(stream: u8) -> bool {
    stream >= 0xe0
}

/// The length of the pack header or packet that starts here, if one does.
fn length(header: &[u8]) -> Option<u64> {
    match *header {
        [0, 0, 1, END, ..] => Some(4),
        [0, 0, 1, PACK, 0x40..=0x7f, ..] => Some(14 + (field(header, 13, 1)? & 7)),
        [0, 0, 1, PACK, ..] => Some(12),
        [0, 0, 1, 0xbb..=0xff, ..] => Some(6 + field(header, 4, 2)?),
        _ => None,
    }
}

fn next_pack(source: &mut Source, mut offset: u64) -> Option<u64> {
    loop {
        let window = source.read(offset, SEARCH_BYTES)?;
        if let Some(at) = window.windows(MAGIC.len()).position(|bytes| bytes == MAGIC) {
            return Some(offset + at as u64);
        }
        offset += SEARCH_BYTES - MAGIC.len() as u64;
    }
}

/// A packet's stream, and its decoding time or else its presentation time.
fn frame_time(header: &[u8]) -> Option<(u8, u64)> {
    let [0, 0, 1, stream @ (0xbd | 0xc0..=0xef), _, _, rest @ ..] = header else { return None };
    let stamps = match rest {
        [0x80..=0xbf, flags, _, stamps @ ..] => Some(stamps).filter(|_| flags & 0x80 != 0)?,
        // MPEG-1 has stuffing, and perhaps a buffer's size.
        _ => match &rest[rest.iter().position(|&byte| byte != 0xff)?..] {
            [0x40..=0x7f, _, stamps @ ..] => stamps,
            stamps => stamps,
        },
    };
    let bits = match stamps.first()? >> 4 {
        2 => field(stamps, 0, 5),
        3 => field(stamps, 5, 5),
        _ => None,
    };
    Some((*stream, clock::time_stamp(bits?)))
}
