//! Manifests for titles that have no bytes.

use std::sync::Arc;

use anyhow::Context;
use tributary_wire::{
    BlockEntry, CatalogueEntry, Hash, Manifest, ManifestPage, SYMBOL_BYTES, TitleId, TitleInfo,
};

use crate::scenario::Title;

/// One title. A library lists them as the plan does.
pub(super) struct Volume {
    pub(super) id: TitleId,
    pub(super) listing: CatalogueEntry,
    pages: Vec<Arc<ManifestPage>>,
}

impl Volume {
    pub(super) fn new(title: &Title, number: usize) -> anyhow::Result<Self> {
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
            pages: (0..).map_while(|index| manifest.page(index)).map(Arc::new).collect(),
        })
    }
}

pub(super) fn page(library: &[Volume], title: TitleId, index: u32) -> Option<Arc<ManifestPage>> {
    library.iter().find(|volume| volume.id == title)?.pages.get(index as usize).cloned()
}
