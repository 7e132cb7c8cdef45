//! Whole copies of objects that are compressed, or whose server ignores ranges. They are files
//! without names in the data folder, so none outlives the process.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Once};

use super::lock;
use super::reading::Object;
use crate::library::root::FileVersion;

/// A larger object is kept alone.
pub(super) const MAX_BYTES: u64 = 8 << 30;
/// Each takes a descriptor.
const MAX_COPIES: usize = 64;

/// Empty until its first reader has fetched it, while the others wait.
type Slot = Arc<Mutex<Option<File>>>;

pub(super) struct Spool {
    folder: PathBuf,
    /// The one used longest ago first.
    slots: Mutex<VecDeque<(String, FileVersion, Slot)>>,
    warning: Once,
}

impl Spool {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, slots: Mutex::default(), warning: Once::new() }
    }

    pub(super) fn has(&self, object: Object) -> bool {
        lock(&self.slots).iter().any(|it| (it.0.as_str(), it.1) == object)
    }

    pub(super) fn warn_of_ranges(&self) {
        self.warning.call_once(|| {
            tracing::warn!(
                "the library's server ignores ranges, so whole files are copied into {} to be \
                 served: turn ranges on for faster starts",
                self.folder.display()
            );
        });
    }

    /// A file for a copy of this size, if that leaves at least as much of the disk free.
    pub(super) fn scratch_file(&self, bytes: u64) -> Option<File> {
        #[cfg(unix)]
        rustix::fs::statvfs(&self.folder)
            .ok()
            .filter(|it| it.f_bavail.saturating_mul(it.f_frsize) / 2 > bytes)?;
        tempfile::tempfile_in(&self.folder).ok()
    }

    /// Reads from an object's copy, which `fill` makes if there is none.
    pub(super) fn read(
        &self,
        object: Object,
        range: Range<u64>,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let slot = self.slot(object);
        let mut slot = lock(&slot);
        let file = match &mut *slot {
            Some(copy) => copy,
            None => {
                let mut file = tempfile::tempfile_in(&self.folder)?;
                fill(&mut file)?;
                slot.insert(file)
            }
        };
        read_range(file, range)
    }

    fn slot(&self, (path, stamp): Object) -> Slot {
        let mut slots = lock(&self.slots);
        let old = slots.iter().position(|it| it.0 == path).and_then(|place| slots.remove(place));
        let slot = old.filter(|old| old.1 == stamp).map(|old| old.2).unwrap_or_default();
        while slots.len() >= MAX_COPIES
            || slots.iter().fold(stamp.bytes, |sum, it| sum.saturating_add(it.1.bytes)) > MAX_BYTES
                && !slots.is_empty()
        {
            slots.pop_front();
        }
        slots.push_back((path.into(), stamp, slot.clone()));
        slot
    }
}

pub(super) fn read_range(file: &mut File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
    file.seek(SeekFrom::Start(range.start))?;
    file.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_copy_is_made_once_for_each_version_and_the_oldest_makes_room() {
        let folder = tempfile::tempdir().unwrap();
        let (spool, mut made) = (Spool::new(folder.path().into()), String::new());
        for (path, tag) in
            [("a", "1"), ("b", "1"), ("a", "1"), ("c", "1"), ("a", "1"), ("b", "1"), ("b", "2")]
        {
            let stamp = FileVersion::remote(MAX_BYTES / 2, 0, tag);
            let fill = |file: &mut File| {
                made += path;
                write!(file, "{path}{tag}")
            };
            assert_eq!(spool.read((path, stamp), 1..2, fill).unwrap(), tag.as_bytes());
        }
        assert_eq!(made, "abcbb");
    }
}
