//! The cache's format: a folder per title, with its head, its pages, and a file per block.
//!
//! Nothing is synced. Every file carries a checksum, so one that was cut short or has rotted is
//! dropped when it is read, and fetched again.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use tributary_control::BlockRef;
use tributary_wire::peer::HaveRange;
use tributary_wire::{
    DecodeError, Hash, MAX_BLOCK_SYMBOLS, ManifestPage, SYMBOL_BYTES, TitleId, TitleInfo,
    from_stored, to_stored,
};

const VERSION: u8 = 1;
/// A block's header: the version, its title and number, the id of its first symbol, its hash, and
/// a checksum. Numbers are kept as bytes, which fixes their width.
const HEADER_BYTES: usize = 1 + 16 + 4 + 4 + 32 + 4;
const MAX_FILE_BYTES: usize = HEADER_BYTES + MAX_BLOCK_SYMBOLS as usize * SYMBOL_BYTES;

pub(super) struct Files {
    root: PathBuf,
    /// Whether the blocks are a helper's shares.
    shares: bool,
}

impl fmt::Display for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

impl Files {
    pub(super) fn new(root: PathBuf, shares: bool) -> Self {
        Self { root, shares }
    }

    /// What is there, the title that was written to longest ago first.
    pub(super) fn scan(&self) -> Vec<(TitleInfo, Vec<HaveRange>)> {
        let mut titles: Vec<_> = self
            .titles()
            .filter_map(|title| {
                let complain = |cause| {
                    tracing::warn!("title {} stays in the cache unused ({cause})", title.short())
                };
                self.scan_title(title).map_err(complain).ok()?
            })
            .collect();
        titles.sort_by_key(|&(written, ..)| written);
        titles.into_iter().map(|(_, head, runs)| (head, runs)).collect()
    }

    /// Deletes everything, which leaves nothing to find.
    pub(super) fn clear(&self) -> Vec<(TitleInfo, Vec<HaveRange>)> {
        self.titles().for_each(|title| self.remove_title(title));
        Vec::new()
    }

    pub(super) fn write_block(
        &self,
        block: BlockRef,
        head: &TitleInfo,
        first_id: u32,
        hash: Hash,
        content: &[u8],
    ) -> io::Result<()> {
        let head_file = self.folder(block.title).join("head");
        if !fs::metadata(&head_file).is_ok_and(|file| file.len() > 0) {
            fs::create_dir_all(self.folder(block.title))?;
            fs::write(head_file, to_stored(VERSION, head))?;
        }
        self.overwrite(block, first_id, hash, content)
    }

    /// The id of the block's first symbol, which is 0 for a whole block, and its bytes.
    pub(super) fn read_block(&self, block: BlockRef) -> io::Result<(u32, Bytes)> {
        let mut content = Bytes::from(read(&self.block_file(block))?);
        let header = content.split_to(HEADER_BYTES.min(content.len()));
        match from_stored::<(TitleId, [u8; 4], [u8; 4], Hash)>(VERSION, &header)
            .map_err(io::Error::other)?
        {
            (title, index, first_id, hash)
                if (title, index) == (block.title, block.index.to_le_bytes())
                    && Hash::of(&content) == hash =>
            {
                Ok((u32::from_le_bytes(first_id), content))
            }
            _ => Err(io::Error::other(DecodeError::Damaged)),
        }
    }

    /// Keeps the first `kept` bytes of a share, and appends `added`. A share that may not exist
    /// yet comes with its title's head and its first id.
    pub(super) fn rewrite_share(
        &self,
        block: BlockRef,
        new: Option<(&TitleInfo, u32)>,
        kept: usize,
        added: &[u8],
    ) -> io::Result<()> {
        if let Some((head, first_id)) = new.filter(|_| kept == 0) {
            return self.write_block(block, head, first_id, Hash::of(added), added);
        }
        let (first_id, old) = self.read_block(block)?;
        let old = old
            .get(..kept)
            .filter(|_| new.is_none_or(|(_, id)| id == first_id))
            .ok_or(ErrorKind::InvalidData)?;
        let share = [old, added].concat();
        self.overwrite(block, first_id, Hash::of(&share), &share)
    }

    pub(super) fn write_page(&self, page: &ManifestPage) {
        // It comes before the first block, and a title in a file of its own has no block here.
        fs::create_dir_all(self.folder(page.title)).ok();
        // A page that is missing is fetched again.
        fs::write(self.page_file(page.title, page.index), to_stored(VERSION, page)).ok();
    }

    pub(super) fn read_page(&self, title: TitleId, index: u32) -> Option<ManifestPage> {
        from_stored(VERSION, &read(&self.page_file(title, index)).ok()?).ok()
    }

    pub(super) fn remove_block(&self, block: BlockRef) {
        fs::remove_file(self.block_file(block)).ok();
    }

    pub(super) fn remove_page(&self, title: TitleId, index: u32) {
        fs::remove_file(self.page_file(title, index)).ok();
    }

    pub(super) fn remove_title(&self, title: TitleId) {
        fs::remove_dir_all(self.folder(title)).ok();
    }

    fn overwrite(
        &self,
        block: BlockRef,
        first_id: u32,
        hash: Hash,
        content: &[u8],
    ) -> io::Result<()> {
        let header = to_stored(
            VERSION,
            &(block.title, block.index.to_le_bytes(), first_id.to_le_bytes(), hash),
        );
        let write = |mut file: File| file.write_all(&header).and_then(|()| file.write_all(content));
        write(File::create(self.block_file(block))?).inspect_err(|_| self.remove_block(block))
    }

