//! Turns H.264 and HEVC with start codes into MP4 samples, and describes their decoders
//! (ITU-T H.264 and H.265, ISO/IEC 14496-15).

use super::boxes::{boxed, halves, video_entry, words};
use super::{Description, TICKS};

const PROFILES_WITH_CHROMA: [u32; 13] =
    [44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];
/// The shape of a pixel for each of the standard's codes (table E-1).
const PIXEL_WIDTHS: [u8; 17] = [1, 1, 12, 10, 16, 40, 24, 20, 32, 80, 18, 15, 64, 160, 4, 3, 2];
const PIXEL_HEIGHTS: [u8; 17] = [1, 1, 11, 11, 11, 33, 11, 11, 11, 33, 11, 11, 33, 99, 3, 2, 1];
/// A parameter set is some tens of bytes, and a stream has a few.
const MAX_SET_BYTES: usize = 4096;
const MAX_SETS: usize = 16;

pub(super) struct Video {
    is_hevc: bool,
    /// The parameter sets of the latest key frame that had any.
    sets: Vec<Vec<u8>>,
    pub(super) description: Option<Description>,
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Picture,
    KeyPicture,
    VideoSet,
    SequenceSet,
    PictureSet,
    Padding,
    Other,
}

impl Video {
    pub(super) fn new(is_hevc: bool) -> Self {
        Self { is_hevc, sets: Vec::new(), description: None }
    }

    /// The frame in one PES packet and whether it is a key frame, if it has one in a known format.
    pub(super) fn read(
        &mut self,
        payload: &[u8],
        is_random_access: bool,
    ) -> Option<(Vec<u8>, bool)> {
        let units: Vec<_> = units(payload).map(|unit| (self.kind(unit), unit)).collect();
        let has = |kind| units.iter().any(|unit| unit.0 == kind);
        // Broadcasters often start from frames that are not IDR, and mark them in the transport stream.
        let is_key = has(Unit::KeyPicture) || is_random_access && has(Unit::SequenceSet);
        if has(Unit::SequenceSet) {
            let is_set =
                |kind| matches!(kind, Unit::VideoSet | Unit::SequenceSet | Unit::PictureSet);
            let sets = units.iter().filter(|it| is_set(it.0) && it.1.len() <= MAX_SET_BYTES);
            self.sets = sets.take(MAX_SETS).map(|it| it.1.into()).collect();
        }
        if is_key {
            self.description =
                if self.is_hevc { self.describe_hevc() } else { self.describe_h264() };
        }
        let kept = units.iter().filter(|unit| unit.0 != Unit::Padding);
        let mut bytes = Vec::with_capacity(payload.len() + 16);
        for (_, unit) in kept {
            bytes.extend((unit.len() as u32).to_be_bytes());
            bytes.extend_from_slice(unit);
        }
        let has_picture = has(Unit::Picture) || has(Unit::KeyPicture);
        (has_picture && self.description.is_some()).then_some((bytes, is_key))
    }

    fn kind(&self, unit: &[u8]) -> Unit {
        let first = unit.first().copied().unwrap_or(0);
        match (self.is_hevc, if self.is_hevc { first >> 1 & 0x3f } else { first & 0x1f }) {
            (false, 1) | (true, 0..=9) => Unit::Picture,
            (false, 5) | (true, 16..=21) => Unit::KeyPicture,
            (true, 32) => Unit::VideoSet,
            (false, 7) | (true, 33) => Unit::SequenceSet,
            (false, 8) | (true, 34) => Unit::PictureSet,
            (false, 9) | (true, 35) => Unit::Padding,
            _ => Unit::Other,
        }
    }

    /// The first set of a kind, and the count and the bytes of all of them, each after its length.
    fn sets_of(&self, kind: Unit) -> Option<(&[u8], u8, Vec<u8>)> {
        let sets: Vec<_> = self.sets.iter().filter(|set| self.kind(set) == kind).collect();
        let listed =
            sets.iter().flat_map(|set| [halves(&[set.len() as u16]), set.to_vec()].concat());
        Some((sets.first()?, sets.len() as u8, listed.collect()))
    }

