//! Lets a probe hop about in a remote object, and keeps what it has fetched for the hashing that
//! follows, so that the object is read once.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};

use tributary_media::probe::Seekable;

use super::Remote;
use super::reading::{HASHING_BYTES, Object, ReadAhead, Window};

/// What one hop fetches at least.
const HOP_BYTES: u64 = 64 << 10;
/// Enough to find an index at a file's end. A probe that hops on is going through all of the file.
const MAX_HOPS: u32 = 4;

impl Remote {
    /// A probe takes a failed read for a damaged file, so the failure is reported from here.
    pub(in crate::library) fn inspect<T>(
        &self,
        object: Object,
        ahead: &mut ReadAhead,
        look: impl FnOnce(&mut dyn Seekable) -> T,
    ) -> io::Result<T> {
        let (hop, hops, position, failure) = Default::default();
        let mut cursor = Cursor { remote: self, object, ahead, hop, hops, position, failure };
        let seen = look(&mut cursor);
        cursor.failure.map_or(Ok(seen), Err)
    }
}

/// An object as a file.
struct Cursor<'a> {
    remote: &'a Remote,
    object: Object<'a>,
    /// Holds the object's start, where hashing will begin.
    ahead: &'a mut ReadAhead,
    hop: Window,
    hops: u32,
    position: u64,
    failure: Option<io::Error>,
}

impl Cursor<'_> {
    fn fill(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let (position, size) = (self.position, self.object.1.bytes);
        if position >= size || into.is_empty() {
            return Ok(0);
        }
        if self.ahead.window.bytes.is_empty() {
            self.remote.read_at(self.object, 0, &mut [0], self.ahead)?;
        }
        if let Some(count) = [&self.ahead.window, &self.hop]
            .map(|it| it.copy(position, into))
            .into_iter()
            .max()
            .filter(|&it| it > 0)
        {
            return Ok(count);
        }
        self.hops += 1;
        if self.hops == MAX_HOPS + 1 && !self.remote.spool.has(self.object) {
            self.copy_whole()?;
        }
        let end = size.min(position + HOP_BYTES.max(into.len() as u64));
        self.hop = self.remote.window(self.object, position..end, self.ahead)?;
        Ok(self.hop.copy(position, into))
    }

    /// Without room for a copy, the probe goes on hopping.
    fn copy_whole(&mut self) -> io::Result<()> {
        let (size, start) = (self.object.1.bytes, &self.ahead.window.bytes);
        let Some(mut copy) = self.remote.spool.scratch_file(size) else { return Ok(()) };
        copy.write_all(start)?;
        for offset in (start.len() as u64..size).step_by(HASHING_BYTES as usize) {
            copy.write_all(
                &self.remote.fetch(self.object, offset..size.min(offset + HASHING_BYTES))?,
            )?;
        }
        self.ahead.copy = Some(copy);
        Ok(())
    }
}

impl Read for Cursor<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.failure.is_none() {
            match self.fill(into) {
                Ok(count) => {
                    self.position += count as u64;
                    return Ok(count);
                }
                Err(cause) => self.failure = Some(cause),
            }
        }
        Err(ErrorKind::Other.into())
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
