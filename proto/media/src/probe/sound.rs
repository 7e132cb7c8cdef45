//! Media times of MP3, AAC, FLAC and Ogg files, whose packets Symphonia finds.

use std::io::{self, Read, SeekFrom};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use symphonia::core::formats::{FormatOptions, FormatReader, TrackType};
use symphonia::core::io::{MediaSourceStream, ReadOnlySource};
use symphonia::default::formats::{AdtsReader, FlacReader, MpaReader, OggReader};

use super::{Seekable, Source, Timeline, field};

/// The stream reads no further ahead than this, so that its place is that of its packets.
const STEP_BYTES: usize = 1024;
/// Tags that are followed, one after another, before the sound.
const MAX_TAGS: usize = 16;

#[derive(Clone, Copy)]
enum Format {
    Mpeg,
    Adts,
    Flac,
    Ogg,
}

/// `None` for any other file. Random bytes have a frame's header now and then, so most of the file
/// has to be packets.
pub(super) fn timeline(source: &mut Source) -> Option<Timeline> {
    let (start, format) = find_start(source)?;
    source.file.seek(SeekFrom::Start(start)).ok()?;
    let (position, bytes) = (AtomicU64::new(start), source.bytes);
    let stream = Box::new(ReadOnlySource::new(Stepped { file: source.file, position: &position }));
    let stream = MediaSourceStream::new(stream, Default::default());
    // A file must not be able to end the indexing through a fault in another project's parser.
    let read =
        catch_unwind(AssertUnwindSafe(|| mark_packets(open(format, stream)?, &position, bytes)));
    read.ok()?
}

/// Where the sound starts, after any ID3 tags.
fn find_start(source: &mut Source) -> Option<(u64, Format)> {
    let mut start = 0;
    for _ in 0..MAX_TAGS {
        let header = source.read(start, 10)?;
        let format = match header[..] {
            [b'I', b'D', b'3', ..] => {
                let size = header
                    .get(6..10)?
                    .iter()
                    .fold(0, |size, &byte| size << 7 | u64::from(byte & 0x7f));
                let has_footer = field(&header, 5, 1)? & 0x10 != 0;
                start += size + if has_footer { 20 } else { 10 };
                continue;
            }
            [b'f', b'L', b'a', b'C', ..] => Format::Flac,
            [b'O', b'g', b'g', b'S', ..] => Format::Ogg,
            [0xff, second, ..] if second & 0xf6 == 0xf0 => Format::Adts,
            [0xff, 0xe0..=0xff, ..] => Format::Mpeg,
            // Taggers leave padding outside their tags.
            [0, ..] if start > 0 => Format::Mpeg,
            _ => return None,
        };
        return Some((start, format));
    }
    None
}

fn open<'a>(format: Format, stream: MediaSourceStream<'a>) -> Option<Box<dyn FormatReader + 'a>> {
    let options = FormatOptions::default();
    Some(match format {
        Format::Mpeg => Box::new(MpaReader::try_new(stream, options).ok()?),
        Format::Adts => Box::new(AdtsReader::try_new(stream, options).ok()?),
        Format::Flac => Box::new(FlacReader::try_new(stream, options).ok()?),
        Format::Ogg => Box::new(OggReader::try_new(stream, options).ok()?),
    })
}

fn mark_packets(
    mut reader: Box<dyn FormatReader + '_>,
    position: &AtomicU64,
    bytes: u64,
) -> Option<Timeline> {
    let track = reader.default_track(TrackType::Audio)?;
    let (id, tick) = (track.id, track.time_base?);
    let tick_seconds = f64::from(tick.numer.get()) / f64::from(tick.denom.get());
    let (mut timeline, start) = (Timeline::new(bytes), position.load(Relaxed));
    let (mut seconds, mut read, mut packet_bytes) = (0.0, start, 0);
    timeline.use_steps();
    timeline.mark(0, 0.0);
    while let Ok(Some(packet)) = reader.next_packet() {
        // What had to be read for this packet, a whole page in Ogg, is due when the packet is.
        let before = std::mem::replace(&mut read, position.load(Relaxed));
        if read > before {
            timeline.mark(before, seconds);
        }
        packet_bytes += packet.data.len() as u64;
        seconds += if packet.track_id == id { packet.dur.get() as f64 * tick_seconds } else { 0.0 };
    }
    timeline.end(position.load(Relaxed), seconds);
    (packet_bytes >= bytes.saturating_sub(start) / 2).then_some(timeline)
}

struct Stepped<'a> {
    file: &'a mut dyn Seekable,
    position: &'a AtomicU64,
}

impl Read for Stepped<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let most = into.len().min(STEP_BYTES);
        self.file
            .read(&mut into[..most])
            .inspect(|&count| _ = self.position.fetch_add(count as u64, Relaxed))
    }
}
