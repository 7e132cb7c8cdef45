//! Decides who is granted what. Peers get whatever they can deliver in time. The origin gets what
//! would otherwise be late, and what no neighbour holds or will fetch.

mod cost;
mod read_ahead;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use tracing::trace;
use tributary_tuning::FetchTuning;
use tributary_wire::peer::{Class, Fetching, HaveRange};
use tributary_wire::{MAX_BLOCK_SYMBOLS, NodeKind, PeerId, Time, TitleId};

use super::open_block::{OpenBlock, Retry};
use crate::action::Outbox;
use crate::links::neighbour::Neighbour;
use crate::links::table::LinkTable;
use crate::pricing::table::PriceTable;
use crate::{Action, BlockRef, LinkId};

/// A block that some reader lacks.
#[derive(Debug, Clone, Copy)]
pub(super) struct WantedBlock {
    pub(super) block: BlockRef,
    pub(super) class: Class,
    /// Seconds until it is played; for a download, only its place in line.
    pub(super) due: f64,
    /// Source symbols (K).
    pub(super) symbols: u32,
    /// Where that reader's clock is.
    pub(super) playing: u32,
    /// Whether the neighbours have had time to say what they hold.
    pub(super) neighbours_known: bool,
    /// Whether trees will bring it unasked.
    pub(super) is_promised: bool,
    /// While the origin is busy with trees, for how long the block has held its reader up.
    pub(super) behind_trees: Option<f64>,
}

/// A need, with what this plan has found out about it.
struct Slot {
    need: WantedBlock,
    /// Symbols that have neither come nor been granted.
    missing: u32,
    fallback: Option<OriginFallback>,
    /// Whether peers that cost nothing can send it in time.
    comes_free: bool,
}

/// What the best origin could do for a block.
#[derive(Clone, Copy)]
struct OriginFallback {
    link: LinkId,
    /// Seconds that it would take, if asked now.
    takes: f64,
    /// Seconds until it must be asked.
    request_deadline: f64,
    /// Whether that is so soon that no peer could be waited for.
    is_urgent: bool,
    /// Whether it would take so long that peers may try for a late block.
    is_slow: bool,
}

impl Slot {
    /// The seconds within which a peer's symbols are of use, with `slack` to spare.
    fn patience(&self, slack: f64) -> f64 {
        match self.fallback {
            Some(origin) if self.need.class == Class::Playback => (origin.request_deadline - slack)
                .max(if origin.is_slow { origin.takes / 2.0 } else { 0.0 }),
            _ => f64::INFINITY,
        }
    }

    fn is_left_to_trees(&self) -> bool {
        self.need.is_promised && !self.is_urgent()
    }

    fn is_urgent(&self) -> bool {
        self.need.class == Class::Playback && self.fallback.is_some_and(|origin| origin.is_urgent)
    }
}

pub(super) struct PiecePicker<'a> {
    pub(super) tuning: &'static FetchTuning,
    pub(super) now: Time,
    pub(super) me: PeerId,
    pub(super) open: &'a mut BTreeMap<BlockRef, OpenBlock>,
    /// Symbols at cost 1 that may still be granted under a hard goal.
    pub(super) cost_bucket: Option<f64>,
    pub(super) price_table: &'a mut PriceTable,
    pub(super) neighbours: &'a mut LinkTable,
    pub(super) out: &'a mut Outbox,
}

