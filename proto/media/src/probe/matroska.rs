//! Media times of Matroska and WebM files (RFC 9559), from the clusters themselves, since a
//! recording may have no cues, no duration and no sizes.

use super::{Source, Timeline, big_endian, field};

pub(super) const MAGIC: [u8; 4] = [0x1a, 0x45, 0xdf, 0xa3];
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const SIMPLE_BLOCK: u64 = 0xa3;

/// Room for an element's id and size, and for the numbers at the start of its body.
const PEEK_BYTES: u64 = 32;
/// Visiting every frame reads the whole file. Past this size, the clusters' times have to do.
const MAX_DETAILED_BYTES: u64 = 256 << 20;

struct Element {
    id: u64,
    body: u64,
    /// `None` if its writer could not go back to fill it in.
    size: Option<u64>,
    /// The first bytes of its body.
    start: Vec<u8>,
}

/// The width of the variable-length number that `bytes` starts with.
fn width(bytes: &[u8]) -> Option<usize> {
    Some(bytes.first()?.leading_zeros() as usize + 1).filter(|&width| width <= 8)
}

fn element(source: &mut Source, offset: u64) -> Option<Element> {
    let bytes = source.read(offset, PEEK_BYTES)?;
    let (id, rest) = bytes.split_at_checked(width(&bytes)?)?;
    let (size, start) = rest.split_at_checked(width(rest)?)?;
    let body = offset + (id.len() + size.len()) as u64;
    let unknown = (1 << (7 * size.len())) - 1;
    let size = Some(big_endian(size) & unknown).filter(|&size| size != unknown);
    let start = start.iter().copied().take(size.unwrap_or(0).min(PEEK_BYTES) as usize).collect();
    Some(Element { id: big_endian(id), body, size, start })
}

pub(super) fn timeline(source: &mut Source, in_segments: bool) -> Option<Timeline> {
    let mut timeline = Timeline::new(source.bytes);
    if in_segments {
        timeline.use_steps();
    }
    let detailed = !in_segments && source.bytes <= MAX_DETAILED_BYTES;
    let (mut offset, mut tick_seconds) = (0, 1e-3);
    let (mut cluster_start, mut cluster_end, mut cluster_ticks) = (0, None, 0.0);
    let (mut media_end, mut seconds) = (0, 0f64);
    // Entering a parent, instead of skipping it, needs no size.
    while let Some(found) = element(source, offset) {
        let end = found.size.map(|size| found.body.saturating_add(size));
        let mut next = end;
        match found.id {
            SEGMENT | INFO | BLOCK_GROUP => next = Some(found.body),
            CLUSTER => (cluster_start, cluster_end, next) = (offset, end, Some(found.body)),
            TIMESTAMP_SCALE => tick_seconds = big_endian(&found.start) as f64 * 1e-9,
            TIMESTAMP => {
                cluster_ticks = big_endian(&found.start) as f64;
                timeline.mark(cluster_start, cluster_ticks * tick_seconds);
                // The last cluster is always entered, for the time at which the media ends.
                let mut is_cluster = |end| element(source, end).is_some_and(|e| e.id == CLUSTER);
                next = cluster_end.filter(|&end| !detailed && end > offset && is_cluster(end));
                next = next.or(end);
            }
            BLOCK | SIMPLE_BLOCK => {
                let ticks = width(&found.start).and_then(|track| field(&found.start, track, 2));
                let ticks = cluster_ticks + f64::from(ticks.unwrap_or(0) as i16);
                (media_end, seconds) = (end.unwrap_or(offset), seconds.max(ticks * tick_seconds));
                if !in_segments {
                    timeline.mark(offset, seconds);
                }
            }
            _ => {}
        }
        let Some(next) = next else { break };
        offset = next;
    }
    timeline.end(media_end, seconds);
    Some(timeline)
}
