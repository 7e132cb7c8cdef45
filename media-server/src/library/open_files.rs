//! Files that stay open from one block's read to the next. Opening one safely takes a system call
//! for each folder on the way, and wakes the watcher. An open file can also still be read after it
//! has been renamed or replaced.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::root::FileVersion;

const MAX_FILES: usize = 64;

#[derive(Debug)]
struct OpenFile {
    path: String,
    stamp: FileVersion,
    file: File,
    used: Instant,
}

/// The one used longest ago first.
#[derive(Debug, Default)]
pub(super) struct OpenFiles(Mutex<VecDeque<OpenFile>>);

impl OpenFiles {
    /// The file that was this version of `path`, if it is open.
    pub(super) fn take(&self, path: &str, stamp: FileVersion) -> Option<File> {
        let mut files = self.files();
        let place = files.iter().rposition(|open| open.stamp == stamp && open.path == path)?;
        files.remove(place).map(|open| open.file)
    }

    pub(super) fn keep(&self, path: &str, stamp: FileVersion, file: File) {
        let mut files = self.files();
        if files.len() == MAX_FILES {
            files.pop_front();
        }
        files.push_back(OpenFile { path: path.into(), stamp, file, used: Instant::now() });
    }

    /// So that a deleted file gives its space back, and a disk can be unmounted.
    pub(super) fn close_unused_since(&self, moment: Instant) {
        self.files().retain(|open| open.used > moment);
    }

    fn files(&self) -> MutexGuard<'_, VecDeque<OpenFile>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_given_back_until_it_is_crowded_out_or_left_unused() {
        let (files, file) = (OpenFiles::default(), tempfile::tempfile().unwrap());
        let stamp = FileVersion::of(&file.metadata().unwrap());
        for name in 0..=MAX_FILES {
            files.keep(&name.to_string(), stamp, file.try_clone().unwrap());
        }
        let has = |name| files.take(name, stamp).is_some();
        assert_eq!(["0", "1", "1", "2"].map(has), [false, true, false, true]);
        assert!(files.take("3", stamp.with_size(1)).is_none());
        files.close_unused_since(Instant::now());
        assert!(!has("3"));
    }
}
