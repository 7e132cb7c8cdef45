//! The fill policy: which block to deepen next, from whom, and what to give up for it.

use rangemap::RangeSet;
use tracing::trace;
use tributary_wire::{NodeKind, Rate, SYMBOL_BYTES, Time, TitleId, TitleInfo};

use super::Helper;
use super::demand::Popularity;
use crate::links::table::LinkTable;
use crate::vod::store::Store;
use crate::{BlockRef, LinkId};

/// Blocks of past demand that are looked at per title and tick.
const SWEEP_BLOCKS: usize = 48;
/// A smaller share would leave most of its file's disk space empty.
const LEAST_DEPTH: u32 = 3;

/// How a title's part of the disk is spread: evenly over the blocks that viewers want.
struct StorageLayout {
    title: TitleId,
    wanted: RangeSet<u32>,
    share: f64,
}

impl StorageLayout {
    fn of((&title, demand): (&TitleId, &Popularity)) -> Self {
        let wanted = demand.wanted();
        let count: usize = wanted.iter().map(ExactSizeIterator::len).sum();
        let share = demand.settled_fraction * f64::from(demand.head.blocks()) / count.max(1) as f64;
        Self { title, wanted, share: share.min(1.0) }
    }

    fn depth(&self, head: &TitleInfo, block: u32) -> u32 {
        let depth = ((self.share * f64::from(head.symbols(block))) as u32).max(LEAST_DEPTH);
        if self.share > 0.0 && self.wanted.contains(&block) { depth } else { 0 }
    }
}

/// What the policy needs to know of the peer around it.
pub(crate) struct FillContext<'a> {
    pub(crate) store: &'a Store,
    pub(crate) neighbours: &'a LinkTable,
    pub(crate) uplink: Rate,
    /// Payload bytes sent to viewers, and received from origins.
    pub(crate) uploaded: u64,
    pub(crate) from_origin: u64,
    /// Whether a hard goal on ISP cost leaves room for filling.
    pub(crate) may_cross_isps: bool,
}

impl Helper {
    /// Starts the fills that are worth it. Returns the blocks to trim so that the next one fits,
    /// with the depth to leave of each.
    pub(crate) fn plan_fills(
        &mut self,
        now: Time,
        context: &FillContext<'_>,
    ) -> Vec<(BlockRef, u16)> {
        let layouts: Vec<_> = self.titles.iter().map(StorageLayout::of).collect();
        let mut candidates = Vec::new();
        for (demand, layout) in self.titles.values_mut().zip(&layouts) {
            let imminent =
                demand.imminent(self.tuning.lead_seconds).flat_map(|blocks| blocks.zip(0..));
            candidates.extend(imminent.map(|(index, distance)| (distance, index, layout)));
            candidates.extend(
                sweep(demand, &layout.wanted).into_iter().map(|index| (u32::MAX, index, layout)),
            );
        }
        candidates.sort_by_key(|&(distance, ..)| distance);

        for (_, index, layout) in candidates {
            let block = BlockRef { title: layout.title, index };
            let Some(demand) = self.titles.get(&block.title).filter(|_| self.fills.has_room())
            else {
                break;
            };
            let Some((source, depth)) = self.best_fill(now, block, demand, layout, context) else {
                continue;
            };
            let growth = context.store.growth(&demand.head, block, depth as u16);
            let excess = (context.store.used() + self.fills.reserved() + growth)
                .saturating_sub(context.store.capacity);
            if excess > 0 {
                trace!(?block, excess, "trimming: the disk has no room for the next fill");
                return self.trims(excess, &layouts, context.store);
            }
            let held = u32::from(context.store.depth(block));
            trace!(?block, ?source, held, depth, "filling: viewers want that depth");
            self.fills.start(
                now,
                block,
                source,
                self.first_id + held..self.first_id + depth,
                growth,
            );
        }
        Vec::new()
    }