    pub(super) fn read_head(&self, title: TitleId) -> io::Result<TitleInfo> {
        from_stored(VERSION, &read(&self.folder(title).join("head"))?).map_err(io::Error::other)
    }

    fn titles(&self) -> impl Iterator<Item = TitleId> {
        fs::read_dir(&self.root)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
    }

    /// Deletes only what it has read and found damaged.
    fn scan_title(
        &self,
        title: TitleId,
    ) -> io::Result<Option<(SystemTime, TitleInfo, Vec<HaveRange>)>> {
        let folder = self.folder(title);
        let stored = match read(&folder.join("head")) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
            stored => stored?,
        };
        let head = match from_stored::<TitleInfo>(VERSION, &stored) {
            // A later release wrote it, and may come back for it.
            Err(DecodeError::Version(_)) => return Ok(None),
            head => head.ok().filter(|head| head.is_valid() && head.id() == title),
        };
        let mut runs = Vec::new();
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            let index =
                entry.file_name().to_str().and_then(|it| it.strip_suffix(".block")?.parse().ok());
            let Some((head, index)) = head.zip(index) else { continue };
            let bytes = usize::try_from(entry.metadata()?.len()).unwrap_or(usize::MAX);
            match self.depth(&head, index, bytes.saturating_sub(HEADER_BYTES)) {
                Some(depth) => runs.push(HaveRange { depth, start: index, end: index + 1 }),
                None => self.remove_block(BlockRef { title, index }),
            }
        }
        let Some(head) = head.filter(|_| !runs.is_empty()) else {
            self.remove_title(title);
            return Ok(None);
        };
        Ok(Some((fs::metadata(&folder)?.modified()?, head, runs)))
    }

    /// What a block's file holds, judging by the size of its content.
    pub(super) fn depth(&self, head: &TitleInfo, index: u32, bytes: usize) -> Option<u16> {
        if bytes == 0 || index >= head.blocks() {
            return None;
        }
        if self.shares {
            (bytes.is_multiple_of(SYMBOL_BYTES) && HEADER_BYTES + bytes <= MAX_FILE_BYTES)
                .then_some((bytes / SYMBOL_BYTES) as u16)
        } else {
            (bytes == head.length(index)).then_some(HaveRange::WHOLE)
        }
    }

    fn folder(&self, title: TitleId) -> PathBuf {
        self.root.join(title.to_string())
    }

    fn block_file(&self, block: BlockRef) -> PathBuf {
        self.folder(block.title).join(format!("{}.block", block.index))
    }

    fn page_file(&self, title: TitleId, index: u32) -> PathBuf {
        self.folder(title).join(format!("{index}.page"))
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(MAX_FILE_BYTES as u64) as usize);
    file.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: TitleInfo =
        TitleInfo { bytes: 3 * 11_200, block_symbols: 10, duration_ms: 3000, root: Hash([1; 32]) };

    fn block(index: u32) -> BlockRef {
        BlockRef { title: HEAD.id(), index }
    }

    #[test]
    fn a_cut_block_is_dropped_at_the_start_and_a_rotten_one_when_it_is_read() {
        let folder = tempfile::tempdir().unwrap();
        let (files, content) = (Files::new(folder.path().into(), false), [7; 11_200]);
        (0..3).for_each(|index| {
            files.write_block(block(index), &HEAD, 0, Hash::of(&content), &content).unwrap()
        });
        let mut stored = fs::read(files.block_file(block(1))).unwrap();
        stored[500] ^= 1;
        fs::write(files.block_file(block(1)), &stored).unwrap();
        fs::write(files.block_file(block(2)), &stored[..900]).unwrap();

        let mut found: Vec<_> = files.scan().remove(0).1.iter().map(|run| run.start).collect();
        found.sort_unstable();
        assert_eq!(found, [0, 1]);
        assert_eq!(files.read_block(block(0)).unwrap(), (0, content.to_vec().into()));
        assert!(files.read_block(block(1)).is_err() && !files.block_file(block(2)).exists());
        fs::copy(files.block_file(block(0)), files.block_file(block(1))).unwrap();
        assert!(files.read_block(block(1)).is_err(), "a block under another's name");
    }

    #[test]
    fn a_share_grows_and_shrinks_at_its_end() {
        let folder = tempfile::tempdir().unwrap();
        let (files, new) = (Files::new(folder.path().into(), true), Some((&HEAD, 70_000)));
        files.rewrite_share(block(1), new, 0, &[1; SYMBOL_BYTES]).unwrap();
        files.rewrite_share(block(1), new, SYMBOL_BYTES, &[2; 2 * SYMBOL_BYTES]).unwrap();
        files.rewrite_share(block(1), None, 2 * SYMBOL_BYTES, &[]).unwrap();
        assert!(files.rewrite_share(block(1), new, 3 * SYMBOL_BYTES, &[3; SYMBOL_BYTES]).is_err());
        assert_eq!(
            files.read_block(block(1)).unwrap(),
            (70_000, [[1; SYMBOL_BYTES], [2; SYMBOL_BYTES]].concat().into())
        );
        assert_eq!(files.scan(), [(HEAD, vec![HaveRange { start: 1, end: 2, depth: 2 }])]);
    }
}
