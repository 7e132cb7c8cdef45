//! A download's own file as the store of its title's blocks, so that they are written only once.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Read, Seek, SeekFrom, Write};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use tributary_daemon::io_errors::is_passing;
use tributary_wire::peer::HaveRange;
use tributary_wire::{Hash, ManifestPage, PAGE_BLOCKS, TitleInfo};

use super::direct;

/// Neighbours mostly ask for recent blocks, so this much of a file stays in the system's cache.
pub(crate) const CACHED_BYTES: u64 = 32 << 20;

/// Tells whether a block has changed on disk since it was verified.
type Checksum = NonZeroU64;

/// Shared by `get` and the cache's thread. Its methods may wait for the disk.
pub(crate) struct Output {
    pub(crate) head: TitleInfo,
    has_failed: AtomicBool,
    state: Mutex<State>,
}

struct State {
    path: PathBuf,
    /// Without it, the file is opened for each read.
    file: Option<File>,
    /// Of each verified block, up to the last.
    sums: Vec<Option<Checksum>>,
    /// Whether a neighbour or a reader has needed a block from the file.
    is_read: bool,
}

impl Output {
    /// No block counts as held until it has been checked or stored.
    pub(crate) fn new(head: TitleInfo, path: &Path, file: File) -> Self {
        let state = State { path: path.into(), file: Some(file), sums: Vec::new(), is_read: false };
        Self { head, has_failed: AtomicBool::new(false), state: Mutex::new(state) }
    }

    /// Holds those of the page's blocks that the file has. Returns whether that is all of them.
    pub(crate) fn check(&self, page: &ManifestPage) -> io::Result<bool> {
        let (mut state, mut has_all) = (self.state(), true);
        for (index, entry) in (page.index * PAGE_BLOCKS..).zip(&page.entries) {
            let is_sound = Hash::of(&state.read(&self.head, index)?) == entry.hash;
            state.note(index, is_sound.then(|| checksum(entry.hash)));
            has_all &= is_sound;
        }
        Ok(has_all)
    }

    /// Writes a verified block, unless it is there.
    pub(crate) fn store(&self, index: u32, content: &[u8], hash: Hash) -> io::Result<()> {
        let mut state = self.state();
        if state.sum(index).is_some() {
            return Ok(());
        }
        let mut file = state.file.as_ref().ok_or(ErrorKind::PermissionDenied)?;
        file.seek(SeekFrom::Start(self.head.span(index).start))?;
        file.write_all(content).inspect_err(|_| self.has_failed.store(true, Relaxed))?;
        state.note(index, Some(checksum(hash)));
        Ok(())
    }

    /// Writes verified blocks from `first` on in one go, past the system's cache, if they are not
    /// likely to be read soon. Any that it leaves are still to be stored.
    pub(super) fn write_through(&self, first: u32, blocks: &[(&[u8], Hash)]) {
        let mut state = self.state();
        let is_fit = |&(index, _): &(u32, _)| {
            state.sum(index).is_none()
                && self.head.span(index).start + CACHED_BYTES < self.head.bytes
        };
        let fit = (first..).zip(blocks).take_while(is_fit);
        let pieces: Vec<_> = fit.map(|(_, block)| IoSlice::new(block.0)).collect();
        if let Some(file) = state.file.as_ref().filter(|_| !state.is_read && !pieces.is_empty())
            && direct::try_write(file, self.head.span(first).start, &pieces)
        {
            for (index, block) in (first..).zip(&blocks[..pieces.len()]) {
                state.note(index, Some(checksum(block.1)));
            }
        }
    }

    /// Whether the disk has refused a write. This does not wait for it.
    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    /// A block that cannot be read as it was stored is no longer held.
    pub(super) fn load(&self, index: u32) -> Option<Bytes> {
        let mut state = self.state();
        let sum = state.sum(index)?;
        state.is_read = true;
        let content = state.read(&self.head, index);
        if content.as_ref().is_err_and(is_passing) {
            return None;
        }
        let content = content.ok();
        let content = content.filter(|content| checksum(Hash::of(content)) == sum);
        state.note(index, content.as_ref().map(|_| sum));
        content.map(Bytes::from)
    }

    /// The blocks that are held.
    pub(crate) fn runs(&self) -> Vec<HaveRange> {
        let (state, mut end) = (self.state(), 0);
        let stretches = state.sums.chunk_by(|this, next| this.is_some() == next.is_some());
        let run = |stretch: &[Option<Checksum>]| {
            let start = end;
            end += stretch.len() as u32;
            stretch[0].map(|_| HaveRange { start, end, depth: HaveRange::WHOLE })
        };
        stretches.filter_map(run).collect()
    }

    /// The first block that is not held.
    pub(crate) fn first_lacking(&self) -> Option<u32> {
        let state = self.state();
        (0..self.head.blocks()).find(|&index| state.sum(index).is_none())
    }

    /// Moves the file, and only reads it from then on: a program that is open for writing cannot
    /// be run.
    pub(crate) fn rename(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        fs::rename(&state.path, path)?;
        (state.path, state.file) = (path.into(), File::open(path).ok());
        Ok(())
    }

