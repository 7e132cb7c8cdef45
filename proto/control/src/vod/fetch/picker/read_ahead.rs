//! What the origin may send ahead of need: only what no neighbour holds or will fetch first.

use tributary_wire::{NodeKind, PeerId};

use super::{PiecePicker, Slot, WantedBlock};
use crate::BlockRef;
use crate::links::neighbour::Neighbour;

impl PiecePicker<'_> {
    pub(super) fn spares_origin(&self, need: &WantedBlock) -> bool {
        let holds = |it: &Neighbour| !it.is_origin() && it.holds_whole(need.block);
        let is_held = || self.candidates(need.block).any(holds);
        need.behind_trees.is_some_and(|waited| {
            waited < self.tuning.held_up_seconds
                || waited < self.tuning.held_up_by_holder_seconds && is_held()
        })
    }

    pub(super) fn is_within_horizon(&self, need: &WantedBlock) -> bool {
        let spread = rendezvous_hash(self.me, need.block) as f64 / u64::MAX as f64
            * self.tuning.horizon_spread_seconds;
        need.neighbours_known && need.due <= self.tuning.origin_ahead_seconds - spread
    }

    /// The missing symbols that no neighbour holds or will fetch first.
    pub(super) fn unobtainable(&self, slot: &Slot) -> u32 {
        let mut left = slot.missing;
        for neighbour in self.candidates(slot.need.block) {
            match neighbour.kind {
                NodeKind::Viewer if self.will_have(neighbour, &slot.need) => return 0,
                NodeKind::Helper => {
                    left =
                        left.saturating_sub(self.share_of(neighbour, slot.need.block).len() as u32)
                }
                _ => {}
            }
        }
        left
    }

    /// Whether a viewer holds the block or will before this one. Among viewers at the same point,
    /// a lot drawn for each block says who fetches it.
    pub(super) fn will_have(&self, viewer: &Neighbour, need: &WantedBlock) -> bool {
        let Some(remote) = viewer.titles.get(&need.block.title).filter(|remote| remote.shares)
        else {
            return false;
        };
        let leads = |playing| {
            (playing, rendezvous_hash(viewer.peer, need.block))
                > (need.playing, rendezvous_hash(self.me, need.block))
        };
        remote.holds.is_whole(need.block.index)
            || remote.is_fetching(self.now, need.block.index)
            || remote.heading_for(need.block.index).is_some_and(leads)
    }
}

/// A number that every peer draws alike for this peer and block.
fn rendezvous_hash(peer: PeerId, block: BlockRef) -> u64 {
    let seed = u64::from_le_bytes(peer.0.as_chunks().0[0]) ^ u64::from(block.index);
    let mixed = (seed ^ (seed >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
