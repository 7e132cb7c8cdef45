//! Media times of Flash Video files, whose every tag has one.

use super::{Source, Timeline, field};

pub(super) const MAGIC: &[u8] = b"FLV\x01";
const SOUND: u64 = 8;
const VIDEO: u64 = 9;
const SCRIPT: u64 = 18;
const HEADER_BYTES: u64 = 11;
/// Each tag is followed by its own size.
const TRAILER_BYTES: u64 = 4;
/// A recording of a live stream has its codec's settings at time 0, and its frames much later.
const MAX_STEP_SECONDS: f64 = 60.0;

pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let mut timeline = Timeline::new(source.bytes);
    let mut offset = field(&source.read(5, 4)?, 0, 4)? + TRAILER_BYTES;
    let (mut seconds, mut latest) = (0.0, None);
    while let Some(tag) =
        source.read(offset, HEADER_BYTES).filter(|tag| tag.len() as u64 == HEADER_BYTES)
    {
        match field(&tag, 0, 1)? & 0x1f {
            SOUND | VIDEO => {
                let stamp = (field(&tag, 7, 1)? << 24 | field(&tag, 4, 3)?) as f64 / 1e3;
                let step = stamp - *latest.get_or_insert(stamp);
                // Sound and picture are a little out of step, so small steps back are no splices.
                if !(-1.0..0.0).contains(&step) {
                    seconds += if (0.0..MAX_STEP_SECONDS).contains(&step) { step } else { 0.0 };
                    latest = Some(stamp);
                }
                timeline.mark(offset, seconds);
            }
            SCRIPT => {}
            _ => break,
        }
        offset += HEADER_BYTES + field(&tag, 1, 3)? + TRAILER_BYTES;
    }
    timeline.end(offset, seconds);
    Some(timeline)
}
