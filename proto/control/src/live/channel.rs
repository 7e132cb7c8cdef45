//! One broadcast at one peer: the way of its symbols in, through and out.

use std::collections::BTreeMap;

use bytes::Bytes;
use tributary_tuning::LiveTuning;
use tributary_wire::live::{GroupAssignment, Heartbeat, Nack, Skip};
use tributary_wire::{PeerId, Time, TreeHeader};

use super::generations::{DecodeProgress, GenerationBuffer};
use super::group::{Group, tree};
use super::lag::Arrival;
use super::membership::{Membership, Memberships};
use super::playout::Playout;
use super::recall::Recalls;
use super::repair::make;
use super::root::{GroupRoot, Lane};
use super::source::{Source, SourceOutput};
use crate::LinkId;
use crate::links::trust::Offence;
use crate::trees::TreeContext;

/// A relay that is fed by the source cannot have passed a lie on, so its own counts as this many.
const PLAIN_LIES: u32 = 4;
/// Groups of one broadcast that a peer can feed.
const MAX_ROOTED: usize = 256;

#[derive(Debug)]
pub(super) struct Channel {
    pub(super) tuning: &'static LiveTuning,
    pub(super) me: PeerId,
    pub(super) room: Option<String>,
    pub(super) buffer: GenerationBuffer,
    /// Set on the broadcaster.
    pub(super) source: Option<Source>,
    /// Set on a viewer once its root has said where the broadcast is.
    pub(super) playout: Option<Playout>,
    /// The groups that this peer feeds, and those that it is in.
    pub(super) roots: BTreeMap<u32, GroupRoot>,
    pub(super) memberships: Memberships,
    pub(super) recalls: Recalls,
    /// Requests for generations that this peer is fetching in order to answer them.
    pub(super) deferred: Vec<(LinkId, Nack)>,

    /// When a generation last became whole.
    pub(super) progress: Time,
    /// When the trees last brought part of one. On too slow a line, seconds pass with none whole.
    pub(super) last_symbol: Time,
    /// When one last had packets in it. A source whose encoder has stopped sends empty ones.
    pub(super) last_packets: Time,
    /// When its last generation was played out.
    pub(super) ended: Option<Time>,
    pub(super) counts: ChannelCounts,
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct ChannelCounts {
    pub(super) repairs_asked: u64,
    pub(super) gaps: u64,
    pub(super) lies: u64,
}

impl Channel {
    pub(super) fn new(
        now: Time,
        me: PeerId,
        buffer: GenerationBuffer,
        room: Option<String>,
        tuning: &'static LiveTuning,
    ) -> Self {
        let (source, playout, roots, memberships, recalls, deferred, ended, counts) =
            Default::default();
        Self {
            tuning,
            me,
            room,
            buffer,
            source,
            playout,
            roots,
            memberships,
            recalls,
            deferred,
            progress: now,
            last_symbol: now,
            last_packets: now,
            ended,
            counts,
        }
    }

    /// Takes up, changes or leaves this peer's part in a group.
    pub(super) fn handle_assignment(&mut self, now: Time, assignment: GroupAssignment) {
        let Some(group) = Group::new(assignment) else { return };
        let (id, place) = (group.id(), group.member_index(self.me));
        let (rooted, joined) = (self.roots.remove(&id), self.memberships.remove(id));
        if let Some(number) = place {
            self.memberships.insert(Membership::new(now, group, number, joined, self.tuning));
        } else if group.root() == self.me
            && group.members().next().is_some()
            && self.roots.len() < MAX_ROOTED
        {
            let root = match rooted {
                Some(root) => root.regrouped(now, group),
                None => GroupRoot::new(now, group, self.buffer.next.saturating_sub(1), self.tuning),
            };
            self.roots.insert(id, root);
        } else if let Some(root) = rooted.filter(|_| group.members().next().is_some()) {
            self.roots.insert(id, root.relieved(now));
        }
    }

    /// Returns whether it is the first in a while.
    pub(super) fn handle_heartbeat(
        &mut self,
        now: Time,
        from: PeerId,
        heartbeat: Heartbeat,
    ) -> bool {
        let membership = self.memberships.get_mut(heartbeat.group);
        let Some(membership) = membership.filter(|membership| membership.group.root() == from)
        else {
            return false;
        };
        let is_first = !membership.is_fed(now);
        membership.handle_heartbeat(now, heartbeat);
        // A root that is itself just tuning in does not know yet. Nor is one believed that claims
        // a leap, since every true generation would then seem to be old.
        let is_plausible = |_: &Playout| heartbeat.next.saturating_sub(self.buffer.next) < 1000;
        if membership.watches()
            && heartbeat.next > 0
            && self.playout.as_ref().is_none_or(is_plausible)
        {
            self.buffer.believe(heartbeat.next);
            if self.playout.is_none() {
                let playout = Playout::new(now, heartbeat.key, heartbeat.next, self.tuning);
                self.playout.insert(playout).is_in_room = self.room.is_some();
            }
        }
        is_first
    }

