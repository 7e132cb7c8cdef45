//! The cache on disk. One thread does its reads and writes in the order that they are asked for,
//! so the network task never waits for the disk.

mod direct;
mod files;
mod output;
mod worker;

use std::{path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::mpsc;
use tributary_coding::Block;
use tributary_control::{BlockRef, LinkId};
use tributary_wire::{
    Hash, MAX_BLOCK_SYMBOLS, ManifestPage, SYMBOL_BYTES, TitleId, TitleInfo, peer::HaveRange,
};

pub(crate) use self::output::{CACHED_BYTES, Output};
use self::{files::Files, worker::Worker};

/// What a viewer keeps in memory when its disk cannot, or when `--storage` is less than this.
const MEMORY_BYTES: u64 = 8 << 20;
/// Readers wait while more than this is still to be written.
const MAX_UNWRITTEN_BYTES: usize = 2 << 20;
/// Neighbours' requests for pages that may wait for the disk. Others go unanswered.
const MAX_PAGE_SEARCHES: usize = 256;
/// How long a stopping peer waits for its last writes.
const CLOSING_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) enum Job {
    Write {
        block: BlockRef,
        head: TitleInfo,
        hash: Hash,
        content: Bytes,
    },
    /// Appends symbols to a share of `held` symbols.
    Deepen {
        block: BlockRef,
        head: TitleInfo,
        first_id: u32,
        held: u32,
        symbols: Vec<u8>,
    },
    Trim(BlockRef, u32),
    Load(BlockRef),
    SavePage(Arc<ManifestPage>),
    DropPage(TitleId, u32),
    FindPage(TitleId, u32, Option<LinkId>),
    DropTitle(TitleId),
    /// Keeps a title's blocks in this file from now on.
    Adopt(Arc<Output>),
    Release(TitleId),
}

pub(crate) enum Done {
    Written {
        bytes: usize,
        on_disk: bool,
    },
    Loaded(BlockRef, Option<Block>),
    /// A block that could not be kept.
    Lost(BlockRef),
    Page(Option<ManifestPage>, Option<LinkId>),
}

pub(crate) struct Cache {
    jobs: std::sync::mpsc::Sender<Job>,
    done: mpsc::UnboundedReceiver<Done>,
    capacity: u64,
    unwritten: usize,
    page_searches: usize,
}

impl Cache {
    /// Opens the cache, and returns what it holds, the title used longest ago first.
    pub(crate) fn open(
        data: &Path,
        helper: bool,
        storage: u64,
    ) -> (Self, Vec<(TitleInfo, Vec<HaveRange>)>) {
        let files = Files::new(data.join(if helper { "shares" } else { "cache" }), helper);
        let uses_disk = helper || storage >= MEMORY_BYTES;
        let found = if uses_disk { files.scan() } else { files.clear() };
        // A viewer writes a block before it deletes the one that this replaces.
        let largest_file = 2 * u64::from(MAX_BLOCK_SYMBOLS) * SYMBOL_BYTES as u64;
        let capacity = if helper { storage } else { storage.max(MEMORY_BYTES) - largest_file };

        let ((jobs, queue), (results, done)) =
            (std::sync::mpsc::channel(), mpsc::unbounded_channel());
        let mut worker = Worker::new(files, uses_disk, results);
        std::thread::spawn(move || worker.run(&queue));
        (Self { jobs, done, capacity, unwritten: 0, page_searches: 0 }, found)
    }

    /// The bytes that the state machine may fill.
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) fn keeps_up(&self) -> bool {
        self.unwritten <= MAX_UNWRITTEN_BYTES
    }

    /// Whether the disk is so far behind that it should be left alone.
    pub(crate) fn is_swamped(&self) -> bool {
        self.unwritten as u64 > MEMORY_BYTES
    }

    pub(crate) fn start(&mut self, job: Job) {
        match &job {
            Job::Write { content, .. } => self.unwritten += content.len(),
            Job::Deepen { symbols, .. } => self.unwritten += symbols.len(),
            Job::FindPage(.., Some(_)) if self.page_searches >= MAX_PAGE_SEARCHES => return,
            Job::FindPage(..) => self.page_searches += 1,
            _ => {}
        }
        self.jobs.send(job).ok();
    }

    /// The next job's outcome. It is cancel-safe.
    pub(crate) async fn next(&mut self) -> Option<Done> {
        let done = self.done.recv().await?;
        match done {
            Done::Written { bytes, .. } => self.unwritten -= bytes,
            Done::Page(..) => self.page_searches -= 1,
            _ => {}
        }
        Some(done)
    }

    pub(crate) async fn close(self) {
        let Self { jobs, mut done, .. } = self;
        drop(jobs);
        tokio::time::timeout(CLOSING_PATIENCE, async { while done.recv().await.is_some() {} })
            .await
            .ok();
    }
}
