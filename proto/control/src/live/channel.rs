//! One broadcast at one peer: the way of its symbols in, through and out.

use std::collections::BTreeMap;

use bytes::Bytes;
use tributary_wire::{
    PeerId, Time, TreeHeader,
    live::{Lack, Lineup, Pulse},
};

use super::{
    group::{Group, tree},
    head::Head,
    playout::Playout,
    reel::{Progress, Reel, Slot},
    seat::Seat,
    source::{Output, Source, header},
};
use crate::{LinkId, trees::Reach, upload::Lane};

/// A relay that spoils a generation may only have passed a lie on, so at first it is distrusted
/// briefly. Each further lie makes that four times as long, up to the second.
const DISTRUST_SECONDS: (f64, f64) = (2.0, 600.0);
/// One that is fed by the source has no such excuse, and its lie counts as this many.
const PLAIN_LIES: u32 = 4;
const MAX_DISTRUSTED: usize = 256;
/// Requests are ignored while the answers to earlier ones would take this long to leave.
const MOST_REPAIR_SECONDS: f64 = 0.2;
/// Groups of one broadcast that a peer can feed.
const MAX_HEADED: usize = 256;

#[derive(Debug)]
pub(super) struct Channel {
    me: PeerId,
    pub(super) room: Option<String>,
    pub(super) reel: Reel,
    /// Set on the broadcaster.
    pub(super) source: Option<Source>,
    /// Set on a viewer once its head has said where the broadcast is.
    pub(super) playout: Option<Playout>,
    /// The groups that this peer feeds, and those that it sits in. Only a helper sits in several.
    pub(super) heads: BTreeMap<u32, Head>,
    pub(super) seats: BTreeMap<u32, Seat>,
    /// Until when each liar is not listened to, and how often it has lied.
    distrusted: BTreeMap<PeerId, (Time, u32)>,
    /// When a generation last became whole.
    pub(super) progress: Time,
    /// When its last generation was played out.
    pub(super) ended: Option<Time>,
    pub(super) counts: Counts,
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Counts {
    pub(super) repairs_asked: u64,
    pub(super) gaps: u64,
    pub(super) lies: u64,
}

impl Channel {
    pub(super) fn new(now: Time, me: PeerId, reel: Reel, room: Option<String>) -> Self {
        let (source, playout, heads, seats, distrusted, ended, counts) = Default::default();
        Self {
            me,
            room,
            reel,
            source,
            playout,
            heads,
            seats,
            distrusted,
            progress: now,
            ended,
            counts,
        }
    }

    /// Takes up, changes or leaves this peer's part in a group.
    pub(super) fn handle_lineup(&mut self, now: Time, lineup: Lineup) {
        let Some(group) = Group::new(lineup) else { return };
        let (id, seat) = (group.id(), group.seat_of(self.me));
        let (headed, sat) = (self.heads.remove(&id), self.seats.remove(&id));
        if let Some(number) = seat {
            // A viewer has one seat, and a restarted tracker does not know of the old one.
            self.seats.retain(|_, seat| !seat.watches());
            self.seats.insert(id, Seat::new(now, group, number, sat));
        } else if group.head() == self.me
            && group.seats().next().is_some()
            && self.heads.len() < MAX_HEADED
        {
            let head = match headed {
                Some(head) => head.regrouped(now, group),
                None => Head::new(now, group),
            };
            self.heads.insert(id, head);
        }
    }

    /// Returns whether it is the first in a while.
    pub(super) fn handle_pulse(&mut self, now: Time, from: PeerId, pulse: Pulse) -> bool {
        let seat = self.seats.get_mut(&pulse.group);
        let Some(seat) = seat.filter(|seat| seat.group.head() == from) else { return false };
        let is_first = !seat.is_fed(now);
        seat.handle_pulse(now, pulse);
        // A head that is itself just tuning in does not know yet. Nor is one believed that claims
        // a leap, since every true generation would then seem to be old.
        let is_plausible = |_: &Playout| pulse.next.saturating_sub(self.reel.next) < 1000;
        if seat.watches() && pulse.next > 0 && self.playout.as_ref().is_none_or(is_plausible) {
            self.reel.believe(pulse.next);
            if self.playout.is_none() {
                self.playout = Some(Playout::new(pulse.key, pulse.next));
            }
        }
        is_first
    }

