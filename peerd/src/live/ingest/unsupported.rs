//! Names input that is not MPEG-TS.

use tributary_media::ts::packet::SYNC;

/// Room for the tail of a packet, or a banner, before the stream proper.
const MAX_TEXT_BYTES: usize = 4 << 10;
const MAX_UNKNOWN_BYTES: usize = 64 << 10;
const REMUX: &str = "remux it with `ffmpeg -re -i INPUT -c copy -f mpegts -`";

/// What an input holds instead of MPEG-TS.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum UnsupportedFormat {
    #[error("this is {0}, not MPEG-TS; {REMUX}")]
    Format(&'static str),
    #[error(
        "this is {0}, not MPEG-TS; remux it with `ffmpeg -re -i INPUT -c copy -f mpegts -`, or \
         for VP8, VP9 or Vorbis put `-c:v libx264 -c:a aac` in place of `-c copy`"
    )]
    WebFormat(&'static str),
    #[error("this is RTP, not plain MPEG-TS; send it with `ffmpeg ... -f mpegts udp://HOST:PORT`")]
    Rtp,
    #[error("this is not MPEG-TS, which has packets of 188 bytes; {REMUX}")]
    Unknown,
    #[error("it ended before any MPEG-TS came; check that the encoder runs, with `-f mpegts`")]
    Empty,
}

/// The format that an input's first bytes declare.
pub(super) fn by_signature(head: &[u8]) -> Option<UnsupportedFormat> {
    let first_box = head.get(4..8).unwrap_or_default();
    Some(match head {
        _ if matches!(first_box, b"ftyp" | b"styp" | b"moov" | b"moof") => {
            UnsupportedFormat::Format("MP4")
        }
        [0x1a, 0x45, 0xdf, 0xa3, ..] => UnsupportedFormat::WebFormat("Matroska or WebM"),
        [b'O', b'g', b'g', b'S', ..] => UnsupportedFormat::WebFormat("Ogg"),
        [b'F', b'L', b'V', 1, ..] => UnsupportedFormat::Format("FLV"),
        [b'R', b'I', b'F', b'F', ..] => UnsupportedFormat::Format("AVI or WAV"),
        [0, 0, 1, 0xba, ..] => UnsupportedFormat::Format("an MPEG program stream"),
        _ if head.starts_with(b"#EXTM3U") => UnsupportedFormat::Format("a playlist's text"),
        // A sender report, or transport-stream packets behind RTP's 12-byte header.
        [0x80, 200, 0, 6, ..] => UnsupportedFormat::Rtp,
        [0x80, 33 | 161, ..] if head.get(12) == Some(&SYNC) => UnsupportedFormat::Rtp,
        _ => return None,
    })
}

/// What bytes without any packets in them are, once there are enough to be sure.
pub(super) fn by_content(head: &[u8], is_all: bool) -> Option<UnsupportedFormat> {
    let is_spaced = |spacing: usize| {
        (0..spacing).any(|at| (0..8).all(|n| head.get(at + n * spacing) == Some(&SYNC)))
    };
    let is_text = || head.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    if head.is_empty() {
        is_all.then_some(UnsupportedFormat::Empty)
    } else if is_text() {
        (is_all || head.len() >= MAX_TEXT_BYTES).then_some(UnsupportedFormat::Format("text"))
    } else if is_spaced(192) {
        Some(UnsupportedFormat::Format("M2TS, with packets of 192 bytes"))
    } else if is_spaced(204) {
        Some(UnsupportedFormat::Format("a DVB capture, with packets of 204 bytes"))
    } else {
        (is_all || head.len() >= MAX_UNKNOWN_BYTES).then_some(UnsupportedFormat::Unknown)
    }
}

/// Whether two datagrams are consecutive packets of one RTP stream.
pub(super) fn are_rtp(first: &[u8], second: &[u8]) -> bool {
    let header = |datagram: &[u8]| match *datagram {
        [0x80..=0xbf, _, high, low, _, _, _, _, a, b, c, d, ..] => {
            Some((u16::from_be_bytes([high, low]), [a, b, c, d]))
        }
        _ => None,
    };
    header(first).is_some_and(|(n, source)| header(second) == Some((n.wrapping_add(1), source)))
}
