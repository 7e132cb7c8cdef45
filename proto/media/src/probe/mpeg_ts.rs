//! Media times of MPEG transport streams (ISO/IEC 13818-1), which have no index: from clock
//! readings sampled across the file.

use super::clock::{self, Reading};
use super::{Source, Timeline, field};

const SYNC: u8 = 0x47;
const PACKET_BYTES: usize = 188;
/// Plain packets, Blu-ray's with a time before each, and DVB's with parity after each.
const SPACINGS: [usize; 3] = [188, 192, 204];
/// Sync bytes in a row that chance does not explain.
const SYNC_RUN: usize = 5;
const WINDOW_BYTES: u64 = 16 << 10;
/// Places at which a large file is sampled: every two seconds of a two-hour film.
const WINDOWS: u64 = 4096;
/// The standard asks for a clock reading every 0.1 s. After this much, none is coming.
const SILENCE_BYTES: u64 = 4 << 20;

pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let start = source.read(0, WINDOW_BYTES)?;
    let spacing = SPACINGS.into_iter().find(|&spacing| first_packet(&start, spacing).is_some())?;
    let mut readings = sample(source, spacing, programme_clock);
    if readings.len() < 2 {
        readings = sample(source, spacing, frame_time);
    }
    clock::timeline(readings, source.bytes)
}

fn first_packet(bytes: &[u8], spacing: usize) -> Option<usize> {
    let is_sync = |offset| bytes.get(offset) == Some(&SYNC);
    (0..bytes.len()).find(|&at| (0..SYNC_RUN).all(|n| is_sync(at + n * spacing)))
}

/// Readings of one stream's clock, in the order of the file.
fn sample(source: &mut Source, spacing: usize, clock: fn(&[u8]) -> Option<u64>) -> Vec<Reading> {
    let mut readings: Vec<Reading> = Vec::new();
    let (mut offset, mut followed) = (0, None);
    let last_window = source.bytes.saturating_sub(WINDOW_BYTES);
    while let Some(window) = source.read(offset, WINDOW_BYTES) {
        let before = readings.len();
        let mut at = first_packet(&window, spacing).unwrap_or(window.len());
        while let Some(packet) = window.get(at..at + PACKET_BYTES).filter(|p| p[0] == SYNC) {
            let place = offset + at as u64;
            let stream = field(packet, 1, 2).map(|bits| bits & 0x1fff);
            // A splice may bring other streams, so one that has gone silent is given up.
            let patience = SILENCE_BYTES + source.bytes / WINDOWS;
            let is_free = readings.last().is_none_or(|last| place - last.0 > patience);
            let is_intact = packet[1] & 0x80 == 0;
            if let Some(ticks) =
                clock(packet).filter(|_| is_intact && (is_free || stream == followed))
            {
                followed = stream;
                readings.push((place, ticks));
            }
            at += spacing;
        }
        let next = offset + at.max(1) as u64;
        if readings.is_empty() && next > SILENCE_BYTES {
            break;
        }
        let leap = if readings.len() > before { source.bytes / WINDOWS } else { 0 };
        offset = next.max((offset + leap).min(last_window));
    }
    readings
}

/// The programme clock reference in a packet's adaptation field.
fn programme_clock(packet: &[u8]) -> Option<u64> {
    let is_there = packet[3] & 0x20 != 0 && packet[4] >= 7 && packet[5] & 0x10 != 0;
    field(packet, 6, 5).filter(|_| is_there).map(|bits| bits >> 7)
}

/// The decoding time, or else the presentation time, of a frame that starts in this packet.
fn frame_time(packet: &[u8]) -> Option<u64> {
    let adaptation = if packet[3] & 0x20 == 0 { 0 } else { 1 + usize::from(packet[4]) };
    let payload = packet.get(4 + adaptation..).filter(|_| packet[1] & 0x40 != 0)?;
    let [0, 0, 1, 0xbd | 0xc0..=0xef, _, _, _, flags @ 0x80..=0xff, ..] = payload else {
        return None;
    };
    field(payload, if flags & 0x40 == 0 { 9 } else { 14 }, 5).map(clock::time_stamp)
}