    fn describe_h264(&self) -> Option<Description> {
        let (sequence, sequences, sequence_list) = self.sets_of(Unit::SequenceSet)?;
        let (_, pictures, picture_list) = self.sets_of(Unit::PictureSet)?;
        let &[profile, flags, level] = sequence.get(1..)?.first_chunk()?;
        let (size, pixel_aspect) = h264_shape(sequence);
        // Lengths take four bytes.
        let header = [1, profile, flags, level, 0xff, 0xe0 | sequences];
        let mut config = boxed(b"avcC", &[&header, &sequence_list, &[pictures], &picture_list]);
        // Browsers go by this box, and not by the parameter set.
        config.extend(pixel_aspect.map(|it| boxed(b"pasp", &[&words(&it)])).unwrap_or_default());
        let codec = format!("avc1.{profile:02x}{flags:02x}{level:02x}");
        Some(description(codec, video_entry(b"avc1", size, &config), size))
    }

    fn describe_hevc(&self) -> Option<Description> {
        let mut bits = Bits::new(self.sets_of(Unit::SequenceSet)?.0, 2);
        let (layers, is_nested) = (bits.take(7) & 7, bits.take(1));
        let profile: [u8; 12] = std::array::from_fn(|_| bits.take(8) as u8);
        let present = bits.take(if layers > 0 { 16 } else { 0 });
        for flags in (0..layers).map(|layer| present >> (14 - 2 * layer)) {
            bits.at += 88 * (flags as usize >> 1 & 1) + 8 * (flags as usize & 1);
        }
        bits.skip_numbers(1);
        let chroma = bits.chroma();
        let size = [bits.number(), bits.number()];
        let size = bits.cropped(size, chroma, 1);
        let [luma_depth, chroma_depth] = [(); 2].map(|()| 0xf8 | bits.number() as u8);
        let timing = ((layers + 1) << 3 | is_nested << 2 | 3) as u8;
        let fields =
            [0xf0, 0, 0xfc, 0xfc | chroma as u8, luma_depth, chroma_depth, 0, 0, timing, 3];
        let mut arrays = Vec::new();
        for (kind, number) in
            [(Unit::VideoSet, 32), (Unit::SequenceSet, 33), (Unit::PictureSet, 34)]
        {
            let (_, count, list) = self.sets_of(kind)?;
            arrays.extend([0x80 | number, 0, count].into_iter().chain(list));
        }
        let config = boxed(b"hvcC", &[&[1], &profile, &fields, &arrays]);
        let [first, a, b, c, d, constraints, .., level] = profile;
        let (tier, compatible) = (if first & 0x20 == 0 { 'L' } else { 'H' }, [a, b, c, d]);
        let compatible = u32::from_be_bytes(compatible).reverse_bits();
        let codec = format!("hvc1.{}.{compatible:X}.{tier}{level}.{constraints:X}", first & 0x1f);
        Some(description(codec, video_entry(b"hvc1", size, &config), size))
    }
}

fn description(codec: String, entry: Vec<u8>, size: [u16; 2]) -> Description {
    Description { codec, timescale: TICKS as u32, size: Some(size), entry }
}

/// What lies between start codes.
fn units(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts =
        (2..bytes.len()).filter(|&at| bytes[at] == 1 && bytes[at - 2..at] == [0, 0]).peekable();
    let units = std::iter::from_fn(move || {
        let start = starts.next()? + 1;
        let unit = bytes
            .get(start..starts.peek().map_or(bytes.len(), |next| next - 2))
            .unwrap_or_default();
        Some(&unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)])
    });
    units.filter(|unit| !unit.is_empty())
}

