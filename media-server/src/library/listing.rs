//! What one pass over a library finds, and what it could not find out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::ops::Bound;

use tributary_daemon::io_errors::is_passing;

use super::filter::Filter;
use super::root::FileVersion;

/// Files and folders. It bounds the memory taken by a `--library` that names a whole disk.
pub(super) const MAX_ENTRIES: usize = 1_000_000;
/// More warnings than this would bury the rest of the log.
const MAX_WARNINGS: usize = 1000;

/// Files by their paths in the library.
pub(super) type Files = BTreeMap<String, FileVersion>;

pub(super) struct Listing<'a> {
    pub(super) files: Files,
    /// Files, and folders with a closing slash, that cannot be looked at just now.
    pub(super) unread: BTreeSet<String>,
    /// The files and folders that the filter has turned away.
    pub(super) left_out: usize,
    filter: &'a Filter,
    pub(super) warnings: &'a mut Warnings,
}

impl<'a> Listing<'a> {
    pub(super) fn new(filter: &'a Filter, warnings: &'a mut Warnings) -> Self {
        Self { files: Files::new(), unread: BTreeSet::new(), left_out: 0, filter, warnings }
    }

    /// Whether a file or folder is worth a look.
    pub(super) fn admits(&mut self, path: &str, is_folder: bool) -> bool {
        let is_wanted = if is_folder { self.filter.enters(path) } else { self.filter.shows(path) };
        self.left_out += usize::from(!is_wanted);
        is_wanted
    }

    pub(super) fn add(&mut self, path: String, stamp: FileVersion) {
        if self.admits(&path, false) {
            self.files.insert(path, stamp);
        }
    }

    /// Only a lasting failure makes a path absent.
    pub(super) fn skip(&mut self, path: String, cause: &io::Error) {
        self.warnings.warn_of_failure(&path, cause);
        if is_passing(cause) {
            self.unread.insert(path);
        }
    }

    /// Takes what could not be read to be as it was.
    pub(super) fn fill_in(&mut self, before: &Files) {
        for unread in &self.unread {
            let from = before.range::<str, _>((Bound::Included(&**unread), Bound::Unbounded));
            let is_inside =
                |path: &str| path == unread || unread.ends_with('/') && path.starts_with(unread);
            for (path, stamp) in from.take_while(|file| is_inside(file.0)) {
                self.files.entry(path.clone()).or_insert(*stamp);
            }
        }
    }
}

/// Warns of each thing once, though every pass meets it again.
#[derive(Default)]
pub(super) struct Warnings(BTreeSet<String>);

impl Warnings {
    pub(super) fn warn(&mut self, message: impl Display) {
        if self.0.len() < MAX_WARNINGS && self.0.insert(message.to_string()) {
            tracing::warn!("{message}");
        }
    }

    pub(super) fn warn_of_failure(&mut self, path: &str, cause: &io::Error) {
        let how_long = if is_passing(cause) { " for now" } else { "" };
        self.warn(format_args!("skipping {path:?}{how_long}: {cause}"));
    }

    pub(super) fn warn_of_size(&mut self) {
        self.warn(format_args!(
            "only the library's first {MAX_ENTRIES} files and folders are served: split it"
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_fails_for_now_stays_as_it_was_and_what_fails_for_good_goes() {
        let paths = ["a", "a.srt", "busy/x", "busy/y/z", "busy2", "gone/x"];
        let before = paths.map(|path| (path.to_owned(), FileVersion::remote(1, 0, ""))).into();
        let (filter, mut warnings) = Default::default();
        let mut listing = Listing::new(&filter, &mut warnings);
        listing.skip("a".into(), &io::ErrorKind::TimedOut.into());
        listing.skip("busy/".into(), &io::ErrorKind::OutOfMemory.into());
        listing.skip("gone/".into(), &io::ErrorKind::PermissionDenied.into());
        listing.fill_in(&before);
        assert_eq!(Vec::from_iter(listing.files.keys()), ["a", "busy/x", "busy/y/z"]);
    }
}
