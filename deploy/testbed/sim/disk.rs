//! What a simulated peer has on disk: how much of each block, and which pages. It outlives a kill.

use std::collections::{BTreeMap, BTreeSet};

use tributary_control::BlockRef;
use tributary_wire::TitleId;
use tributary_wire::peer::HaveRange;

#[derive(Default)]
pub(super) struct Disk {
    depths: BTreeMap<BlockRef, u16>,
    pub(super) pages: BTreeSet<(TitleId, u32)>,
}

impl Disk {
    pub(super) fn depth(&self, block: BlockRef) -> u16 {
        self.depths.get(&block).copied().unwrap_or(0)
    }

    pub(super) fn set(&mut self, block: BlockRef, depth: u16) {
        match depth {
            0 => self.depths.remove(&block),
            _ => self.depths.insert(block, depth),
        };
    }

    pub(super) fn drop_title(&mut self, title: TitleId) {
        self.depths.retain(|block, _| block.title != title);
        self.pages.retain(|page| page.0 != title);
    }

    pub(super) fn runs(&self, title: TitleId) -> Vec<HaveRange> {
        let held = self.depths.iter().filter(|(block, _)| block.title == title);
        held.map(|(block, &depth)| HaveRange { start: block.index, end: block.index + 1, depth })
            .collect()
    }
}