/// The picture's size, and its pixels' shape if that is not square (section 7.3.2.1.1).
fn h264_shape(sequence: &[u8]) -> ([u16; 2], Option<[u32; 2]>) {
    let (mut bits, mut chroma) = (Bits::new(sequence, 1), 1);
    let profile = bits.take(24) >> 16;
    bits.skip_numbers(1);
    if PROFILES_WITH_CHROMA.contains(&profile) {
        chroma = bits.chroma();
        bits.skip_numbers(2);
        let lists = (bits.take(2) & 1) * if chroma == 3 { 12 } else { 8 };
        (0..lists).for_each(|list| bits.skip_scaling_list(if list < 6 { 16 } else { 64 }));
    }
    bits.skip_numbers(1);
    match bits.number() {
        0 => bits.skip_numbers(1),
        1 => {
            bits.take(1);
            bits.skip_numbers(2);
            let cycle = bits.number().min(255);
            bits.skip_numbers(cycle);
        }
        _ => {}
    }
    bits.skip_numbers(1);
    bits.take(1);
    let [columns, rows] = [(); 2].map(|()| bits.number().min(4095) + 1);
    let fields = 2 - bits.take(1);
    bits.take(fields);
    let size = bits.cropped([16 * columns, 16 * rows * fields], chroma, fields);
    let has_aspect = bits.take(2) == 3;
    let aspect = match bits.take(8) as usize {
        255 => Some([(); 2].map(|()| bits.take(16))),
        code => PIXEL_WIDTHS.get(code).map(|&width| [width, PIXEL_HEIGHTS[code]].map(u32::from)),
    };
    (size, aspect.filter(|&[width, height]| has_aspect && width != height && width * height > 0))
}

/// The bits of a unit. Past its end they are all 0.
struct Bits {
    bytes: Vec<u8>,
    at: usize,
}

impl Bits {
    fn new(unit: &[u8], header_bytes: usize) -> Self {
        // An encoder puts a 3 after two zeros, so that nothing looks like a start code.
        let kept = (0..unit.len()).filter(|&at| !unit[..=at].ends_with(&[0, 0, 3]));
        Self { bytes: kept.map(|at| unit[at]).collect(), at: 8 * header_bytes }
    }

    fn take(&mut self, count: u32) -> u32 {
        (0..count).fold(0, |value, _| {
            let byte = self.bytes.get(self.at / 8).copied().unwrap_or(0);
            self.at += 1;
            value << 1 | u32::from(byte >> (7 - (self.at - 1) % 8) & 1)
        })
    }

    /// An unsigned exponential Golomb code.
    fn number(&mut self) -> u32 {
        let zeros = (0..31).take_while(|_| self.take(1) == 0).count() as u32;
        (1 << zeros) - 1 + self.take(zeros)
    }

    fn skip_numbers(&mut self, count: u32) {
        (0..count).for_each(|_| _ = self.number());
    }

    fn chroma(&mut self) -> u32 {
        let chroma = self.number() & 3;
        self.take((chroma == 3).into());
        chroma
    }

    fn skip_scaling_list(&mut self, length: u32) {
        let mut scale = 8u8;
        for _ in 0..length * self.take(1) {
            let code = self.number();
            let step = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
            if scale == 0 {
                break;
            }
        }
    }

    fn cropped(&mut self, [width, height]: [u32; 2], chroma: u32, fields: u32) -> [u16; 2] {
        let is_cropped = self.take(1) == 1;
        let [across, down] = [(); 2].map(|()| {
            if is_cropped { self.number().min(0xffff) + self.number().min(0xffff) } else { 0 }
        });
        let across = across * if matches!(chroma, 1 | 2) { 2 } else { 1 };
        let down = down * fields * if chroma == 1 { 2 } else { 1 };
        [width.saturating_sub(across), height.saturating_sub(down)].map(|it| it.min(0xffff) as u16)
    }
}
