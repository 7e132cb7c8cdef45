//! Files that stay open from one block's read to the next. Opening one safely takes a system call
//! for each folder on the way, and wakes the watcher.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::root::FileVersion;

const MAX_FILES: usize = 64;

/// Each with its path and version, the one used longest ago first.
#[derive(Debug, Default)]
pub(super) struct OpenFiles(Mutex<VecDeque<(String, FileVersion, File)>>);

impl OpenFiles {
    /// The file at `path`, if one is open and is still this version.
    pub(super) fn take(&self, path: &str, stamp: FileVersion) -> Option<File> {
        let (.., file) = {
            let mut files = self.files();
            let place = files.iter().rposition(|open| open.1 == stamp && open.0 == path)?;
            files.remove(place)?
        };
        (FileVersion::of(&file.metadata().ok()?) == stamp).then_some(file)
    }

    pub(super) fn keep(&self, path: &str, stamp: FileVersion, file: File) {
        let mut files = self.files();
        if files.len() == MAX_FILES {
            files.pop_front();
        }
        files.push_back((path.into(), stamp, file));
    }

    /// So that a deleted file gives its space back, and a disk can be unmounted.
    pub(super) fn close_all(&self) {
        self.files().clear();
    }

    fn files(&self) -> MutexGuard<'_, VecDeque<(String, FileVersion, File)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_is_given_back_until_it_changes_is_crowded_out_or_all_are_closed() {
        let (files, mut file) = (OpenFiles::default(), tempfile::tempfile().unwrap());
        let stamp = FileVersion::of(&file.metadata().unwrap());
        for name in 0..=MAX_FILES {
            files.keep(&name.to_string(), stamp, file.try_clone().unwrap());
        }
        let has = |name| files.take(name, stamp).is_some();
        assert_eq!(["0", "1", "1", "2"].map(has), [false, true, false, true]);
        file.write_all(b"more").unwrap();
        assert!(!has("3"));
        files.close_all();
        assert!(files.files().is_empty());
    }
}
