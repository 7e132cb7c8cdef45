//! The origin's titles, which have manifests and no bytes.

use anyhow::Context;
use tributary_coding::Block;
use tributary_control::{BlockRef, StorageEvent, StorageJob};
use tributary_wire::{
    BlockEntry, CatalogueEntry, Hash, Manifest, ManifestPage, SYMBOL_BYTES, TitleId, TitleInfo,
};

use super::codec;
use crate::scenario::Title;

/// It lists the titles as the plan does.
pub(super) struct Library(pub(super) Vec<Volume>);

/// One title.
pub(super) struct Volume {
    id: TitleId,
    pub(super) listing: CatalogueEntry,
    pages: Vec<ManifestPage>,
}

impl Volume {
    fn new(title: &Title, number: usize) -> anyhow::Result<Self> {
        let (bytes, duration_ms) =
            (title.bytes(), if title.is_download { 0 } else { (title.seconds * 1e3) as u32 });
        let block_symbols = TitleInfo::block_symbols_for(bytes, duration_ms);
        let block_bytes = block_symbols as usize * SYMBOL_BYTES;
        let hash = Hash::of(title.name.as_bytes());
        let due_ms = |offset: u64| (offset as f64 / bytes as f64 * f64::from(duration_ms)) as u32;
        let entries =
            (0..bytes).step_by(block_bytes).map(|at| BlockEntry { hash, due_ms: due_ms(at) });
        let manifest = Manifest::new(bytes, block_symbols, duration_ms, entries.collect())
            .with_context(|| format!("the title \"{}\" is too large: shorten it", title.name))?;
        let head = *manifest.head();
        Ok(Self {
            id: head.id(),
            listing: CatalogueEntry { path: number.to_string(), head, offset: 0, bytes },
            pages: (0..).map_while(|index| manifest.page(index)).collect(),
        })
    }
}

impl Library {
    pub(super) fn new(titles: &[Title]) -> anyhow::Result<Self> {
        let volumes = titles.iter().enumerate().map(|(number, title)| Volume::new(title, number));
        volumes.collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn heads(&self) -> impl Iterator<Item = TitleInfo> {
        self.0.iter().map(|volume| volume.listing.head)
    }

    /// Does an origin's job at once.
    pub(super) fn perform(&self, job: StorageJob) -> Option<StorageEvent> {
        match job {
            StorageJob::Load(block) => Some(StorageEvent::Loaded(block, self.block(block))),
            StorageJob::FindPage(title, index, link) => {
                Some(StorageEvent::Page(self.page(title, index), link))
            }
            _ => None,
        }
    }

    pub(super) fn page(&self, title: TitleId, index: u32) -> Option<ManifestPage> {
        self.volume(title)?.pages.get(index as usize).cloned()
    }

    pub(super) fn block(&self, BlockRef { title, index }: BlockRef) -> Option<Block> {
        Some(Block::whole(codec::content(self.volume(title)?.listing.head.length(index))))
    }

    fn volume(&self, title: TitleId) -> Option<&Volume> {
        self.0.iter().find(|volume| volume.id == title)
    }
}
