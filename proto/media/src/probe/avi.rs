//! Media times of AVI files, by counting the frames of the first video stream. That needs neither
//! of the format's two kinds of index, which a recording that was cut short lacks.

use super::{Source, Timeline};

/// A chunk's kind and size, and room for a stream's header up to its rate.
const PEEK_BYTES: u64 = 36;

pub(super) fn starts(bytes: &[u8]) -> bool {
    bytes.starts_with(b"RIFF") && bytes.get(8..12) == Some(b"AVI ")
}

pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let mut timeline = Timeline::new(source.bytes);
    // What the names of the video's chunks start with, and the seconds that each lasts.
    let mut video: Option<(String, f64)> = None;
    let (mut offset, mut streams, mut frames, mut media_end) = (0, 0, 0.0, 0);
    while let Some(chunk) = source.read(offset, PEEK_BYTES) {
        let Some(size) = word(&chunk, 4).map(u64::from) else { break };
        let mut next = offset + 8 + size.next_multiple_of(2);
        match (&chunk[..4], &video) {
            // Entering a list, instead of skipping it, needs no size.
            (b"RIFF" | b"LIST", _) => next = offset + 12,
            (b"strh", None) if chunk.get(8..12) == Some(b"vids") => {
                let (scale, rate) = (word(&chunk, 28)?, word(&chunk, 32).filter(|&rate| rate > 0)?);
                video = Some((format!("{streams:02}d"), f64::from(scale) / f64::from(rate)));
            }
            (b"strh", _) => streams += 1,
            (kind, Some((prefix, seconds))) if kind.starts_with(prefix.as_bytes()) => {
                timeline.mark(offset, frames * seconds);
                (frames, media_end) = (frames + 1.0, next);
            }
            (kind, _) if !kind.is_ascii() || kind.contains(&0) => break,
            _ => {}
        }
        offset = next;
    }
    timeline.end(media_end, frames * video?.1);
    Some(timeline)
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_le_bytes)
}
