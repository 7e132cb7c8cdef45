//! One link's grants in the order that they are sent, and the link's claim on the uplink.

use std::collections::VecDeque;
use std::ops::Range;

use tributary_tuning::UplinkTuning;
use tributary_wire::peer::{Class, Grant};
use tributary_wire::{MAX_BLOCK_SYMBOLS, Rate, SYMBOL_BYTES, SYMBOL_IDS, Time, TokenBucket};

use super::Burst;
use crate::{BlockRef, LinkId};

/// Several times what a receiver keeps open.
const MAX_GRANTS: usize = 1024;
/// A grant passes an older one only if it is this much more pressing. Receivers count on that
/// to tell which grants are over.
pub(crate) const OVERTAKE_SECONDS: f64 = 0.1;
/// Pages go on the control stream, past the pacer, so a link gets only this many blocks' entries
/// a second, and may save up a few seconds of that.
const ENTRIES_PER_SECOND: f64 = 1024.0;
const ENTRY_SAVING_SECONDS: f64 = 4.0;
/// It earns one more for this many symbols, so that pages never hold a fast download back.
const SYMBOLS_PER_ENTRY: f64 = 128.0;

#[derive(Debug)]
pub(super) struct GrantQueue {
    tuning: &'static UplinkTuning,
    grants: VecDeque<Queued>,
    /// The newest grant, until a `QueueEmpty` has covered it.
    newest: Option<u32>,
    /// Symbols per second under the law.
    rate: f64,
    /// Symbols that the link could send within that rate.
    credit: TokenBucket,
    /// The most pressing class that it has asked for, and when it first did.
    newcomer: (Class, Time),
    last_served: Time,
    /// Entries of pages that it may still be sent.
    page_entries: TokenBucket,
}

#[derive(Debug)]
struct Queued {
    number: u32,
    block: BlockRef,
    ids: Range<u32>,
    class: Class,
    due: Time,
}

/// A link's place in line. Late grants are all equally late, so they take turns.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) class: Class,
    pub(super) beyond_its_rate: bool,
    due: Time,
    last_served: Time,
}

impl GrantQueue {
    pub(super) fn new(now: Time, tuning: &'static UplinkTuning) -> Self {
        Self {
            tuning,
            grants: VecDeque::new(),
            newest: None,
            rate: 0.0,
            credit: TokenBucket::new(now, 0.0),
            newcomer: (Class::Fill, now),
            last_served: now,
            page_entries: TokenBucket::FULL,
        }
    }

    /// Returns `false` for a grant that is out of bounds.
    pub(super) fn push(&mut self, now: Time, grant: &Grant) -> bool {
        let ids = grant.first_id..grant.first_id.saturating_add(grant.count);
        if !(1..=MAX_BLOCK_SYMBOLS).contains(&grant.count)
            || ids.end > SYMBOL_IDS
            || self.grants.len() >= MAX_GRANTS
        {
            return false;
        }
        let due = now.plus_seconds(f64::from(grant.due_in_ms) / 1e3);
        let place = place_in_line(
            self.grants.iter().map(|older| (older.class, older.due)),
            grant.class,
            due,
        );
        let block = BlockRef { title: grant.title, index: grant.block };
        self.grants
            .insert(place, Queued { number: grant.number, block, ids, class: grant.class, due });
        self.newest = Some(grant.number);
        self.newcomer = self.newcomer.min((grant.class, now));
        true
    }

    /// Whether a page of this many entries may be sent now.
    pub(super) fn allows_page(&mut self, now: Time, entries: u32) -> bool {
        let capacity = ENTRIES_PER_SECOND * ENTRY_SAVING_SECONDS;
        let is_allowed = self.page_entries.refill(now, ENTRIES_PER_SECOND, capacity) > 0.0;
        if is_allowed {
            self.page_entries.spend(f64::from(entries + 4), f64::INFINITY);
        }
        is_allowed
    }

    pub(super) fn cancel(&mut self, number: u32) {
        self.grants.retain(|grant| grant.number != number);
    }

    pub(super) fn remove_if(
        &mut self,
        gone: impl Fn(BlockRef) -> bool,
        mut removed: impl FnMut(u32),
    ) {
        self.grants
            .iter()
            .filter(|grant| gone(grant.block))
            .for_each(|grant| removed(grant.number));
        self.grants.retain(|grant| !gone(grant.block));
    }

    pub(super) fn set_rate(&mut self, now: Time, rate: Rate) {
        self.credit = TokenBucket::new(now, self.credit_at(now));
        self.rate = rate.bytes_in(1.0) / SYMBOL_BYTES as f64;
    }

    pub(super) fn rank(&self, now: Time) -> Option<Rank> {
        let first = self.grants.front()?;
        let has_waited = first.class == Class::Bulk
            && now.seconds_since(self.last_served) > self.tuning.bulk_patience_seconds;
        let class = if has_waited { Class::Playback } else { first.class };
        let is_welcomed = class == Class::Playback
            && now.seconds_since(self.newcomer.1) < self.tuning.welcome_seconds;
        Some(Rank {
            class,
            beyond_its_rate: self.credit_at(now) <= 0.0 && !is_welcomed,
            due: first.due.max(now),
            last_served: self.last_served,
        })
    }

    pub(super) fn next_burst(&self, now: Time, link: LinkId, most: u32) -> Option<Burst> {
        let first = self.grants.front()?;
        let earned = (self.credit_at(now) > 0.0)
            .then(|| (self.rate * self.tuning.most_burst_seconds).ceil() as u32);
        let most = earned.map_or(most, |earned| most.min(earned));
        let ids = first.ids.start..first.ids.end.min(first.ids.start.saturating_add(most));
        let then = self.grants.iter().map(|grant| grant.block).find(|&block| block != first.block);
        Some(Burst { link, grant: first.number, block: first.block, ids, then })
    }

    /// Takes `sent` symbols off the first grant.
    pub(super) fn advance(&mut self, now: Time, sent: u32) {
        let credit = self.credit_at(now);
        let Some(first) = self.grants.front_mut().filter(|_| sent > 0) else { return };
        first.ids.start += sent;
        if first.ids.is_empty() {
            self.grants.pop_front();
        }
        self.page_entries.spend(-f64::from(sent) / SYMBOLS_PER_ENTRY, f64::INFINITY);
        // Spare uplink is free: it leaves no debt.
        self.credit =
            TokenBucket::new(now, if credit > 0.0 { credit - f64::from(sent) } else { credit });
        self.last_served = now;
    }

    /// Whether grants are left. If not, `drained` gets the newest grant's number, once.
    pub(super) fn keep_busy(&mut self, drained: impl FnMut(u32)) -> bool {
        if self.grants.is_empty() {
            self.newest.take().into_iter().for_each(drained);
        }
        !self.grants.is_empty()
    }

    fn credit_at(&self, now: Time) -> f64 {
        self.credit.level(now, self.rate, self.rate * self.tuning.credit_seconds)
    }
}

/// Where a new grant goes among a link's older ones. Sender and receiver both work this out.
pub(crate) fn place_in_line(
    mut line: impl DoubleEndedIterator<Item = (Class, Time)> + ExactSizeIterator,
    class: Class,
    due: Time,
) -> usize {
    line.rposition(|older| older <= (class, due.plus_seconds(OVERTAKE_SECONDS)))
        .map_or(0, |older| older + 1)
}
