//! Reads a remote object by ranges, or from a copy if its server ignores them.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use futures_util::TryStreamExt;
use object_store::GetOptions;
use object_store::path::Path;
use tributary_media::probe::Seekable;

use super::client::ForObject;
use super::listing::stamp;
use super::{Remote, wait};
use crate::library::root::FileVersion;
use crate::library::source::changed;

/// Hashing goes straight through an object, so few large requests serve it best...
const HASHING_BYTES: u64 = 8 << 20;
/// ...but a probe hops about.
const PROBING_BYTES: u64 = 64 << 10;

/// A path in the library, and the version that was listed.
pub(super) type Object<'a> = (&'a str, FileVersion);

/// What one reader has fetched beyond its last read. By default it fetches nothing extra.
#[derive(Default)]
pub(in crate::library) struct ReadAhead {
    least_bytes: u64,
    path: String,
    /// What the first answer said. A listing may spell the same version differently.
    version: Option<FileVersion>,
    start: u64,
    bytes: Vec<u8>,
}

impl ReadAhead {
    pub(in crate::library) fn for_hashing() -> Self {
        Self { least_bytes: HASHING_BYTES, ..Self::default() }
    }

    /// Copies as much of what is wanted at `offset` as it holds.
    fn copy(&self, offset: u64, into: &mut [u8]) -> usize {
        let skipped = offset.checked_sub(self.start).and_then(|it| usize::try_from(it).ok());
        let held = skipped.and_then(|skipped| self.bytes.get(skipped..)).unwrap_or_default();
        let count = held.len().min(into.len());
        into[..count].copy_from_slice(&held[..count]);
        count
    }
}

impl Remote {
    /// Fails if the object has changed in size since it was listed, or at all since `ahead` began
    /// on it.
    pub(in crate::library) fn read_at(
        &self,
        object @ (path, listed): Object,
        offset: u64,
        into: &mut [u8],
        ahead: &mut ReadAhead,
    ) -> io::Result<()> {
        if ahead.path != path {
            *ahead = ReadAhead {
                least_bytes: ahead.least_bytes,
                path: path.into(),
                ..ReadAhead::default()
            };
        }
        let copied = ahead.copy(offset, into);
        let (start, rest) = (offset + copied as u64, &mut into[copied..]);
        if rest.is_empty() {
            return Ok(());
        }
        let end = listed.bytes.min(start + ahead.least_bytes.max(rest.len() as u64));
        ahead.bytes = Vec::new();
        let (bytes, version) = self.fetch(object, start..end)?;
        if *ahead.version.get_or_insert(version) != version {
            return Err(changed());
        }
        (ahead.start, ahead.bytes) = (start, bytes);
        if ahead.copy(start, rest) < rest.len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    /// A probe takes a failed read for a damaged file, so the failure is reported from here.
    pub(in crate::library) fn inspect<T>(
        &self,
        object: Object,
        ahead: &mut ReadAhead,
        look: impl FnOnce(&mut dyn Seekable) -> T,
    ) -> io::Result<T> {
        let usual = std::mem::replace(&mut ahead.least_bytes, PROBING_BYTES);
        let mut cursor = Cursor { remote: self, object, ahead, position: 0, failure: None };
        let (seen, failure) = (look(&mut cursor), cursor.failure);
        ahead.least_bytes = usual;
        failure.map_or(Ok(seen), Err)
    }

    fn fetch(&self, object: Object, range: Range<u64>) -> io::Result<(Vec<u8>, FileVersion)> {
        if !self.spool.has(object) {
            let mut bytes = Vec::with_capacity(range.end.saturating_sub(range.start) as usize);
            match self.download(object, Some(range.clone()), &mut bytes) {
                Err(cause) if cause.kind() == ErrorKind::Unsupported => {}
                version => return Ok((bytes, version?)),
            }
        }
        self.spool.read(object, range, |copy| self.download(object, None, copy))
    }

    /// Writes a range of an object, or all of it, and gives its version.
    fn download(
        &self,
        (path, listed): Object,
        range: Option<Range<u64>>,
        into: &mut dyn Write,
    ) -> io::Result<FileVersion> {
        let location =
            Path::parse(format!("{}/{path}", self.address.prefix)).map_err(io::Error::other)?;
        let bytes =
            range.as_ref().map_or(listed.bytes, |range| range.end.saturating_sub(range.start));
        let mut options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        options.extensions.insert(ForObject(bytes));
        wait(async {
            let answer = self.store.get_opts(&location, options).await?;
            let (version, mut left) = (stamp(&answer.meta), answer.range.end - answer.range.start);
            if version.bytes != listed.bytes {
                return Ok(Err(changed()));
            }
            let mut chunks = answer.into_stream();
            while let Some(chunk) = chunks.try_next().await? {
                let Some(rest) = left.checked_sub(chunk.len() as u64) else { break };
                if let Err(cause) = into.write_all(&chunk) {
                    return Ok(Err(cause));
                }
                left = rest;
            }
            Ok(if left == 0 {
                Ok(version)
            } else {
                Err(io::Error::other("the server sends the wrong length"))
            })
        })?
    }
}

/// An object as a file.
struct Cursor<'a> {
    remote: &'a Remote,
    object: Object<'a>,
    ahead: &'a mut ReadAhead,
    position: u64,
    failure: Option<io::Error>,
}

impl Read for Cursor<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.object.1.bytes.saturating_sub(self.position).min(into.len() as u64);
        if self.failure.is_none() {
            let into = &mut into[..count as usize];
            self.failure = self.remote.read_at(self.object, self.position, into, self.ahead).err();
        }
        self.position += count;
        self.failure.as_ref().map_or(Ok(count as usize), |_| Err(ErrorKind::Other.into()))
    }
}

impl Seek for Cursor<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
            SeekFrom::End(by) => self.object.1.bytes.checked_add_signed(by),
        };
        self.position = position.ok_or(ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
