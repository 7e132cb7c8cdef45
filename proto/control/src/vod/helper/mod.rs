//! A helper: it learns what viewers want, and keeps a share of those blocks as repair symbols.

mod account;
mod audience;
mod demand;
mod fill;
mod policy;
mod requests;
mod storage;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use tributary_tuning::{HelperTuning, Tuning};
use tributary_wire::{MAX_BLOCK_SYMBOLS, PeerId, Price, SYMBOL_IDS, Time, TitleId, TitleInfo};

use self::account::Account;
use self::audience::Audience;
pub(crate) use self::audience::Client;
pub(crate) use self::demand::blocks_in;
use self::demand::{Popularity, Retention};
use self::fill::Fills;
pub(crate) use self::policy::FillContext;
use self::policy::Order;
pub(crate) use self::requests::{Filler, Shortfall, request_fills};
use self::storage::Victim;
use crate::action::Outbox;
use crate::links::table::LinkTable;
use crate::sort::sort_by_number;
use crate::vod::law::{Allocation, Fractions};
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
/// Demand is faded and pooled this often, and what a full disk would give up is ranked this often.
const POOLING_SECONDS: f64 = 30.0;
const RANKING_SECONDS: f64 = 3.0;
/// A viewer whose first missing block moves further than this much media has jumped.
const LONGEST_STEP_SECONDS: f64 = 120.0;
/// A title that was found on disk counts as seen once, and one that an operator placed as popular.
const RESTORED_VISITS: f32 = 1.0;
const PRELOADED_VISITS: f32 = 8.0;

#[derive(Debug)]
pub(crate) struct Helper {
    tuning: &'static HelperTuning,
    pub(crate) first_id: u32,
    pub(crate) fractions: Fractions,
    /// Whether it keeps what is worth most, and not what was last used.
    follows_law: bool,
    titles: BTreeMap<TitleId, Popularity>,
    retention: Retention,
    pooled: Time,
    audience: Audience,
    orders: BTreeMap<BlockRef, Order>,
    fills: Fills,
    victims: Vec<Victim>,
    ranked: Time,
    suppliers: BTreeMap<BlockRef, LinkId>,
    account: Account,
}

impl Helper {
    pub(crate) fn new(now: Time, me: PeerId, follows_law: bool, tuning: &'static Tuning) -> Self {
        let ranges = (SYMBOL_IDS - FIRST_HELPER_ID) / MAX_BLOCK_SYMBOLS;
        let first_id = FIRST_HELPER_ID
            + u32::from_le_bytes(me.0.as_chunks().0[0]) % ranges * MAX_BLOCK_SYMBOLS;
        Self {
            tuning: &tuning.helper,
            first_id,
            fractions: Fractions::new(&tuning.rates),
            follows_law,
            titles: BTreeMap::new(),
            retention: Retention::default(),
            pooled: now,
            audience: Audience::default(),
            orders: BTreeMap::new(),
            fills: Fills::default(),
            victims: Vec::new(),
            ranked: now,
            suppliers: BTreeMap::new(),
            account: Account::default(),
        }
    }

    pub(crate) fn head(&self, title: TitleId) -> Option<&TitleInfo> {
        self.titles.get(&title).map(|demand| &demand.head)
    }

    pub(crate) fn titles(&self) -> impl Iterator<Item = (TitleId, &TitleInfo)> {
        self.titles.iter().map(|(&title, demand)| (title, &demand.head))
    }

    /// The titles of which it may soon fetch something.
    pub(crate) fn active_titles(&self) -> impl Iterator<Item = (TitleId, &TitleInfo)> {
        let fetched = self.orders.keys().copied().chain(self.fills.blocks());
        let watched = self.audience.all().map(|viewer| viewer.title);
        let titles: BTreeSet<_> = watched.chain(fetched.map(|block| block.title)).collect();
        titles.into_iter().filter_map(|title| Some((title, self.head(title)?)))
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.fills.is_empty() && self.orders.is_empty() && self.audience.is_empty()
    }

    /// The price of its disk (μ): by what it would give up next, or else by the fractions.
    pub(crate) fn storage_price(&self) -> Price {
        if self.victims.is_empty() { self.fractions.storage_price() } else { Price(self.price()) }
    }