    /// Takes a symbol: forwards it at once if it is to be, and keeps it if this peer watches.
    pub(super) fn handle_symbol(
        &mut self,
        reach: &mut Reach,
        from: PeerId,
        header: TreeHeader,
        symbol: &Bytes,
    ) {
        let seat = self.seats.get(&header.flow);
        let Some(seat) = seat.filter(|seat| seat.group.includes(from)) else { return };
        let is_head = from == seat.group.head();
        if is_head && header.tree == tree::RELAY {
            seat.relay(reach, header, symbol);
        }
        let Some(joined) = self.playout.as_ref().map(|playout| playout.joined) else { return };
        if !is_head && self.distrusts(reach.now, from) {
            return;
        }
        let is_repair = header.tree == tree::REPAIR;
        if let Some(slot) = self.reel.slot(header.block).filter(|_| !is_repair) {
            slot.tally = slot.tally.saturating_add(1);
        }
        let progress = self.reel.add(reach.now, (from, is_head && is_repair), &header, symbol);
        if matches!(progress, Progress::Gathered | Progress::Whole(_)) && header.block >= joined {
            self.heads.values_mut().for_each(|head| head.stripe(reach, Lane::Live, header, symbol));
        }
        match progress {
            Progress::Whole(liars) => {
                let lies =
                    if seat.group.head() == seat.group.lineup.source { PLAIN_LIES } else { 1 };
                liars.into_iter().for_each(|liar| self.distrust(reach.now, liar, lies));
                self.handle_whole(reach, header.block);
            }
            Progress::Spoilt(true) => self.distrust(reach.now, from, 2),
            _ => {}
        }
    }

    /// Sends what the source has made.
    pub(super) fn emit(&mut self, reach: &mut Reach, outputs: Vec<Output>) {
        for output in outputs {
            match output {
                Output::Symbol(header, symbol) => {
                    self.reel.believe(header.block + 1);
                    self.heads
                        .values_mut()
                        .for_each(|head| head.stripe(reach, Lane::Live, header, &symbol));
                }
                Output::Whole(number, generation) => {
                    self.reel.put(number, generation);
                    self.handle_whole(reach, number);
                }
            }
        }
    }

    /// Answers a request from a whole generation: down the trees if others lack it too.
    pub(super) fn handle_lack(
        &mut self,
        reach: &mut Reach,
        (link, from): (LinkId, PeerId),
        lack: Lack,
    ) {
        let mut head = self.heads.get_mut(&lack.group);
        let group = head
            .as_deref()
            .map(|head| &head.group)
            .or(self.seats.get(&lack.group).map(|seat| &seat.group));
        if !group.is_some_and(|group| group.includes(from))
            || reach.uploader.backlog_seconds(Lane::CatchUp) > MOST_REPAIR_SECONDS
        {
            return;
        }
        let Some(slot) = self.reel.slot(lack.generation) else { return };
        let Some(count) = slot.whole.as_ref().map(|whole| u16::from(whole.count())) else { return };
        // With repair symbols among them, exactly K sometimes fall short.
        let needed = (count.saturating_sub(lack.held) + 1).min(count);
        let shared = head
            .as_mut()
            .filter(|_| !lack.direct)
            .and_then(|head| head.share_out(reach.now, link, &lack, needed));
        let wanted = shared.unwrap_or(needed);
        let is_all = wanted == count && lack.held == 0;
        for (header, symbol) in make(self.me, slot, lack.generation, (!is_all).then_some(wanted)) {
            match head.as_mut().filter(|_| shared.is_some()) {
                Some(head) => head.stripe(reach, Lane::CatchUp, header, &symbol),
                None => {
                    let header = TreeHeader { flow: lack.group, tree: tree::REPAIR, ..header };
                    reach.send(Lane::CatchUp, link, header, &symbol);
                }
            }
        }
    }

