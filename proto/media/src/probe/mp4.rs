//! Media times of MP4 and QuickTime files, from sample tables and from fragments. The track with
//! the most bytes keeps the time, and the others lie between its samples.

use super::boxes::{after_dates, all, find, header, rows};
use super::{Source, Timeline, big_endian, field};

/// The index of a day of video fits.
const MAX_INDEX_BYTES: u64 = 128 << 20;
/// More than any film has languages.
const MAX_TRACKS: usize = 64;

pub(super) fn starts(bytes: &[u8]) -> bool {
    let kinds = [b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide", b"pnot", b"styp"];
    kinds.iter().any(|kind| bytes.get(4..8) == Some(*kind))
}

pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let mut timeline = Timeline::new(source.bytes);
    let mut clock: Option<Clock> = None;
    let (mut offset, mut media_end) = (0, 0);
    while let Some(found) =
        source.read(offset, 16).and_then(|bytes| header(&bytes, source.bytes - offset))
    {
        let length = found.end - found.body;
        let mut body = || source.read(offset + found.body, length.min(MAX_INDEX_BYTES));
        match (&found.kind, &mut clock) {
            (b"moov", None) => clock = Some(read_index(&body()?, &mut timeline)?),
            (b"moof", Some(clock)) => {
                // A fragment holds its tracks one after the other, so all of it is needed at once.
                timeline.use_steps();
                timeline.mark(offset, clock.seconds());
                clock.pass_fragment(&body().unwrap_or_default());
            }
            (b"mdat", _) => media_end = offset + found.end,
            _ => {}
        }
        offset += found.end;
    }
    timeline.end(media_end, clock?.seconds());
    Some(timeline)
}

/// How far the track that keeps the time has got.
struct Clock {
    track: u64,
    timescale: u64,
    ticks: u64,
    /// The length of a sample in a fragment that gives none.
    default_ticks: u64,
}

impl Clock {
    fn seconds(&self) -> f64 {
        self.ticks as f64 / self.timescale as f64
    }

    fn pass_fragment(&mut self, moof: &[u8]) -> Option<()> {
        for traf in all(moof, b"traf") {
            let tfhd = find(traf, &[b"tfhd"])?;
            if field(tfhd, 4, 4)? != self.track {
                continue;
            }
            // Each flag says whether an optional field is there.
            let flags = field(tfhd, 1, 3)? as usize;
            let default = field(tfhd, 8 + 8 * (flags & 1) + 2 * (flags & 2), 4);
            let default = default.filter(|_| flags & 8 != 0).unwrap_or(self.default_ticks);
            for trun in all(traf, b"trun") {
                let (flags, count) = (field(trun, 1, 3)?, field(trun, 4, 4)?);
                let width = |mask: u64| 4 * (flags & mask).count_ones() as usize;
                let ticks = if flags & 0x100 == 0 {
                    count * default
                } else {
                    let samples = trun.get(8 + width(0x5)..)?.chunks_exact(width(0xf00));
                    samples.take(count as usize).map(|sample| big_endian(&sample[..4])).sum()
                };
                self.ticks = self.ticks.saturating_add(ticks);
            }
        }
        Some(())
    }
}

struct Track<'a> {
    id: u64,
    timescale: u64,
    is_video: bool,
    tables: &'a [u8],
    sizes: &'a [u8],
}

impl<'a> Track<'a> {
    /// `None` unless it is video or sound: chapters and subtitles can lie anywhere in the file.
    fn read(trak: &'a [u8]) -> Option<Self> {
        let handler = find(trak, &[b"mdia", b"hdlr"])?.get(8..12)?;
        let tables = find(trak, &[b"mdia", b"minf", b"stbl"])?;
        let track = Self {
            id: after_dates(find(trak, &[b"tkhd"])?)?,
            timescale: after_dates(find(trak, &[b"mdia", b"mdhd"])?)?,
            is_video: handler == b"vide",
            tables,
            sizes: find(tables, &[b"stsz"]).unwrap_or_default(),
        };
        (track.timescale > 0 && (track.is_video || handler == b"soun")).then_some(track)
    }

    /// The size of every sample, if they are all alike.
    fn uniform_size(&self) -> Option<u64> {
        field(self.sizes, 4, 4).filter(|&size| size > 0)
    }

    /// How well it would keep the time. A cover picture has one sample.
    fn merit(&self) -> (bool, u64, bool) {
        let samples = field(self.sizes, 8, 4).unwrap_or(0);
        let listed = || rows(self.sizes, 8, 4).map(big_endian).sum();
        (samples > 1, self.uniform_size().map_or_else(listed, |size| size * samples), self.is_video)
    }

    /// Each chunk's offset and number of samples.
    fn chunks(&self) -> impl Iterator<Item = (u64, u64)> {
        let table = |kind| find(self.tables, &[kind]).unwrap_or_default();
        let offsets = rows(table(b"stco"), 4, 4).chain(rows(table(b"co64"), 4, 8));
        let mut runs = rows(table(b"stsc"), 4, 12).peekable();
        let mut samples = 0;
        offsets.zip(1..).map(move |(offset, chunk)| {
            while let Some(run) = runs.next_if(|run| big_endian(&run[..4]) <= chunk) {
                samples = big_endian(&run[4..8]);
            }
            (big_endian(offset), samples)
        })
    }

    /// Marks every sample that is in the file, and gives the ticks that they last.
    fn mark_samples(&self, timeline: &mut Timeline) -> u64 {
        let mut runs = rows(find(self.tables, &[b"stts"]).unwrap_or_default(), 4, 8);
        let (mut ticks, mut left, mut length) = (0u64, 0, 0);
        let mut pass = |offset, mut samples: u64| {
            timeline.mark(offset, ticks as f64 / self.timescale as f64);
            while samples > 0 && timeline.holds(offset) {
                if left == 0 {
                    let Some(run) = runs.next() else { return };
                    (left, length) = (big_endian(&run[..4]), big_endian(&run[4..]));
                }
                let passed = samples.min(left);
                ticks = ticks.saturating_add(passed * length);
                (samples, left) = (samples - passed, left - passed);
            }
        };
        let mut sizes = rows(self.sizes, 8, 4).map(big_endian);
        for (mut offset, samples) in self.chunks() {
            // Uncompressed sound has billions of samples, all alike.
            if self.uniform_size().is_some() {
                pass(offset, samples);
                continue;
            }
            for size in sizes.by_ref().take(samples as usize) {
                pass(offset, 1);
                offset = offset.saturating_add(size);
            }
        }
        ticks
    }
}

fn read_index(moov: &[u8], timeline: &mut Timeline) -> Option<Clock> {
    let tracks = all(moov, b"trak").filter_map(Track::read).take(MAX_TRACKS);
    let track = tracks.max_by_key(Track::merit)?;
    let mut defaults = all(find(moov, &[b"mvex"]).unwrap_or_default(), b"trex");
    let defaults = defaults.find(|trex| field(trex, 4, 4) == Some(track.id));
    Some(Clock {
        track: track.id,
        timescale: track.timescale,
        ticks: track.mark_samples(timeline),
        default_ticks: defaults.and_then(|trex| field(trex, 12, 4)).unwrap_or(0),
    })
}
