//! Where a library's files are: in a folder, or on a server.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tributary_media::probe::Seekable;

use super::layout::Part;
use super::listing::{Files, Listing};
use super::remote::{ReadAhead, Remote};
use super::root::{FileVersion, Root};
use super::walk::walk;

/// How long a file stays open after a read. A player that has filled its buffer is back sooner.
const KEPT_OPEN: Duration = Duration::from_secs(30);

pub(super) enum Source {
    Folder(Arc<Root>),
    Remote(Box<Remote>),
}

impl Source {
    pub(super) fn folder(&self) -> Option<&Arc<Root>> {
        if let Self::Folder(root) = self { Some(root) } else { None }
    }

    /// Fails if the files cannot be known just now, which is not the same as there being none.
    pub(super) fn list(&self, listing: &mut Listing) -> io::Result<()> {
        match self {
            Self::Folder(root) => {
                if let Some(moment) = Instant::now().checked_sub(KEPT_OPEN) {
                    root.open_files.close_unused_since(moment);
                }
                walk(root, listing)
            }
            Self::Remote(remote) => remote.list(listing),
        }
    }

    /// Tells a failure of the whole library from that of one file.
    pub(super) fn is_up(&self) -> bool {
        match self {
            Self::Folder(root) => std::fs::read_dir(root.path()).is_ok(),
            Self::Remote(remote) => remote.try_listing().is_ok(),
        }
    }

    /// Whether a read has shown that the next listing will give a file another size.
    pub(super) fn is_misstated(&self, path: &str, files: &Files) -> bool {
        let Self::Remote(remote) = self else { return false };
        files.get(path).is_some_and(|&stamp| remote.is_misstated((path, stamp)))
    }

    /// One of these was not as it was listed. Finds out which others are not, to save a pass each.
    pub(super) fn measure(&self, parts: &[Part]) {
        if let Self::Remote(remote) = self {
            remote.measure(parts.iter().map(|part| (part.path.as_str(), part.stamp)));
        }
    }

    /// A file's first `stamp.bytes` bytes, or all of it if it has shrunk.
    pub(super) fn read_whole(&self, path: &str, stamp: FileVersion) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self {
            Self::Folder(root) => {
                _ = root.open(path)?.0.take(stamp.bytes).read_to_end(&mut bytes)?
            }
            Self::Remote(remote) => {
                bytes.resize(stamp.bytes as usize, 0);
                remote.read_at((path, stamp), 0, &mut bytes, &mut ReadAhead::default())?;
            }
        }
        Ok(bytes)
    }

    /// Reads from a file as it is now, and says whether it still seems to be the part's version.
    pub(super) fn append(
        &self,
        part: &Part,
        span: Range<u64>,
        to: &mut Vec<u8>,
        ahead: &mut ReadAhead,
    ) -> io::Result<bool> {
        let (before, bytes) = (to.len(), span.end - span.start);
        match self {
            Self::Folder(root) => {
                let mut file = match root.open_files.take(&part.path, part.stamp) {
                    Some(file) => file,
                    None => root.open(&part.path)?.0,
                };
                file.seek(SeekFrom::Start(span.start))?;
                // Unlike `read_exact`, this does not need the memory cleared first.
                if ((&file).take(bytes).read_to_end(to)? as u64) < bytes {
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it has shrunk"));
                }
                let stamp = FileVersion::of(&file.metadata()?);
                if stamp.is_same_file(&part.stamp) {
                    root.open_files.keep(&part.path, part.stamp, file);
                }
                Ok(stamp == part.stamp)
            }
            Self::Remote(remote) => {
                to.resize(before + bytes as usize, 0);
                remote.read_at((&part.path, part.stamp), span.start, &mut to[before..], ahead)?;
                Ok(true)
            }
        }
    }

    /// Lets `look` read here and there in the part's version of a file.
    pub(super) fn inspect<T>(
        &self,
        part: &Part,
        ahead: &mut ReadAhead,
        look: impl FnOnce(&mut dyn Seekable) -> T,
    ) -> io::Result<T> {
        match self {
            Self::Folder(root) => match root.open(&part.path)? {
                (mut file, stamp) if stamp == part.stamp => Ok(look(&mut file)),
                _ => Err(changed()),
            },
            Self::Remote(remote) => remote.inspect((&part.path, part.stamp), ahead, look),
        }
    }
}

pub(super) fn changed() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "it changed while it was being read")
}