impl PiecePicker<'_> {
    /// Brings the grants in line with `needs`, which come most pressing first.
    pub(super) fn run(mut self, needs: &[WantedBlock]) {
        let mut slots: Vec<_> = needs
            .iter()
            .map(|&need| Slot { need, missing: 0, fallback: None, comes_free: false })
            .collect();
        for (&link, origin) in self.neighbours.iter().filter(|(_, neighbour)| neighbour.is_origin())
        {
            self.offer_fallback(link, origin, &mut slots);
        }
        self.withdraw(&slots);
        self.count_missing(&mut slots);
        let promised = || {
            self.neighbours.values().map(|n| f64::from(n.requests.backlog()) * n.cost).sum::<f64>()
        };
        self.cost_bucket =
            self.price_table.affordable(self.now).map(|symbols| symbols - promised());
        if slots.iter().any(|slot| slot.missing > 0) {
            self.grant_samples(&mut slots);
            self.grant_to_peers(&mut slots);
            self.grant_to_origins(&mut slots);
        }
    }

    fn accepts(&self, link: LinkId, block: BlockRef) -> bool {
        self.open.get(&block).is_none_or(|open| open.accepts(link))
    }

    /// The neighbours that are worth waiting for. A block that was spoilt takes only some.
    fn candidates(&self, block: BlockRef) -> impl Iterator<Item = &Neighbour> {
        let open = self.open.get(&block);
        self.neighbours
            .iter()
            .filter(move |&(&link, _)| open.is_none_or(|open| open.accepts(link)))
            .map(|(_, neighbour)| neighbour)
            .filter(|neighbour| neighbour.requests.is_dependable())
    }

    /// Makes an origin the fallback for the blocks that it would deliver sooner than another.
    fn offer_fallback(&self, link: LinkId, origin: &Neighbour, slots: &mut [Slot]) {
        let (now, requests, round_trip) = (self.now, &origin.requests, origin.requests.round_trip);
        // One that keeps refusing is still tried, but peers need not stand back for it.
        let busy = if requests.is_dependable() {
            requests.seconds_for(now, requests.backlog())
        } else {
            f64::INFINITY
        };
        let (pace, least_transfer) = (
            requests.pace(now),
            if self.is_rationed(origin) { self.tuning.most_transfer_seconds } else { 0.0 },
        );
        let may_send = |block| origin.holds_whole(block) && self.accepts(link, block);
        for slot in slots.iter_mut().filter(|slot| may_send(slot.need.block)) {
            let transfer = (f64::from(slot.need.symbols) / pace).max(least_transfer);
            let lead = self.tuning.safety_seconds
                + 2.0 * round_trip
                + (1.5 * transfer).min(self.tuning.most_transfer_seconds);
            let (takes, request_deadline) = (busy + transfer, slot.need.due - lead);
            let is_urgent = request_deadline <= self.tuning.slack_seconds;
            let is_slow = takes > self.tuning.slow_origin_seconds + 2.0 * round_trip;
            let fallback = OriginFallback { link, takes, request_deadline, is_urgent, is_slow };
            slot.fallback =
                slot.fallback.filter(|other| other.takes <= fallback.takes).or(Some(fallback));
        }
    }

    /// Takes back the grants that are no longer needed, or will not be honoured in time.
    fn withdraw(&mut self, slots: &[Slot]) {
        let (now, slot_of) = (self.now, |block| slots.iter().find(|slot| slot.need.block == block));
        for (block, _) in
            self.open.extract_if(.., |&block, open| !open.finishing && slot_of(block).is_none())
        {
            self.out.push(Action::Abandon(block));
        }
        for (&link, neighbour) in
            self.neighbours.iter_mut().filter(|(_, n)| !n.requests.grants().is_empty())
        {
            let (is_peer, silence) = (!neighbour.is_origin(), neighbour.requests.silence(now));
            if is_peer {
                neighbour.requests.expire(now, link, self.out);
            }
            let mut was_late = false;
            neighbour.requests.cancel_if(now, link, self.out, |requests, grant, in_line| {
                let (Some(slot), Some(open)) = (slot_of(grant.block), self.open.get(&grant.block))
                else {
                    return true;
                };
                let late = slot.is_urgent()
                    && slot.fallback.is_some_and(|origin| origin.link != link)
                    && requests.seconds_for(now, in_line) > slot.patience(0.0);
                if late {
                    trace!(?link, block = ?grant.block, "withdrawn: it would come too late");
                }
                was_late |= late;
                late || open.lacking() == 0
                    || slot.is_left_to_trees()
                    || !open.accepts(link)
                    || requests.is_overdue(now, in_line)
            });
            // Otherwise a dead link could be granted one last-minute block after another.
            if is_peer
                && was_late
                && silence > self.tuning.safety_seconds + self.tuning.slack_seconds
            {
                neighbour.requests.back_off(now);
            }
        }
    }

    fn count_missing(&mut self, slots: &mut [Slot]) {
        for slot in slots.iter_mut().filter(|slot| !slot.is_left_to_trees()) {
            slot.missing =
                self.open.get(&slot.need.block).map_or(slot.need.symbols, OpenBlock::lacking);
        }
        for grant in self.neighbours.values().flat_map(|neighbour| neighbour.requests.grants()) {
            if let Some(slot) = slots.iter_mut().find(|slot| slot.need.block == grant.block) {
                slot.missing = slot.missing.saturating_sub(grant.ids.len() as u32);
            }
        }
    }

    /// A sample goes as playback, and so ahead of the trees that it is to put right.
    fn grant_samples(&mut self, slots: &mut [Slot]) {
        for slot in slots {
            let Some(open) = self.open.get(&slot.need.block) else { continue };
            let Some(Retry::Sample(link)) = open.retry else { continue };
            let granted = open.lacking() - slot.missing;
            if granted == 0 {
                (slot.need.class, slot.need.due) = (Class::Playback, 0.0);
                self.grant(link, slot, self.tuning.sample_symbols);
            }
            slot.missing = 0;
        }
    }

    fn grant_to_peers(&mut self, slots: &mut [Slot]) {
        let now = self.now;
        let mut spans: Vec<(TitleId, Range<u32>)> = Vec::new();
        for BlockRef { title, index } in
            slots.iter().filter(|slot| slot.missing > 0).map(|slot| slot.need.block)
        {
            match spans.last_mut().filter(|span| span.0 == title) {
                Some((_, span)) => *span = span.start.min(index)..span.end.max(index + 1),
                None => spans.push((title, index..index + 1)),
            }
        }
        let may_help = |peer: &Neighbour| {
            spans.iter().any(|(title, span)| {
                peer.titles.get(title).is_some_and(|remote| remote.holds.any_in(span.clone()))
            })
        };
        let peers = self
            .neighbours
            .iter()
            .filter(|(_, neighbour)| !neighbour.is_origin() && may_help(neighbour));
        // With no origin to fall back on, or no clock and so no law, any link is worth its cost.
        let is_timed = slots.iter().all(|slot| {
            slot.need.class == Class::Playback
                && slot.fallback.is_some_and(|origin| origin.takes.is_finite())
        });
        let room_of = |peer: &Neighbour| {
            if peer.cost > 0.0 && is_timed {
                peer.requests.room_within_rate(now)
            } else {
                peer.requests.room(now)
            }
        };
        let mut rooms: Vec<_> = peers
            .map(|(&link, peer)| {
                (peer.cost > 0.0, peer.kind != NodeKind::Helper, Reverse(room_of(peer)), link)
            })
            .collect();
        // Free links go first, and among them helpers, since each has only a little of every block.
        rooms.sort_unstable();
        if rooms.last().is_some_and(|&(costs, ..)| costs) {
            self.mark_free(slots);
        }
        for (_, _, Reverse(mut room), link) in rooms {
            let mut rest = slots.iter_mut().filter(|slot| slot.missing > 0);
            while let Some(peer) = self.neighbours.get(&link).filter(|_| room > 0)
                && let Some(slot) = rest.find(|slot| {
                    peer.depth(slot.need.block) > 0
                        && !(slot.comes_free && peer.cost > 0.0)
                        && !self.comes_cheaper(peer, &slot.need)
                })
            {
                let requests = &peer.requests;
                let ahead = requests.ahead_of(slot.need.class, now.plus_seconds(slot.need.due));
                let seconds =
                    slot.patience(self.tuning.slack_seconds) - requests.seconds_for(now, ahead);
                room -= self.grant(link, slot, room.min((seconds * requests.pace(now)) as u32));
            }
        }
    }

    fn grant_to_origins(&mut self, slots: &mut [Slot]) {
        let mut rooms = BTreeMap::new();
        // A download takes first what would spread a new block, and then whatever is left.
        for leftovers in [false, true] {
            for slot in slots.iter_mut().filter(|slot| slot.missing > 0) {
                let Some(OriginFallback { link, .. }) = slot.fallback else { continue };
                let room_now = || {
                    self.neighbours.get(&link).map_or(0, |origin| origin.requests.room(self.now))
                };
                let room = rooms.entry(link).or_insert_with(room_now);
                let retry = self.open.get(&slot.need.block).and_then(|open| open.retry);
                let wanted = match slot.need.class {
                    Class::Playback if leftovers => 0,
                    _ if leftovers && self.spares_origin(&slot.need) => 0,
                    _ if *room == 0 => 0,
                    _ if self.neighbours.get(&link).is_some_and(|origin| {
                        self.is_rationed(origin) && self.comes_cheaper(origin, &slot.need)
                    }) =>
                    {
                        0
                    }
                    _ if leftovers || slot.is_urgent() || retry == Some(Retry::Only(link)) => {
                        slot.missing
                    }
                    Class::Playback if !self.is_within_horizon(&slot.need) => 0,
                    _ => self.unobtainable(slot),
                };
                if wanted > 0 {
                    *room -= self.grant(link, slot, wanted.min(*room));
                }
            }
        }
    }

    /// The ids of a helper's share that have neither come nor been granted.
    fn share_of(&self, helper: &Neighbour, block: BlockRef) -> Range<u32> {
        let Some(remote) = helper.titles.get(&block.title) else { return 0..0 };
        let depth = u32::from(remote.holds.depth(block.index)).min(MAX_BLOCK_SYMBOLS);
        let share = remote.first_id..remote.first_id.saturating_add(depth);
        let rest = self.open.get(&block).map_or(share.clone(), |open| open.rest_of(share));
        let granted = helper
            .requests
            .grants()
            .iter()
            .filter(|grant| grant.block == block)
            .map(|grant| grant.ids.end);
        granted.fold(rest.start, u32::max)..rest.end
    }

    /// Grants up to `most` of the slot's missing symbols, and returns how many.
    fn grant(&mut self, link: LinkId, slot: &mut Slot, most: u32) -> u32 {
        let WantedBlock { block, class, due, symbols, .. } = slot.need;
        let Some(neighbour) = self.neighbours.get(&link).filter(|_| most > 0) else { return 0 };
        let share =
            (neighbour.depth(block) != HaveRange::WHOLE).then(|| self.share_of(neighbour, block));
        let count = most
            .min(slot.missing)
            .min(share.as_ref().map_or(MAX_BLOCK_SYMBOLS, |ids| ids.len() as u32));
        let (cost, is_origin) = (neighbour.cost, neighbour.is_origin());
        let is_welcome = count > 0 && self.accepts(link, block);
        let count @ 1.. = (if is_welcome { self.afford(slot, link, cost, count) } else { 0 })
        else {
            return 0;
        };
        let spare = if count == slot.missing { self.spare(slot, link) } else { 0 };
        let open = self.open.entry(block).or_insert_with(|| OpenBlock::new(symbols));
        let ids = share.map_or_else(
            || open.fresh_ids((count + spare).min(MAX_BLOCK_SYMBOLS)),
            |ids| ids.start..ids.start + count,
        );
        let announce = (is_origin || cost > 0.0)
            && !slot.is_urgent()
            && !std::mem::replace(&mut open.announced, true);
        let why = match (is_origin, slot.is_urgent()) {
            (false, _) => "a peer can send it in time",
            (true, true) => "no peer would be in time",
            (true, false) => "no peer holds it or will fetch it",
        };
        trace!(?link, ?block, ?ids, ?class, due, "granted: {why}");
        if let Some(neighbour) = self.neighbours.get_mut(&link) {
            neighbour.requests.grant(self.now, link, (block, ids), (class, due), self.out);
        }
        if announce {
            self.announce(block);
        }
        slot.missing -= count;
        count
    }

    /// Symbols to ask an origin for beyond those that are missing, if the player is waiting for
    /// them. They never take longer than the round trip that they may save, and a goal allows none.
    fn spare(&self, slot: &Slot, link: LinkId) -> u32 {
        let is_fallback =
            slot.fallback.is_some_and(|origin| origin.link == link && !origin.is_slow);
        let is_awaited = slot.is_urgent() && slot.need.due <= 0.0 && self.cost_bucket.is_none();
        let Some(origin) = self.neighbours.get(&link).filter(|_| is_fallback && is_awaited) else {
            return 0;
        };
        let in_a_round_trip = origin.requests.pace(self.now) * origin.requests.round_trip;
        (f64::from(slot.missing) * self.tuning.late_spare).ceil().min(in_a_round_trip) as u32
    }

    fn announce(&mut self, block: BlockRef) {
        for (&link, neighbour) in
            self.neighbours.iter().filter(|(_, neighbour)| neighbour.kind == NodeKind::Viewer)
        {
            if neighbour
                .titles
                .get(&block.title)
                .is_some_and(|remote| remote.heading_for(block.index).is_some())
            {
                self.out.send(link, Fetching { title: block.title, block: block.index });
            }
        }
    }
}