    /// What the root has dropped will not reach the groups below either.
    pub(super) fn handle_skip(&mut self, cx: &mut TreeContext, from: PeerId, skip: Skip) {
        let seat = self.memberships.seat().filter(|seat| seat.group.id() == skip.group);
        if let Some(playout) = &mut self.playout
            && seat.is_some_and(|seat| seat.group.root() == from)
        {
            playout.dropped = skip.from..skip.to;
            self.roots.values().for_each(|root| root.tell_of_skip(cx, skip.from, skip.to));
        }
    }

    /// Takes a symbol: forwards it at once if it is to be, and keeps it if this peer watches.
    pub(super) fn handle_symbol(
        &mut self,
        cx: &mut TreeContext,
        from: PeerId,
        header: TreeHeader,
        symbol: &Bytes,
    ) {
        let membership = self.memberships.get_mut(header.flow);
        let Some(membership) = membership else { return };
        let is_former_root = membership.is_former_root(cx.now, from);
        if !is_former_root && !membership.group.includes(from) {
            return;
        }
        let is_root = from == membership.group.root();
        let is_below_source = membership.group.root() == membership.group.assignment.source;
        if is_root {
            membership.hear_root(cx.now);
        }
        if (is_root || is_former_root) && header.tree == tree::RELAY {
            membership.relay(cx, header, symbol);
        }
        let Some(playout) = &mut self.playout else { return };
        let is_current = header.block >= playout.joined.max(playout.next);
        if !is_root && !cx.links.trust.trusts(cx.now, from) {
            return;
        }
        let is_repair = header.tree == tree::REPAIR;
        if let Some(slot) = self.buffer.slot(header.block).filter(|_| !is_repair) {
            slot.received = slot.received.saturating_add(1);
            let is_source_symbol = header.symbols == 0 || header.id < header.symbols.into();
            if is_source_symbol && !slot.is_spoilt() {
                let lag = slot.closed.map_or(0.0, |closed| cx.now.seconds_since(closed));
                playout.lag.note(Arrival { at: cx.now, from, generation: header.block, lag });
            }
        }
        let progress = self.buffer.add(cx.now, (from, is_root && is_repair), &header, symbol);
        if is_current && matches!(progress, DecodeProgress::Gathered | DecodeProgress::Whole(_)) {
            self.last_symbol = if is_repair { self.last_symbol } else { cx.now };
            self.feed_roots(cx, header, symbol);
        }
        match progress {
            DecodeProgress::Whole(liars) => {
                let lies = if is_below_source { PLAIN_LIES } else { 1 };
                liars.into_iter().for_each(|liar| self.distrust(cx, liar, lies));
                self.handle_whole(cx, header.block);
            }
            DecodeProgress::Spoilt(true) => self.distrust(cx, from, 2),
            _ => {}
        }
    }

    /// Sends what the source has made.
    pub(super) fn emit(&mut self, cx: &mut TreeContext, outputs: Vec<SourceOutput>) {
        for output in outputs {
            match output {
                SourceOutput::Symbol(header, symbol) => {
                    self.buffer.believe(header.block + 1);
                    self.feed_roots(cx, header, &symbol);
                }
                SourceOutput::Whole(number, generation) => {
                    self.buffer.put(number, generation);
                    self.handle_whole(cx, number);
                }
            }
        }
    }

    fn feed_roots(&mut self, cx: &mut TreeContext, header: TreeHeader, symbol: &Bytes) {
        self.release_oldest(cx);
        self.roots.values_mut().for_each(|root| root.feed(cx, Lane::Stream, header, symbol));
    }

    /// Gives the first turn to the group that is furthest behind, or another could take the whole uplink.
    pub(super) fn release_oldest(&mut self, cx: &mut TreeContext) {
        let is_shared = self.roots.len() > 1;
        let roots = self.roots.values_mut().filter(|_| is_shared);
        let waiting = roots.filter_map(|root| Some((root.waiting_since()?, root)));
        if let Some((_, root)) = waiting.min_by_key(|(since, _)| *since) {
            root.release(cx);
        }
    }

    /// The root of this viewer's group, if it has gone quiet or keeps lying.
    pub(super) fn failing_root(&self, cx: &TreeContext) -> Option<PeerId> {
        let membership = self.memberships.seat()?;
        let root = membership.group.root();
        let lies = cx.links.trust.strikes(cx.now, root, Offence::CorruptGeneration);
        (cx.now >= membership.expires || lies >= 2).then_some(root)
    }

    fn distrust(&mut self, cx: &mut TreeContext, liar: PeerId, lies: u32) {
        cx.links.trust.record(cx.now, liar, Offence::CorruptGeneration, lies);
        self.counts.lies += 1;
        self.buffer.purge(liar);
    }

    /// Follows a generation that has become whole with its repair symbols.
    fn handle_whole(&mut self, cx: &mut TreeContext, number: u32) {
        self.progress = cx.now;
        self.answer_deferred(cx, number);
        let Some(slot) = self.buffer.slot(number) else { return };
        slot.whole_at = Some(cx.now);
        let count = slot.whole.as_ref().map_or(0, |whole| whole.count());
        let padding = self.source.as_ref().map_or(0, |source| source.padding(cx.now, count));
        for root in self.roots.values_mut() {
            let wanted = root.top_up(number, count).max(padding);
            for (header, symbol) in make(self.me, slot, number, Some(wanted)) {
                root.feed(cx, Lane::Stream, header, &symbol);
            }
        }
    }
}
