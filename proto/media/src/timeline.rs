//! Maps a title's bytes to the media times at which a player needs them.

use serde::Serialize;

/// Bounds the memory of a timeline, and leaves many marks for each block of a 20 GB title.
const MAX_MARKS: u64 = 1 << 20;

/// Marks that rise in both offset and time. Time counts from the first.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Timeline {
    marks: Vec<(u64, f64)>,
    bytes: u64,
    steps: bool,
}

impl Timeline {
    pub fn new(bytes: u64) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Makes all the bytes from one mark to the next due at once, rather than little by little.
    pub fn use_steps(&mut self) {
        self.steps = true;
    }

    /// Whether the title reaches `offset`. The index of a file that was cut short names more.
    pub fn holds(&self, offset: u64) -> bool {
        offset < self.bytes
    }

    /// Notes that the media at `offset` plays at `seconds`. A mark out of order is ignored.
    pub fn mark(&mut self, offset: u64, seconds: f64) {
        let gap = self.bytes / MAX_MARKS;
        let follows = self.marks.last().is_none_or(|last| offset.saturating_sub(last.0) > gap);
        if follows && self.holds(offset) {
            self.end(offset, seconds);
        }
    }

    /// Notes where and when the media ends.
    pub fn end(&mut self, offset: u64, seconds: f64) {
        let last = self.marks.last().copied().unwrap_or((0, seconds));
        if seconds.is_finite() {
            self.marks.push((offset.min(self.bytes).max(last.0), seconds.max(last.1)));
        }
    }

    /// The playing time: 0 if there is none, or if it is too long to be true.
    pub fn duration_ms(&self) -> u32 {
        let Some((first, last)) = self.marks.first().zip(self.marks.last()) else { return 0 };
        u32::try_from(((last.1 - first.1) * 1e3).round() as u64).unwrap_or(0)
    }

    /// When the byte at `offset` is needed.
    pub fn due_ms(&self, offset: u64) -> u32 {
        let passed = self.marks.partition_point(|mark| mark.0 <= offset);
        let Some(&(from, mut seconds)) = self.marks[..passed].last().filter(|_| offset > 0) else {
            return 0;
        };
        if let Some(&(to, next)) = self.marks.get(passed).filter(|_| !self.steps) {
            seconds += (next - seconds) * ((offset - from) as f64 / (to - from) as f64);
        }
        (((seconds - self.marks[0].1) * 1e3).round() as u32).min(self.duration_ms())
    }
}
