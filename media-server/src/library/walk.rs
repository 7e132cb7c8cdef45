//! Lists the files that the library shows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs::{self, DirEntry};
use std::io;
use std::path::{Path, PathBuf};

use tributary_wire::MAX_PATH_BYTES;

use super::root::{FileVersion, Root};

/// Files and folders. It bounds the memory taken by a `--library` that names a whole disk.
pub(super) const MAX_ENTRIES: usize = 1_000_000;
/// More warnings than this would bury the rest of the log.
const MAX_WARNINGS: usize = 100;

/// Files by their paths in the library.
pub(super) type Files = BTreeMap<String, FileVersion>;

/// Warns of each thing once, though every pass meets it again.
#[derive(Default)]
pub(super) struct Warnings(BTreeSet<String>);

impl Warnings {
    pub(super) fn warn(&mut self, message: impl Display) {
        if self.0.len() < MAX_WARNINGS && self.0.insert(message.to_string()) {
            tracing::warn!("{message}");
        }
    }

    pub(super) fn warn_of_size(&mut self) {
        self.warn(format_args!(
            "only the library's first {MAX_ENTRIES} files and folders are served: split it"
        ));
    }
}

struct Folder {
    /// Its path in the library, with a closing slash unless it is the root.
    prefix: String,
    real: PathBuf,
    behind_link: bool,
}

enum Found {
    File(String, FileVersion),
    Folder(Folder),
    Nothing,
}

pub(super) fn walk(root: &Root, warnings: &mut Warnings) -> Files {
    let mut files = Files::new();
    let mut folders =
        vec![Folder { prefix: String::new(), real: root.path().into(), behind_link: false }];
    let mut seen = 0;
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(&folder.real);
        let entries = entries.inspect_err(|cause| skip(warnings, &folder.real, cause));
        for entry in entries.into_iter().flatten().map_while(Result::ok) {
            seen += 1;
            if seen > MAX_ENTRIES {
                warnings.warn_of_size();
                return files;
            }
            match examine(root, &folder, &entry) {
                Ok(Found::File(path, stamp)) => _ = files.insert(path, stamp),
                Ok(Found::Folder(inner)) => folders.push(inner),
                Ok(Found::Nothing) => {}
                Err(cause) => skip(warnings, &entry.path(), &cause),
            }
        }
    }
    files
}

fn skip(warnings: &mut Warnings, path: &Path, cause: &io::Error) {
    warnings.warn(format_args!("skipping {path:?}: {cause}"));
}

fn examine(root: &Root, folder: &Folder, entry: &DirEntry) -> io::Result<Found> {
    let mut real = entry.path();
    if !root.shows(&real) {
        return Ok(Found::Nothing);
    }
    let name = entry.file_name();
    let name = name.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8; rename it"))?;
    let path = format!("{}{name}", folder.prefix);
    if path.len() > MAX_PATH_BYTES {
        return Err(io::Error::other("its path is too long; shorten it"));
    }
    let mut metadata = entry.metadata()?;
    let is_link = metadata.is_symlink();
    if is_link {
        real = root.resolve(&real)?;
        metadata = fs::metadata(&real)?;
    }
    if metadata.is_file() {
        return Ok(Found::File(path, FileVersion::of(&metadata)));
    }
    if !metadata.is_dir() {
        return Ok(Found::Nothing);
    }
    // Following one link to a folder on each path, and none upwards, rules out every loop.
    if is_link && (folder.behind_link || folder.real.starts_with(&real)) {
        return Err(io::Error::other("it is a link that could form a loop"));
    }
    let behind_link = folder.behind_link || is_link;
    Ok(Found::Folder(Folder { prefix: path + "/", real, behind_link }))
}
