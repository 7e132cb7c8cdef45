//! What a simulated peer has on disk: how much of each block, and which pages. It outlives a kill.

use std::collections::{BTreeMap, BTreeSet};

use tributary_coding::Block;
use tributary_control::{BlockRef, Codec, StorageEvent, StorageJob};
use tributary_wire::peer::HaveRange;
use tributary_wire::{TitleId, TitleInfo};

use super::codec::{self, Counted};
use super::library::Library;

#[derive(Default)]
pub(super) struct Disk {
    blocks: BTreeMap<BlockRef, Stored>,
    pages: BTreeSet<(TitleId, u32)>,
    /// The depth of the titles that it was given for nothing.
    pub(super) gifts: BTreeMap<TitleId, u16>,
    pub(super) is_full: bool,
}

#[derive(Clone, Copy)]
struct Stored {
    depth: u16,
    /// How many symbols of a share come before the first false one.
    sound: u16,
}

impl Stored {
    fn sound(depth: u16) -> Self {
        Self { depth, sound: depth }
    }
}

impl Disk {
    /// Does a job at once. `first_id` is that of a helper's shares.
    pub(super) fn perform(
        &mut self,
        job: StorageJob,
        library: &Library,
        first_id: Option<u32>,
    ) -> Option<StorageEvent> {
        // As in the daemon, what a full disk does not take stays in memory.
        let written = |bytes| Some(StorageEvent::Written { bytes, on_disk: !self.is_full });
        match job {
            StorageJob::Write { block, content, .. } => {
                self.blocks.insert(block, Stored::sound(HaveRange::WHOLE));
                return written(content.len());
            }
            StorageJob::Append { block, first_id, held, symbols, .. } => {
                let stored = self.blocks.entry(block).or_insert(Stored::sound(0));
                // A share that has rotted away is missed when it is next read.
                if u32::from(stored.depth) == held {
                    append(stored, first_id, &symbols);
                }
                return written(symbols.len());
            }
            StorageJob::Truncate(block, 0) => drop(self.blocks.remove(&block)),
            StorageJob::Truncate(block, depth) => {
                if let Some(stored) = self.blocks.get_mut(&block) {
                    stored.depth = stored.depth.min(depth as u16);
                    stored.sound = stored.sound.min(stored.depth);
                }
            }
            StorageJob::Load(block) => {
                return Some(StorageEvent::Loaded(block, self.load(block, library, first_id)));
            }
            StorageJob::SavePage(page) => drop(self.pages.insert((page.title, page.index))),
            StorageJob::DropPage(title, index) => drop(self.pages.remove(&(title, index))),
            StorageJob::FindPage(title, index, link) => {
                let page = self.pages.get(&(title, index)).and_then(|_| library.page(title, index));
                return Some(StorageEvent::Page(page, link));
            }
            StorageJob::DropTitle(title) => {
                self.blocks.retain(|block, _| block.title != title);
                self.pages.retain(|page| page.0 != title);
            }
        }
        None
    }

    /// Loses about half of the blocks, and tells nobody.
    pub(super) fn rot(&mut self, rng: &mut fastrand::Rng) {
        self.blocks.retain(|_, _| rng.bool());
    }

    /// What it holds of a title.
    pub(super) fn runs(&self, head: &TitleInfo) -> Vec<HaveRange> {
        let title = head.id();
        if let Some(&depth) = self.gifts.get(&title) {
            return vec![HaveRange { start: 0, end: head.blocks(), depth }];
        }
        let held = self.blocks.iter().filter(|(block, it)| block.title == title && it.depth > 0);
        held.map(|(block, it)| HaveRange {
            start: block.index,
            end: block.index + 1,
            depth: it.depth,
        })
        .collect()
    }

    fn load(&self, block: BlockRef, library: &Library, first_id: Option<u32>) -> Option<Block> {
        let gift = self.gifts.get(&block.title).copied().map(Stored::sound);
        let Stored { depth, sound } = gift.or(self.blocks.get(&block).copied())?;
        if depth == HaveRange::WHOLE {
            return library.block(block);
        }
        let first_id = first_id?;
        let mut symbols: Vec<_> = (first_id..).take(depth.into()).map(codec::symbol).collect();
        symbols.iter_mut().skip(sound.into()).for_each(|symbol| codec::spoil(symbol));
        Some(Block::share(first_id, symbols.into_flattened().into()))
    }
}

fn append(stored: &mut Stored, first_id: u32, symbols: &[u8]) {
    for symbol in symbols.chunks(Counted::SYMBOL_BYTES) {
        let is_sound = !codec::is_spoilt(symbol);
        let expected = codec::symbol(first_id + u32::from(stored.depth));
        assert!(!is_sound || symbol == expected, "a helper stores a symbol under another id");
        stored.sound += u16::from(is_sound && stored.sound == stored.depth);
        stored.depth += 1;
    }
}
