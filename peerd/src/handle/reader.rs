//! Reading a title's bytes, or its manifest's pages, from the network task.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tokio::sync::oneshot;
use tributary_control::{Read, ReadMode, ReadUnit, ReaderCommand, ReaderData, ReaderId};
use tributary_wire::{CatalogueEntry, ManifestPage, PAGE_BLOCKS, TitleInfo};

use super::{Handle, Request, Unavailable};

impl Handle {
    /// Starts to read `bytes` of a path.
    pub(crate) fn read(
        &self,
        listing: &CatalogueEntry,
        bytes: std::ops::Range<u64>,
        pace: ReadMode,
    ) -> Reader {
        let (id, left) =
            (ReaderId(self.0.next_reader.fetch_add(1, Relaxed)), bytes.end - bytes.start);
        let bytes = listing.offset + bytes.start..listing.offset + bytes.end;
        if left > 0 {
            let read = Read { head: listing.head, bytes, segment: listing.is_segment(), pace };
            self.send(Request::Reader(id, ReaderCommand::Open(read)));
        }
        Reader { handle: self.clone(), id, left }
    }

    /// Starts to read the pages that describe the first `bytes` of a title.
    pub(crate) fn read_manifest(&self, head: TitleInfo, bytes: u64) -> ManifestReader {
        let id = ReaderId(self.0.next_reader.fetch_add(1, Relaxed));
        if bytes > 0 {
            let read = Read { head, bytes: 0..bytes, segment: false, pace: ReadMode::Download };
            self.send(Request::Reader(id, ReaderCommand::OpenManifest(read)));
        }
        let left = bytes.div_ceil(head.block_bytes() * u64::from(PAGE_BLOCKS));
        ManifestReader(Reader { handle: self.clone(), id, left })
    }
}

/// Verified bytes of a title, in order. Dropping it cancels what was being fetched for it.
pub(crate) struct Reader {
    handle: Handle,
    id: ReaderId,
    left: u64,
}

impl Reader {
    /// Has this reader's clock follow what `player` reports.
    pub(crate) fn assign(&self, player: String) {
        self.handle.send(Request::Assign(self.id, player));
    }

    /// The next bytes, or `None` after the last.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Unavailable> {
        if self.left == 0 {
            return Ok(None);
        }
        let ReaderData::Bytes(chunk) = self.ask(ReadUnit::Bytes).await? else {
            return Err(Unavailable::Stopping);
        };
        self.left -= chunk.len() as u64;
        Ok(Some(chunk))
    }

    /// Waits as [`next`](Self::next) does, but gives only the number of bytes.
    pub(crate) async fn pass(&mut self) -> Result<Option<u64>, Unavailable> {
        if self.left == 0 {
            return Ok(None);
        }
        let ReaderData::Count(bytes) = self.ask(ReadUnit::Count).await? else {
            return Err(Unavailable::Stopping);
        };
        self.left -= bytes;
        Ok(Some(bytes))
    }

    async fn ask(&self, unit: ReadUnit) -> Result<ReaderData, Unavailable> {
        let (reply, answer) = oneshot::channel();
        self.handle.send(Request::Next(self.id, unit, reply));
        answer.await.map_err(|_| Unavailable::Stopping)?
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.handle.send(Request::Reader(self.id, ReaderCommand::Close));
    }
}

/// Verified pages of a manifest, in order. Its reader counts pages, and not bytes.
pub(crate) struct ManifestReader(Reader);

impl ManifestReader {
    /// The next page, or `None` after the last.
    pub(crate) async fn next(&mut self) -> Result<Option<Arc<ManifestPage>>, Unavailable> {
        let Some(left) = self.0.left.checked_sub(1) else { return Ok(None) };
        self.0.left = left;
        let ReaderData::Page(page) = self.0.ask(ReadUnit::Page).await? else {
            return Err(Unavailable::Stopping);
        };
        Ok(Some(page))
    }
}
