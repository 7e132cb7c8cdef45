//! Writes that go from blocks' memory straight to the disk. Passing through the system's cache
//! takes three times the processor, which is wasted on a large file that nobody is reading.

use std::fs::File;
use std::io::IoSlice;

/// Writes `pieces` end to end, if they, their place and the file system allow. The caller writes
/// them in the usual way otherwise, and so also hears of any real fault.
#[cfg(target_os = "linux")]
pub(super) fn try_write(file: &File, offset: u64, pieces: &[IoSlice]) -> bool {
    use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
    use rustix::io::pwritev;

    const PAGE_BYTES: u64 = 4096;
    let edges = pieces.iter().flat_map(|piece| [piece.as_ptr().addr() as u64, piece.len() as u64]);
    let write = || {
        let flags = fcntl_getfl(file)?;
        fcntl_setfl(file, flags | OFlags::DIRECT)?;
        let written = pwritev(file, pieces, offset);
        fcntl_setfl(file, flags)?;
        written
    };
    edges.chain([offset]).all(|edge| edge.is_multiple_of(PAGE_BYTES))
        && write() == Ok(pieces.iter().map(|piece| piece.len()).sum())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn try_write(_: &File, _: u64, _: &[IoSlice]) -> bool {
    false
}
