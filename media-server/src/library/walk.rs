//! Lists the files that a folder shows.

use std::fs::{self, DirEntry};
use std::io;
use std::path::PathBuf;

use tributary_daemon::io_errors::is_passing;
use tributary_wire::MAX_PATH_BYTES;

use super::listing::{Listing, MAX_ENTRIES};
use super::root::{FileVersion, Root};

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

/// Fails if the library's own folder cannot be read, or its disk has gone.
pub(super) fn walk(root: &Root, listing: &mut Listing) -> io::Result<()> {
    let mut folders =
        vec![Folder { prefix: String::new(), real: root.path().into(), behind_link: false }];
    let mut seen = 0;
    while let Some(folder) = folders.pop() {
        let entries = fs::read_dir(&folder.real);
        let entries =
            entries.and_then(|it| it.take(MAX_ENTRIES + 1).collect::<io::Result<Vec<_>>>());
        let entries = match entries {
            Ok(entries) => entries,
            Err(cause) if folder.prefix.is_empty() => return Err(cause),
            Err(cause) => {
                listing.skip(folder.prefix, &cause);
                continue;
            }
        };
        for entry in entries {
            seen += 1;
            if seen > MAX_ENTRIES {
                listing.warnings.warn_of_size();
                return Ok(());
            }
            match examine(root, &folder, &entry) {
                Ok(Found::File(path, stamp)) => listing.add(path, stamp),
                Ok(Found::Folder(inner))
                    if listing.admits(inner.prefix.trim_end_matches('/'), true) =>
                {
                    folders.push(inner)
                }
                Ok(_) => {}
                Err(cause) => {
                    let path = format!("{}{}", folder.prefix, entry.file_name().display());
                    // It may be a folder.
                    listing.unread.extend(is_passing(&cause).then(|| format!("{path}/")));
                    listing.skip(path, &cause);
                }
            }
        }
    }
    root.check_disk(listing.files.is_empty())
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
