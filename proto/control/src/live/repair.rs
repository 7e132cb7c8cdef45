//! Filling the gaps that trees leave. A viewer asks a neighbour first, then its root, and then the
//! origin, so that no one uplink answers for a whole group.

use bytes::Bytes;
use tracing::trace;
use tributary_wire::live::Nack;
use tributary_wire::{PeerId, TreeHeader};

use super::channel::Channel;
use super::generations::GenerationSlot;
use super::group::tree;
use super::playout::Overdue;
use super::root::Lane;
use super::source::header;
use crate::LinkId;
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// The attempt, from 0, at which the root is asked.
pub(super) const ROOTS_TURN: u32 = 1;
/// Requests that may wait for a generation which this peer is fetching for them.
const MAX_DEFERRED: usize = 128;

impl Channel {
    /// Asks for what is overdue.
    pub(super) fn ask_for_repairs(&mut self, cx: &mut TreeContext) {
        let Some((playout, seat)) = self.playout.as_ref().zip(self.memberships.seat()) else {
            return;
        };
        let root = cx.links.link(seat.group.root());
        let round_trip = root.map_or(0.0, |root| cx.links.round_trip(root));
        let overdue = playout.overdue(cx.now, &mut self.buffer, round_trip);
        for Overdue { generation, attempt, is_spoilt, is_backlog } in overdue {
            let Some(seat) = self.memberships.seat_mut() else { return };
            if attempt > ROOTS_TURN && !is_backlog {
                seat.needs_origin_until = cx.now.plus_seconds(self.tuning.origin_seconds);
            }
            let neighbour = || seat.established_neighbour(cx, generation.wrapping_add(attempt));
            let asked = match attempt % 4 {
                _ if is_spoilt => root,
                0 | 2 => neighbour().or(root),
                turn if turn == ROOTS_TURN || is_backlog => root.or_else(neighbour),
                _ => seat.group.origin(cx.links).or(root),
            };
            trace!(generation, attempt, is_spoilt, ?asked, "asked for again: it is overdue");
            // Catching up must not hold the whole group's stream back.
            let direct = is_spoilt || is_backlog;
            asked.into_iter().for_each(|link| self.ask(cx, link, generation, direct));
        }
    }

    pub(super) fn ask(&mut self, cx: &mut TreeContext, link: LinkId, number: u32, direct: bool) {
        if let Some((seat, slot)) = self.memberships.seat().zip(self.buffer.get(number)) {
            let (group, held) = (seat.group.id(), slot.held());
            cx.out.send(link, Nack { group, generation: number, held, direct });
            self.counts.repairs_asked += 1;
        }
    }

    /// Returns whether the asker is in the group that it names.
    pub(super) fn handle_nack(
        &mut self,
        cx: &mut TreeContext,
        (link, from): (LinkId, PeerId),
        nack: Nack,
    ) -> bool {
        let rooted = self.roots.get(&nack.group).map(|root| &root.group);
        let joined = self.memberships.get(nack.group).map(|membership| &membership.group);
        if !rooted.or(joined).is_some_and(|group| group.includes(from)) {
            return false;
        }
        let is_behind = self.playout.as_ref().is_some_and(|it| !it.awaits(nack.generation));
        if self.buffer.get(nack.generation).is_some_and(|slot| slot.whole.is_some()) {
            self.answer(cx, link, nack);
        } else if is_behind && self.serves(nack.group) {
            self.want(cx.now, nack.generation);
            if self.deferred.len() < MAX_DEFERRED && !self.deferred.contains(&(link, nack)) {
                self.deferred.push((link, nack));
            }
        } else if joined.is_some() && !is_behind && !nack.direct {
            self.pass_on(cx, nack.generation);
        }
        true
    }

    /// Answers those who have waited for a generation.
    pub(super) fn answer_deferred(&mut self, cx: &mut TreeContext, number: u32) {
        let due: Vec<_> = self.deferred.extract_if(.., |it| it.1.generation == number).collect();
        due.into_iter().for_each(|(link, nack)| self.answer(cx, link, nack));
    }

    /// Whether a group counts on this peer for what nobody in it has: as its root, or its origin.
    fn serves(&self, group: u32) -> bool {
        self.roots.contains_key(&group)
            || self.memberships.get(group).is_some_and(|it| it.group.is_origin(it.number))
    }

    /// A neighbour lacks a generation that this viewer lacks too, so the root need not wait its turn.
    fn pass_on(&mut self, cx: &mut TreeContext, number: u32) {
        let root = self.memberships.seat().and_then(|seat| cx.links.link(seat.group.root()));
        let Some(slot) = self.buffer.slot(number).filter(|slot| !slot.is_spoilt()) else { return };
        slot.is_lacked_by_others = true;
        if let Some(root) = root.filter(|_| slot.asked.is_some_and(|asked| asked.1 == ROOTS_TURN)) {
            slot.asked = Some((cx.now, ROOTS_TURN + 1));
            self.ask(cx, root, number, false);
        }
    }

    /// Answers from a whole generation: down the trees if others lack it too.
    fn answer(&mut self, cx: &mut TreeContext, link: LinkId, nack: Nack) {
        let mut root = self.roots.get_mut(&nack.group);
        let Some(slot) = self.buffer.slot(nack.generation) else { return };
        let Some(count) = slot.whole.as_ref().map(|whole| u16::from(whole.count())) else { return };
        // With repair symbols among them, exactly K sometimes fall short.
        let needed = (count.saturating_sub(nack.held) + 1).min(count);
        let coming = root.as_ref().map_or(0, |root| root.unsent(nack.generation));
        if coming >= needed {
            return;
        }
        let is_busy =
            |priority| cx.uploader.backlog_seconds(priority) > self.tuning.most_repair_seconds;
        let shared = root
            .as_mut()
            .filter(|_| !nack.direct)
            .and_then(|root| root.share_out(cx.now, link, &nack, needed));
        // A few symbols that hold a player up are as urgent as the stream. Catching up is not.
        let is_urgent = !nack.direct && (nack.held > 0 && needed <= count / 2 + 1 || count < 3);
        let priority = if is_urgent { Priority::Live } else { Priority::CatchUp };
        if shared.is_none() && is_busy(priority) {
            return;
        }
        let wanted = shared.unwrap_or(needed).min(needed - coming);
        // Source symbols that came late down a tree would be taken for a relay's queue.
        let is_all = wanted == count && nack.held == 0 && shared.is_none();
        for (header, symbol) in make(self.me, slot, nack.generation, (!is_all).then_some(wanted)) {
            match root.as_mut().filter(|_| shared.is_some()) {
                Some(root) => root.feed(cx, Lane::Repair, header, &symbol),
                None => {
                    let header = TreeHeader { flow: nack.group, tree: tree::REPAIR, ..header };
                    cx.send(priority, link, header, &symbol);
                }
            }
        }
    }
}

/// That many repair symbols of a whole generation, with ids that nobody else is likely to have
/// used, or else its source symbols.
pub(super) fn make(
    me: PeerId,
    slot: &mut GenerationSlot,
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
    let symbols = ids.into_iter().map(|id| (header(number, id, whole.count()), whole.symbol(id)));
    let symbols = symbols.collect();
    if slot.is_archived {
        whole.rest();
    }
    symbols
}