    /// Gives up the descriptor of a file that is whole.
    pub(super) fn close(&self) {
        self.state().file = None;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn sum(&self, index: u32) -> Option<Checksum> {
        *self.sums.get(index as usize)?
    }

    fn note(&mut self, index: u32, sum: Option<Checksum>) {
        self.sums.resize(self.sums.len().max(index as usize + 1), None);
        self.sums[index as usize] = sum;
    }

    /// As much of a block as the file is long enough for.
    fn read(&self, head: &TitleInfo, index: u32) -> io::Result<Vec<u8>> {
        let mut file = match &self.file {
            Some(file) => file,
            None => &File::open(&self.path)?,
        };
        let mut content = Vec::with_capacity(head.length(index));
        file.seek(SeekFrom::Start(head.span(index).start))?;
        file.take(head.length(index) as u64).read_to_end(&mut content)?;
        Ok(content)
    }
}

fn checksum(hash: Hash) -> Checksum {
    Checksum::MIN | u64::from_le_bytes(std::array::from_fn(|i| hash.0[i]))
}

#[cfg(test)]
mod tests {
    use tributary_wire::{BlockEntry, Manifest, SYMBOL_BYTES};

    use super::*;

    const BLOCK: usize = SYMBOL_BYTES;

    fn title() -> (Vec<u8>, Manifest) {
        let content: Vec<_> = (0..5 * BLOCK + 9).map(|n| (n % 251) as u8).collect();
        let entry = |block| BlockEntry { hash: Hash::of(block), due_ms: 0 };
        let entries = content.chunks(BLOCK).map(entry).collect();
        let manifest = Manifest::new(content.len() as u64, 1, 0, entries).unwrap();
        (content, manifest)
    }

    fn open(manifest: &Manifest, path: &Path) -> Output {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false).open(path);
        Output::new(*manifest.head(), path, file.unwrap())
    }

    fn store(output: &Output, index: u32, content: &[u8]) -> io::Result<()> {
        output.store(index, content, Hash::of(content))
    }

    fn spans(output: &Output) -> Vec<(u32, u32)> {
        output.runs().iter().map(|run| (run.start, run.end)).collect()
    }

    #[test]
    fn blocks_that_came_in_any_order_are_found_again_unless_they_are_damaged() {
        let ((content, manifest), folder) = (title(), tempfile::tempdir().unwrap());
        let (path, blocks) = (folder.path().join("part"), Vec::from_iter(content.chunks(BLOCK)));
        let first = open(&manifest, &path);
        for index in [4, 0, 3, 1] {
            store(&first, index, blocks[index as usize]).unwrap();
        }
        let mut stored = fs::read(&path).unwrap();
        stored[BLOCK + 5] ^= 1;
        fs::write(&path, stored).unwrap();

        let again = open(&manifest, &path);
        assert!(!again.check(&manifest.page(0).unwrap()).unwrap());
        assert_eq!(spans(&again), [(0, 1), (3, 5)]);
        while let Some(index) = again.first_lacking() {
            store(&again, index, blocks[index as usize]).unwrap();
        }
        assert!(fs::read(&path).unwrap() == content);
    }

    #[test]
    fn a_large_file_reads_back_whichever_way_each_block_went_to_the_disk() {
        let head = TitleInfo {
            bytes: 2 * CACHED_BYTES,
            block_symbols: 256,
            duration_ms: 0,
            root: Hash([0; 32]),
        };
        let (file, length) = (tempfile::tempfile().unwrap(), head.length(0));
        let output = Output::new(head, Path::new("unnamed"), file);
        let memory: Vec<_> = (0..length + 4 * 4096).map(|n| (n % 251) as u8).collect();
        let aligned = memory.as_ptr().align_offset(4096);
        let blocks = [0, 4096, 1, 2 * 4096].map(|start| &memory[aligned + start..][..length]);
        let hashed = blocks.map(|block| (block, Hash::of(block)));
        output.write_through(2, &hashed[2..]);
        assert_eq!(spans(&output), [], "one of those does not start on a page");
        output.write_through(0, &hashed[..2]);
        (0..).zip(blocks).for_each(|(index, block)| store(&output, index, block).unwrap());
        assert!((0..).zip(blocks).all(|(index, block)| output.load(index).unwrap() == block));
    }

    #[test]
    fn a_block_that_the_user_has_changed_is_neither_served_nor_written_over() {
        let ((mut content, manifest), folder) = (title(), tempfile::tempdir().unwrap());
        let [part, path] = ["part", "whole"].map(|name| folder.path().join(name));
        fs::write(&part, &content).unwrap();
        let output = open(&manifest, &part);
        assert!(output.check(&manifest.page(0).unwrap()).unwrap());
        output.rename(&path).unwrap();
        let original = content[..BLOCK].to_vec();
        content[7] ^= 1;
        fs::write(&path, &content).unwrap();

        assert!(output.load(0).is_none() && store(&output, 0, &original).is_err());
        output.close();
        assert_eq!(output.load(5).unwrap(), content[5 * BLOCK..]);
        assert_eq!(spans(&output), [(1, 6)]);
    }
}