    /// Asks for what is overdue: the head, or for catching up, other viewers first.
    pub(super) fn ask_for_repairs(&mut self, reach: &mut Reach) {
        let (Some(playout), Some(seat)) = (&self.playout, self.seats.values().next()) else {
            return;
        };
        let Some(head) = reach.links.link(seat.group.head()) else { return };
        for overdue in playout.overdue(reach.now, &mut self.reel, reach.links.round_trip(head)) {
            let (generation, held, direct) = (overdue.generation, overdue.held, overdue.is_spoilt);
            let elder =
                seat.elder(reach, generation).filter(|_| overdue.is_fresh_backlog && !direct);
            reach.out.send(
                elder.unwrap_or(head),
                Lack { group: seat.group.id(), generation, held, direct },
            );
            self.counts.repairs_asked += 1;
        }
    }

    /// The head of this viewer's group, if it has gone quiet or keeps lying.
    pub(super) fn failing_head(&self, now: Time) -> Option<PeerId> {
        let seat = self.seats.values().find(|seat| seat.watches())?;
        let lies =
            self.distrusted.get(&seat.group.head()).filter(|it| now < it.0).map_or(0, |it| it.1);
        (now >= seat.expires || lies >= 2).then(|| seat.group.head())
    }

    pub(super) fn distrusts(&self, now: Time, peer: PeerId) -> bool {
        self.distrusted.get(&peer).is_some_and(|&(until, _)| now < until)
    }

    fn distrust(&mut self, now: Time, liar: PeerId, lies: u32) {
        if self.distrusted.len() >= MAX_DISTRUSTED {
            self.distrusted.pop_first();
        }
        let (until, count) = self.distrusted.entry(liar).or_default();
        // One lie spoils a few generations before it is found out.
        *count = count.saturating_add(if now >= *until { lies } else { lies - 1 }).min(16);
        let seconds = DISTRUST_SECONDS.0 * 4f64.powi(*count as i32 - 1);
        *until = now.plus_seconds(seconds.min(DISTRUST_SECONDS.1));
        self.counts.lies += 1;
        self.reel.purge(liar);
    }

    /// Follows a generation that has become whole with its repair symbols.
    fn handle_whole(&mut self, reach: &mut Reach, number: u32) {
        self.progress = reach.now;
        let Some(slot) = self.reel.slot(number) else { return };
        if let (Some(playout), Some(closed), None) = (&mut self.playout, slot.closed, slot.asked) {
            playout.note_lag(reach.now.seconds_since(closed));
        }
        let count = slot.whole.as_ref().map_or(0, |whole| whole.count());
        let padding = self.source.as_ref().map_or(0, |source| source.padding(reach.now, count));
        for head in self.heads.values_mut() {
            let wanted = head.top_up(number, count).max(padding);
            for (header, symbol) in make(self.me, slot, number, Some(wanted)) {
                head.stripe(reach, Lane::Live, header, &symbol);
            }
        }
    }
}

/// That many repair symbols of a whole generation, with ids that nobody else is likely to have
/// used, or else its source symbols.
fn make(
    me: PeerId,
    slot: &mut Slot,
    number: u32,
    repairs: Option<u16>,
) -> Vec<(TreeHeader, Bytes)> {
    let Some(whole) = &mut slot.whole else { return Vec::new() };
    let mixed = u32::from_le_bytes(me.0.as_chunks().0[0]).wrapping_mul(number.wrapping_mul(2) | 1);
    let first = 256 + (mixed >> 17) as u16;
    let ids: Vec<u16> = match repairs {
        Some(count) => {
            (0..count).map(|n| first + slot.repairs_made.wrapping_add(n) % 16_384).collect()
        }
        None => (0..whole.count().into()).collect(),
    };
    slot.repairs_made = slot.repairs_made.wrapping_add(repairs.unwrap_or(0));
    ids.into_iter().map(|id| (header(number, id, whole.count()), whole.symbol(id))).collect()
}
