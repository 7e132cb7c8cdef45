//! Writes that go from a block's memory straight to the disk. Passing through the system's cache
//! takes three times the processor, which is wasted on a large file that nobody is reading.

use std::fs::File;

/// Writes `content` if it, its place and the file system allow. The caller writes it in the usual
/// way otherwise, and so also hears of any real fault.
#[cfg(target_os = "linux")]
pub(super) fn try_write(file: &File, offset: u64, content: &[u8]) -> bool {
    use std::os::unix::fs::FileExt;

    use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

    const PAGE_BYTES: u64 = 4096;
    let edges = [offset, content.len() as u64, content.as_ptr().addr() as u64];
    let write = || {
        let flags = fcntl_getfl(file)?;
        fcntl_setfl(file, flags | OFlags::DIRECT)?;
        let written = file.write_all_at(content, offset);
        fcntl_setfl(file, flags)?;
        written
    };
    edges.iter().all(|edge| edge.is_multiple_of(PAGE_BYTES)) && write().is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn try_write(_: &File, _: u64, _: &[u8]) -> bool {
    false
}
