//! The nested boxes and tables that an MP4 file is made of (ISO/IEC 14496-12).

use super::field;

pub(super) type Kind = [u8; 4];

pub(super) struct Header {
    pub(super) kind: Kind,
    /// Where the body starts and ends, from the start of the box.
    pub(super) body: u64,
    pub(super) end: u64,
}

/// Reads the header of a box that has at most `room` bytes, and cuts it to fit.
pub(super) fn header(bytes: &[u8], room: u64) -> Option<Header> {
    let kind = bytes.get(4..8)?.try_into().ok()?;
    let (body, end) = match field(bytes, 0, 4)? {
        0 => (8, room),
        1 => (16, field(bytes, 8, 8)?.min(room)),
        size => (8, size.min(room)),
    };
    (body <= end).then_some(Header { kind, body, end })
}

/// The bodies of the boxes of one kind in `bytes`.
pub(super) fn all<'a>(mut bytes: &'a [u8], kind: &Kind) -> impl Iterator<Item = &'a [u8]> {
    let boxes = std::iter::from_fn(move || {
        let header = header(bytes, bytes.len() as u64)?;
        let (whole, rest) = bytes.split_at(header.end as usize);
        bytes = rest;
        Some((header.kind, &whole[header.body as usize..]))
    });
    boxes.filter(move |found| found.0 == *kind).map(|found| found.1)
}

/// The body of the first box down a path of kinds.
pub(super) fn find<'a>(bytes: &'a [u8], path: &[&Kind]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, kind| all(bytes, kind).next())
}

/// The rows of a table whose count is at `offset`. A count past the body's end is not believed.
pub(super) fn rows(body: &[u8], offset: usize, width: usize) -> impl Iterator<Item = &[u8]> {
    let count = field(body, offset, 4).unwrap_or(0) as usize;
    body.get(offset + 4..).unwrap_or_default().chunks_exact(width).take(count)
}

/// The field after the two dates of a track or media header, whose width depends on its version.
pub(super) fn after_dates(body: &[u8]) -> Option<u64> {
    field(body, if *body.first()? == 1 { 20 } else { 12 }, 4)
}