    /// Takes on a title, of which `held_bytes` are on disk already.
    pub(crate) fn learn(&mut self, now: Time, head: TitleInfo, held_bytes: u64) {
        let title = head.id();
        let fits = held_bytes > 0 || self.titles.len() < MAX_TITLES;
        if fits && head.is_valid() && head.rate().is_some() && !self.titles.contains_key(&title) {
            let fraction = (held_bytes as f64 * DISK_UTILISATION / head.bytes as f64).min(1.0);
            self.fractions.insert(title, &head, fraction);
            let demand = self.titles.entry(title).or_insert(Popularity::new(head));
            if held_bytes > 0 {
                demand.presume(now, RESTORED_VISITS);
            }
        }
    }

    /// Sets a share of a title aside for preloading, which has the grants to itself while it lasts.
    pub(crate) fn adopt(&mut self, now: Time, head: TitleInfo, share: f64, out: &mut Outbox) {
        self.fills.abandon_all(out);
        self.titles.remove(&head.id());
        self.fractions.remove(head.id());
        self.learn(now, head, (head.bytes as f64 * share / DISK_UTILISATION) as u64);
        self.titles.entry(head.id()).and_modify(|demand| demand.presume(now, PRELOADED_VISITS));
    }

    /// One step of the fractions, by the bids of this moment.
    pub(crate) fn step(&mut self, origin_price: Price, allocation: &Allocation, store: &Store) {
        let mut earned = BTreeMap::<_, (usize, Price)>::new();
        for (_, title, claim) in allocation.claims() {
            let (links, price) = earned.entry(title).or_default();
            (*links, price.0) = (*links + 1, price.0 + claim.share_price.0);
        }
        self.fractions.step(store.capacity as f64 * DISK_UTILISATION, origin_price, |title| {
            earned.get(&title).copied().unwrap_or_default()
        });
    }

    /// A viewer has come to have these blocks, from whomever.
    pub(crate) fn note_passed(
        &mut self,
        now: Time,
        title: TitleId,
        blocks: Range<u32>,
        store: &Store,
    ) {
        let Some(demand) = self.titles.get_mut(&title) else { return };
        if blocks.len() <= blocks_in(&demand.head, LONGEST_STEP_SECONDS) as usize {
            let held = store.availability(title);
            blocks.for_each(|block| demand.note_visit(now, block, held.depth(block)));
        }
    }

    /// A viewer has asked to be sent symbols that are held.
    pub(crate) fn note_taken(&mut self, title: TitleId, symbols: u32) {
        self.titles.entry(title).and_modify(|demand| demand.note_taken(symbols));
    }

    /// Looks at who is watching and what the disk is worth, and makes its offers.
    pub(crate) fn review(&mut self, now: Time, context: &mut FillContext<'_>) {
        let seconds = now.seconds_since(self.pooled);
        if seconds >= POOLING_SECONDS {
            let kept = (-seconds / self.tuning.memory_seconds).exp();
            self.titles.values_mut().for_each(|demand| demand.fade(kept));
            self.account.fade(kept);
            (self.retention, self.pooled) = (Retention::of(self.titles.values()), now);
        }
        self.count_audience(now, context.neighbours, context.store);
        if !self.active_titles().any(|(title, _)| self.is_full(title, context.store)) {
            self.victims.clear();
        } else if self.victims.is_empty() || now.seconds_since(self.ranked) >= RANKING_SECONDS {
            self.rank_victims(context.store);
            self.ranked = now;
        }
        self.make_offers(context);
    }

    /// Forgets the least watched titles that nobody is reading and of which nothing is held, while
    /// room is short.
    pub(crate) fn tidy(&mut self, neighbours: &LinkTable, store: &Store) {
        let surplus = self.titles.len().saturating_sub(MAX_TITLES * 3 / 4);
        let is_read = |title: &TitleId| {
            neighbours.values().any(|n| n.titles.get(title).is_some_and(|r| !r.cursors.is_empty()))
        };
        let known = self.titles.iter().filter(|_| surplus > 0);
        let mut unused: Vec<_> = known
            .filter(|(title, _)| store.get(**title).is_none() && !is_read(title))
            .map(|(&title, demand)| (demand.viewings(), title))
            .collect();
        sort_by_number(&mut unused, |title| title.0);
        for (_, title) in unused.into_iter().take(surplus) {
            self.titles.remove(&title);
            self.fractions.remove(title);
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
