//! Reads a remote object by ranges, or from a copy if it is compressed or its server ignores them.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;

use flate2::write::MultiGzDecoder;
use futures_util::TryStreamExt;
use object_store::GetOptions;
use object_store::path::Path;

use super::object_response::ForObject;
use super::spool::{self, read_range};
use super::{Remote, wait};
use crate::library::root::FileVersion;
use crate::library::source::changed;

/// Hashing goes straight through an object, so few large requests serve it best.
pub(super) const HASHING_BYTES: u64 = 8 << 20;

/// A path in the library, and the version that was listed.
pub(super) type Object<'a> = (&'a str, FileVersion);

/// Some of an object's bytes.
#[derive(Default)]
pub(super) struct Window {
    pub(super) start: u64,
    pub(super) bytes: Vec<u8>,
}

impl Window {
    /// Copies as much of what is wanted at `offset` as it holds.
    pub(super) fn copy(&self, offset: u64, into: &mut [u8]) -> usize {
        let skipped = offset.checked_sub(self.start).and_then(|it| usize::try_from(it).ok());
        let held = skipped.and_then(|skipped| self.bytes.get(skipped..)).unwrap_or_default();
        let count = held.len().min(into.len());
        into[..count].copy_from_slice(&held[..count]);
        count
    }
}

/// What one reader has fetched beyond its last read. By default it fetches nothing extra.
#[derive(Default)]
pub(in crate::library) struct ReadAhead {
    least_bytes: u64,
    path: String,
    pub(super) window: Window,
    /// All of the object, if a probe has had to go through it.
    pub(super) copy: Option<File>,
}

impl ReadAhead {
    pub(in crate::library) fn for_hashing() -> Self {
        Self { least_bytes: HASHING_BYTES, ..Self::default() }
    }
}

impl Remote {
    /// Fails if the object has changed in size since it was listed.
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
        let copied = ahead.window.copy(offset, into);
        let (start, rest) = (offset + copied as u64, &mut into[copied..]);
        if rest.is_empty() {
            return Ok(());
        }
        let end = listed.bytes.min(start + ahead.least_bytes.max(rest.len() as u64));
        ahead.window = Window::default();
        ahead.window = self.window(object, start..end, ahead)?;
        if ahead.window.copy(start, rest) < rest.len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    pub(in crate::library) fn is_misstated(&self, object: Object) -> bool {
        self.versions.is_misstated(object)
    }

    /// If one of these has turned out to be compressed, finds the true sizes of all.
    pub(in crate::library) fn measure<'a>(
        &self,
        objects: impl Iterator<Item = Object<'a>> + Clone,
    ) {
        if objects.clone().any(|object| self.is_misstated(object)) {
            let unknown =
                objects.filter(|&object| object.1.bytes > 0 && !self.is_misstated(object));
            unknown
                .map(|object| self.fetch(object, 0..1))
                .find(|read| read.as_ref().is_err_and(|it| it.kind() != ErrorKind::Interrupted));
        }
    }

    pub(super) fn window(
        &self,
        object: Object,
        range: Range<u64>,
        ahead: &mut ReadAhead,
    ) -> io::Result<Window> {
        let start = range.start;
        let bytes = match &mut ahead.copy {
            Some(copy) => read_range(copy, range)?,
            None => self.fetch(object, range)?,
        };
        Ok(Window { start, bytes })
    }

    pub(super) fn fetch(
        &self,
        object @ (path, listed): Object,
        range: Range<u64>,
    ) -> io::Result<Vec<u8>> {
        if let Some(stored) = self.versions.compressed_bytes(path) {
            return self.spool.read(object, range, |copy| self.decompress(object, stored, copy));
        }
        let takes_gzip =
            [".gz", ".tgz"].iter().any(|ending| path.to_ascii_lowercase().ends_with(ending));
        let marker = ForObject { bytes: listed.bytes, takes_gzip };
        let read = self.fetch_plain(object, marker, range.clone());
        if read.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::InvalidData) {
            self.decompress(object, listed.bytes, &mut io::sink())?;
            return self.fetch(object, range);
        }
        read
    }

    fn fetch_plain(
        &self,
        object: Object,
        marker: ForObject,
        range: Range<u64>,
    ) -> io::Result<Vec<u8>> {
        if !self.spool.has(object) {
            match self.download_range(object.0, marker, range.clone()) {
                Err(cause) if cause.kind() == ErrorKind::Unsupported => self.spool.warn_of_ranges(),
                read => return read,
            }
        }
        self.spool.read(object, range, |copy| self.download_whole(object.0, marker, copy))
    }

    /// Fails, and notes the true size, if that is not the object's.
    fn decompress(
        &self,
        (path, listed): Object,
        stored: u64,
        into: &mut dyn Write,
    ) -> io::Result<()> {
        let mut decoder = MultiGzDecoder::new(Counted { into, bytes: 0, most: spool::MAX_BYTES });
        self.download_whole(path, ForObject { bytes: stored, takes_gzip: true }, &mut decoder)?;
        let bytes = decoder.finish()?.bytes;
        self.versions.set_decoded_bytes(path, bytes);
        if bytes == listed.bytes { Ok(()) } else { Err(changed()) }
    }

    /// A server may send less of a range than was asked for, and is then asked for the rest.
    fn download_range(
        &self,
        path: &str,
        marker: ForObject,
        range: Range<u64>,
    ) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(range.end.saturating_sub(range.start) as usize);
        while let Some(rest) =
            Some(range.start + bytes.len() as u64..range.end).filter(|it| !it.is_empty())
        {
            let before = bytes.len();
            let outcome = self.download(path, marker, Some(rest), &mut bytes);
            if bytes.len() == before {
                return outcome.and(Err(io::Error::new(
                    ErrorKind::NetworkDown,
                    "the server sends an empty range",
                )));
            }
        }
        Ok(bytes)
    }

    fn download_whole(
        &self,
        path: &str,
        marker: ForObject,
        into: &mut dyn Write,
    ) -> io::Result<()> {
        let mut counted = Counted { into, bytes: 0, most: marker.bytes };
        match self.download(path, marker, None, &mut counted) {
            // It was cut short, and the rest was asked for as a range.
            Err(cause) if cause.kind() == ErrorKind::Unsupported => {
                Err(io::Error::new(ErrorKind::NetworkDown, "the server broke off"))
            }
            Ok(()) if counted.bytes < marker.bytes => Err(changed()),
            outcome => outcome,
        }
    }

    fn download(
        &self,
        path: &str,
        marker: ForObject,
        range: Option<Range<u64>>,
        into: &mut dyn Write,
    ) -> io::Result<()> {
        let location =
            Path::parse(format!("{}/{path}", self.address.prefix)).map_err(io::Error::other)?;
        let mut options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        options.extensions.insert(marker);
        wait(async {
            let mut chunks = self.store.get_opts(&location, options).await?.into_stream();
            while let Some(chunk) = chunks.try_next().await? {
                if let Err(cause) = into.write_all(&chunk) {
                    return Ok(Err(cause));
                }
            }
            Ok(Ok(()))
        })?
    }
}

/// Counts what is written through it, and refuses too much.
struct Counted<'a> {
    into: &'a mut dyn Write,
    bytes: u64,
    most: u64,
}

impl Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.bytes + bytes.len() as u64 > self.most {
            return Err(io::Error::other(format!(
                "the server sends more than {} bytes",
                self.most
            )));
        }
        self.into.write(bytes).inspect(|&written| self.bytes += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.into.flush()
    }
}