    /// From whom to deepen `block`, and to what depth, if that is worth it.
    fn best_fill(
        &self,
        now: Time,
        block: BlockRef,
        demand: &Popularity,
        layout: &StorageLayout,
        context: &FillContext<'_>,
    ) -> Option<(LinkId, u32)> {
        let (held, ceiling) =
            (u32::from(context.store.depth(block)), layout.depth(&demand.head, block.index));
        // Deepening by a sliver would cost more in messages and writes than it gives.
        let least = held + (held / 8).max(1);
        if ceiling < least || self.fills.contains(block) {
            return None;
        }
        let worth = demand.worth(block.index);
        let is_scarce = demand
            .last_scarce
            .is_some_and(|then| now.seconds_since(then) < self.tuning.scarcity_seconds);
        let allowance = context.uploaded as f64 * self.tuning.reinvested
            + context.uplink.bytes_in(self.tuning.stake_seconds);
        let pays = is_scarce && (context.from_origin + self.fills.reserved()) as f64 <= allowance;
        let sources = [
            (NodeKind::Viewer, worth.if_free),
            (NodeKind::Origin, if pays { worth.from_origin } else { 0.0 }),
        ];
        sources.into_iter().find_map(|(kind, share)| {
            let depth =
                ((share * f64::from(demand.head.symbols(block.index))).ceil() as u32).min(ceiling);
            let mut holders = context.neighbours.iter().filter(|(_, n)| {
                // Only a fill that is worth the origin's while is worth crossing ISPs for.
                let is_affordable = n.cost == 0.0 || n.is_origin() && context.may_cross_isps;
                depth >= least && n.kind == kind && is_affordable && n.holds_whole(block)
            });
            // A viewer sends fill only with uplink to spare, so it is asked for one block at a time.
            let (&link, _) = holders.find(|(link, n)| {
                !n.requests.is_backing_off(now) && (n.is_origin() || !self.fills.uses(**link))
            })?;
            Some((link, depth))
        })
    }

    /// Frees `bytes` from blocks that are deeper than their title's part of the disk allows,
    /// taking first from the title that is furthest over its part.
    fn trims<'a>(
        &self,
        bytes: u64,
        layouts: &'a [StorageLayout],
        store: &Store,
    ) -> Vec<(BlockRef, u16)> {
        let overdrawn = |layout: &'a StorageLayout| {
            let (held, demand) = (store.get(layout.title)?, self.titles.get(&layout.title)?);
            let over = held.footprint as f64 - demand.settled_fraction * held.head.bytes as f64;
            (over > 0.0).then_some((over, held, layout))
        };
        let mut titles: Vec<_> = layouts.iter().filter_map(overdrawn).collect();
        titles.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (mut trims, mut freed) = (Vec::new(), 0);
        for (_, held, layout) in titles {
            for (index, depth) in held
                .availability
                .runs()
                .flat_map(|run| (run.start..run.end).map(move |b| (b, run.depth)))
            {
                let (block, allowed) =
                    (BlockRef { title: layout.title, index }, layout.depth(&held.head, index));
                if u32::from(depth) > allowed + allowed / 8 && !self.fills.contains(block) {
                    trims.push((block, allowed as u16));
                    freed += u64::from(u32::from(depth) - allowed) * SYMBOL_BYTES as u64;
                    if freed >= bytes {
                        return trims;
                    }
                }
            }
        }
        trims
    }
}

/// The next few wanted blocks, going round and round.
fn sweep(demand: &mut Popularity, wanted: &RangeSet<u32>) -> Vec<u32> {
    let from = demand.sweep;
    let blocks: Vec<_> = wanted
        .iter()
        .flat_map(|blocks| blocks.start.max(from)..blocks.end)
        .take(SWEEP_BLOCKS)
        .collect();
    demand.sweep =
        blocks.last().filter(|_| blocks.len() == SWEEP_BLOCKS).map_or(0, |last| last + 1);
    blocks
}
