//! A helper: it learns what viewers want, and keeps a share of those blocks as repair symbols.

mod demand;
mod fill;
mod policy;

use std::collections::BTreeMap;
use std::ops::Range;

use tributary_tuning::{HelperTuning, Tuning};
use tributary_wire::{MAX_BLOCK_SYMBOLS, PeerId, Price, SYMBOL_IDS, Time, TitleId, TitleInfo};

use self::demand::Popularity;
use self::fill::Fills;
pub(crate) use self::policy::FillContext;
use crate::action::Outbox;
use crate::links::table::LinkTable;
use crate::vod::law::{Allocation, Fractions, LinkAllocation};
use crate::vod::store::Store;
use crate::{Action, BlockRef, LinkId};

/// Ids below this are for holders of whole blocks. Above it, each helper has a range of its own.
pub(crate) const FIRST_HELPER_ID: u32 = 1 << 16;
/// Titles that a helper takes on beyond those that it holds.
const MAX_TITLES: usize = 1024;
/// The share of a helper's disk that is symbols. The rest is headers and partly used disk units.
pub const DISK_UTILISATION: f64 = 0.94;
/// Fills whose supplier is remembered, in case they turn out to be false.
const MAX_SUPPLIERS: usize = 4096;

#[derive(Debug)]
pub(crate) struct Helper {
    tuning: &'static HelperTuning,
    pub(crate) first_id: u32,
    pub(crate) fractions: Fractions,
    titles: BTreeMap<TitleId, Popularity>,
    fills: Fills,
    suppliers: BTreeMap<BlockRef, LinkId>,
    /// Seconds of demand that the settled fractions stand on.
    experience: f64,
}

impl Helper {
    pub(crate) fn new(me: PeerId, tuning: &'static Tuning) -> Self {
        let ranges = (SYMBOL_IDS - FIRST_HELPER_ID) / MAX_BLOCK_SYMBOLS;
        let first_id = FIRST_HELPER_ID
            + u32::from_le_bytes(me.0.as_chunks().0[0]) % ranges * MAX_BLOCK_SYMBOLS;
        let (titles, fills, suppliers) = Default::default();
        let (fractions, tuning) = (Fractions::new(&tuning.rates), &tuning.helper);
        Self { tuning, first_id, fractions, titles, fills, suppliers, experience: 0.0 }
    }

    pub(crate) fn head(&self, title: TitleId) -> Option<&TitleInfo> {
        self.titles.get(&title).map(|demand| &demand.head)
    }

    pub(crate) fn titles(&self) -> impl Iterator<Item = (TitleId, &TitleInfo)> {
        self.titles.iter().map(|(&title, demand)| (title, &demand.head))
    }

    pub(crate) fn has_viewers(&self, title: TitleId) -> bool {
        self.titles.get(&title).is_some_and(Popularity::has_viewers)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.fills.is_empty() && !self.titles.values().any(Popularity::has_viewers)
    }

    /// Takes on a title, of which `held_bytes` are on disk already.
    pub(crate) fn learn(&mut self, head: TitleInfo, held_bytes: u64) {
        let title = head.id();
        let fits = held_bytes > 0 || self.titles.len() < MAX_TITLES;
        if fits && head.is_valid() && head.rate().is_some() && !self.titles.contains_key(&title) {
            let fraction = (held_bytes as f64 * DISK_UTILISATION / head.bytes as f64).min(1.0);
            self.fractions.insert(title, &head, fraction);
            self.titles.insert(title, Popularity::new(head, fraction, self.tuning));
            if held_bytes > 0 {
                self.experience = self.tuning.settling_seconds;
            }
        }
    }

    /// Sets a share of a title aside for preloading, which has the grants to itself while it lasts.
    pub(crate) fn adopt(&mut self, head: TitleInfo, share: f64, out: &mut Outbox) {
        self.fills.abandon_all(out);
        self.titles.remove(&head.id());
        self.fractions.remove(head.id());
        self.learn(head, (head.bytes as f64 * share / DISK_UTILISATION) as u64);
    }

    /// One step of the storage law, `seconds` after the last.
    pub(crate) fn step(
        &mut self,
        now: Time,
        seconds: f64,
        origin_price: Price,
        allocation: &Allocation,
        neighbours: &LinkTable,
        store: &Store,
    ) {
        let claims_on = |title| allocation.claims().filter(move |claim| claim.1 == title);
        let earned = |title| {
            (
                claims_on(title).count(),
                Price(claims_on(title).map(|claim| claim.2.share_price.0).sum()),
            )
        };
        self.fractions.step(store.capacity as f64 * DISK_UTILISATION, origin_price, earned);
        if allocation.claims().next().is_some() {
            self.experience = (self.experience + seconds).min(self.tuning.settling_seconds);
        }
        for (&title, demand) in &mut self.titles {
            let viewer = |(link, _, claim): (LinkId, TitleId, &LinkAllocation)| {
                let cursors = &neighbours.get(&link)?.titles.get(&title)?.cursors;
                Some((
                    link,
                    *cursors.iter().find(|cursor| cursor.next < cursor.end)?,
                    claim.asked_share(),
                ))
            };
            demand.observe(&claims_on(title).filter_map(viewer).collect::<Vec<_>>());
            if claims_on(title).any(|claim| claim.2.wants_more()) {
                demand.last_scarce = Some(now);
            }
            let weight = (seconds / self.experience.max(seconds)).min(1.0);
            demand.settled_fraction +=
                (self.fractions.get(title) - demand.settled_fraction) * weight;
        }
    }

    /// Forgets the titles that nobody is reading and of which nothing is held, when room is short.
    pub(crate) fn tidy(&mut self, neighbours: &LinkTable, store: &Store) {
        if self.titles.len() > MAX_TITLES / 2 {
            let is_read = |title: &TitleId| {
                neighbours
                    .values()
                    .any(|n| n.titles.get(title).is_some_and(|r| !r.cursors.is_empty()))
            };
            for (title, _) in self
                .titles
                .extract_if(.., |title, _| store.get(*title).is_none() && !is_read(title))
            {
                self.fractions.remove(title);
            }
        }
    }

    pub(crate) fn grant(&mut self, now: Time, neighbours: &mut LinkTable, out: &mut Outbox) {
        self.fills.grant(now, neighbours, out, self.tuning);
    }

    /// Counts symbols that were granted. Returns `false` if no fill expects them.
    pub(crate) fn handle_symbols(
        &mut self,
        link: LinkId,
        block: BlockRef,
        ids: Range<u32>,
    ) -> bool {
        self.fills.add(link, block, ids)
    }

    /// Stores a block's fill if it is complete, and returns the share's new depth.
    pub(crate) fn try_finish(&mut self, block: BlockRef, out: &mut Outbox) -> Option<u16> {
        let fill = self.fills.take_if_complete(block)?;
        if self.suppliers.len() >= MAX_SUPPLIERS {
            self.suppliers.pop_first();
        }
        self.suppliers.insert(block, fill.source);
        let depth = fill.ids.end - self.first_id;
        out.push(Action::Deepen(block, fill.ids));
        Some(depth as u16)
    }

    /// A block's share is gone, so nothing can be added to its end. Returns who supplied it.
    pub(crate) fn forget(&mut self, block: BlockRef, out: &mut Outbox) -> Option<LinkId> {
        self.fills.abandon(block, out);
        self.suppliers.remove(&block)
    }
}
