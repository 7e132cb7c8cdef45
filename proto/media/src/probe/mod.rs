//! Finds a file's media times from its container, which it knows by content. A probe takes any
//! bytes at all, in bounded memory and time.

mod avi;
mod boxes;
mod clock;
mod flv;
mod matroska;
mod mp4;
mod mpeg_ps;
mod mpeg_ts;
mod sound;
#[cfg(test)]
mod tests;

use std::io::{Read, Seek, SeekFrom};

use crate::Timeline;

/// What a probe may read in all: several times the index of a day-long recording.
const BUDGET_BYTES: u64 = 512 << 20;
/// What each read counts for at least, which bounds their number at four million.
const READ_COST_BYTES: u64 = 128;

/// The timeline of a file of `bytes` bytes, which is empty if the file is damaged or unknown.
/// `in_segments` is for a player that fetches each fragment or cluster whole.
pub fn probe(mut file: impl Seekable, bytes: u64, in_segments: bool) -> Timeline {
    let source = &mut Source { file: &mut file, bytes, budget: BUDGET_BYTES };
    let start = source.read(0, 12).unwrap_or_default();
    let timeline = if start.starts_with(&matroska::MAGIC) {
        matroska::timeline(source, in_segments)
    } else if mp4::starts(&start) {
        mp4::timeline(source)
    } else if avi::starts(&start) {
        avi::timeline(source)
    } else if start.starts_with(flv::MAGIC) {
        flv::timeline(source)
    } else if start.starts_with(&mpeg_ps::MAGIC) {
        mpeg_ps::timeline(source)
    } else {
        mpeg_ts::timeline(source).or_else(|| sound::timeline(source))
    };
    timeline.unwrap_or_default()
}

pub trait Seekable: Read + Seek + Send + Sync {}
impl<T: Read + Seek + Send + Sync> Seekable for T {}

/// A file, and how much more of it may be read.
struct Source<'a> {
    file: &'a mut dyn Seekable,
    bytes: u64,
    budget: u64,
}

impl Source<'_> {
    /// Up to `most` bytes from `offset`. `None` at the end of the file or of the budget.
    fn read(&mut self, offset: u64, most: u64) -> Option<Vec<u8>> {
        let length = self.bytes.checked_sub(offset).filter(|&left| left > 0)?.min(most);
        self.budget = self.budget.checked_sub(length.max(READ_COST_BYTES))?;
        let mut bytes = vec![0; length as usize];
        self.file.seek(SeekFrom::Start(offset)).ok()?;
        self.file.read_exact(&mut bytes).ok()?;
        Some(bytes)
    }
}

/// The big-endian number in the last eight of `bytes`.
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The big-endian number of `width` bytes at `offset`.
fn field(bytes: &[u8], offset: usize, width: usize) -> Option<u64> {
    bytes.get(offset..)?.get(..width).map(big_endian)
}
