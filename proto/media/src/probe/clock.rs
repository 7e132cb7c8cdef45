//! Turns readings of MPEG's 90 kHz clock, which wraps and jumps at splices, into a timeline.

use super::Timeline;

const TICKS_PER_SECOND: f64 = 90_000.0;
/// The clock has 33 bits, and wraps every 26.5 hours.
const WRAP: u64 = 1 << 33;
/// A longer step than this, and far longer than its bytes explain, is a splice.
const MAX_STEP_SECONDS: f64 = 10.0;
const MAX_RATE_SWING: f64 = 20.0;
/// Frames are reordered by less than this, so a longer step back is a splice.
const MAX_REORDER_SECONDS: f64 = 0.5;

/// An offset in the file, and the clock there.
pub(super) type Reading = (u64, u64);

/// `readings` are in the order of the file.
pub(super) fn timeline(readings: Vec<Reading>, bytes: u64) -> Option<Timeline> {
    let pace = usual_pace(&readings)?;
    let mut timeline = Timeline::new(bytes);
    let (mut last, mut seconds) = (*readings.first()?, 0.0);
    for reading in readings {
        let (step, likely) = (step(last, reading), (reading.0 - last.0) as f64 * pace);
        if (-MAX_REORDER_SECONDS..0.0).contains(&step) {
            continue;
        }
        let is_continuous = (0.0..MAX_STEP_SECONDS + MAX_RATE_SWING * likely).contains(&step);
        seconds += if is_continuous { step } else { likely };
        timeline.mark(reading.0, seconds);
        last = reading;
    }
    timeline.end(bytes, seconds + (bytes - last.0) as f64 * pace);
    Some(timeline)
}

/// The seconds from one reading to the next, the short way round the clock.
fn step(from: Reading, to: Reading) -> f64 {
    let ticks = to.1.wrapping_sub(from.1).wrapping_add(WRAP / 2) % WRAP;
    (ticks as f64 - (WRAP / 2) as f64) / TICKS_PER_SECOND
}

/// The seconds that a byte usually lasts: the median by bytes, which splices do not move.
fn usual_pace(readings: &[Reading]) -> Option<f64> {
    let steps = readings.windows(2).map(|pair| (step(pair[0], pair[1]), pair[1].0 - pair[0].0));
    let forward = steps.filter(|&(seconds, _)| seconds > 0.0);
    let mut paces: Vec<_> =
        forward.map(|(seconds, bytes)| (seconds / bytes as f64, bytes)).collect();
    paces.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut half = paces.iter().map(|pace| pace.1).sum::<u64>() / 2;
    let passes_half = |pace: &(f64, u64)| {
        half = half.saturating_sub(pace.1);
        half == 0
    };
    paces.into_iter().find(passes_half).map(|pace| pace.0)
}

/// The time in five bytes of a packet's header, which has marker bits in between.
pub(super) fn time_stamp(bits: u64) -> u64 {
    (bits >> 33 & 0x7) << 30 | (bits >> 17 & 0x7fff) << 15 | (bits >> 1 & 0x7fff)
}
