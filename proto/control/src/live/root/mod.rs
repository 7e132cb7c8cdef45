//! Feeding a group: when each symbol leaves, and which tree it takes.

mod backlog;
mod member;
mod plan;
mod repairs;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tracing::trace;
use tributary_tuning::LiveTuning;
use tributary_wire::live::{Heartbeat, ReceiverReport, Skip};
use tributary_wire::{PeerId, Rate, Time, TreeHeader};

use self::backlog::Backlog;
pub(super) use self::backlog::Lane;
use self::member::MemberState;
pub(super) use self::plan::{GroupCapacity, RootOffer};
use self::repairs::{Nacks, Striped, sent_in_order};
use super::audience::Audience;
use super::generations::GenerationBuffer;
use super::group::{Group, bit, tree, watches};
use super::meter::RateMeter;
use crate::sort::sort_by_number;
use crate::trees::TreeContext;
use crate::uplink::Priority;
use crate::{LinkId, SYMBOL_WIRE_BYTES, TreePacket};

const DESERTED_SECONDS: f64 = 30.0;
/// A new root holds the stream for up to this long while the group's viewers connect.
const TAKEOVER_SECONDS: f64 = 0.6;

#[derive(Debug)]
pub(super) struct GroupRoot {
    tuning: &'static LiveTuning,
    pub(super) group: Group,
    members: BTreeMap<u8, MemberState>,
    trees: Vec<Tree>,
    /// The bytes that the depth-1 tree is owed.
    direct_credit: f64,
    striped: VecDeque<Striped>,
    nacks: BTreeMap<u32, Nacks>,
    meter: RateMeter,
    /// The stream's rate that all trees together could carry.
    capacity: f64,
    /// What the trees in use can carry, if symbols wait for it. A room's streams keep to it unaided.
    pace: Option<Rate>,
    backlog: Backlog,
    /// The fraction of a repair symbol that the last generation did not get.
    repair_credit: f64,
    /// Since when the trees have fallen short without the origin.
    short_since: Option<Time>,
    needs_origin_until: Time,
    /// The viewers, as bits, who were in the group before this root, and until when it waits for them.
    inherited: (u32, Time),
    /// The generation under way when it began. Earlier ones go to the group only when asked for,
    /// since newcomers would otherwise start as late as this root's slowest repair.
    first: u32,
    pub(super) next_heartbeat: Time,
    /// When its seats last changed.
    regrouped: Time,
    /// When the group was given to another root. This one goes on until that can have taken over.
    relieved: Option<Time>,
    /// When any member last spoke.
    heard: Time,
}

#[derive(Debug)]
struct Tree {
    /// `None` for the depth-1 tree.
    relay: Option<(u8, LinkId)>,
    /// The viewers that the root must reach itself.
    leaves: Vec<LinkId>,
    share: f64,
}

impl GroupRoot {
    pub(super) fn new(now: Time, group: Group, first: u32, tuning: &'static LiveTuning) -> Self {
        let (members, trees, striped, nacks, meter, pace, backlog, short_since) =
            Default::default();
        let seated = group.members().filter(|it| watches(it.0)).map(|it| bit(it.0)).sum();
        let (direct_credit, capacity, repair_credit, needs_origin_until, next_heartbeat) =
            Default::default();
        Self {
            tuning,
            group,
            members,
            trees,
            direct_credit,
            striped,
            nacks,
            meter,
            capacity,
            pace,
            backlog,
            repair_credit,
            short_since,
            needs_origin_until,
            inherited: (seated, now.plus_seconds(TAKEOVER_SECONDS)),
            first,
            next_heartbeat,
            regrouped: now,
            relieved: None,
            heard: now,
        }
    }

    pub(super) fn regrouped(mut self, now: Time, group: Group) -> Self {
        self.members.retain(|&member, state| group.member_index(state.peer) == Some(member));
        Self { group, next_heartbeat: now, regrouped: now, relieved: None, heard: now, ..self }
    }

    pub(super) fn relieved(self, now: Time) -> Self {
        Self { relieved: self.relieved.or(Some(now)), ..self }
    }

    /// Whether it only sends what it has left, down the trees as they last were.
    pub(super) fn is_relieved(&self) -> bool {
        self.relieved.is_some()
    }

    /// Whether it has handed over, or everyone has gone without the tracker's saying so, as when that
    /// has restarted.
    pub(super) fn is_done(&self, now: Time) -> bool {
        let is_over = |since| match self.backlog.oldest() {
            Some(_) => now.seconds_since(since) > self.tuning.most_backlog_seconds,
            None => now.seconds_since(since) > TAKEOVER_SECONDS,
        };
        self.relieved.is_some_and(is_over) || now.seconds_since(self.heard) > DESERTED_SECONDS
    }

    /// One copy of what the group is sent.
    pub(super) fn rate(&self) -> Rate {
        self.meter.rate()
    }

    /// The depth-1 trees, and the depth-2 trees, that are in use.
    pub(super) fn shares(&self) -> impl Iterator<Item = (Option<PeerId>, f64)> {
        self.trees.iter().map(|tree| {
            (tree.relay.and_then(|(member, _)| Some(self.members.get(&member)?.peer)), tree.share)
        })
    }

    /// The group's viewers, and all whom they feed.
    pub(super) fn audience(&self) -> impl Iterator<Item = Audience> {
        let seated = self.members.iter().filter(|(member, _)| watches(**member));
        seated.map(|(&member, state)| {
            let own = u32::from(!self.group.is_origin(member));
            state.audience.unwrap_or(Audience { viewers: own, ..Audience::default() })
        })
    }

    pub(super) fn handle_audience(&mut self, peer: PeerId, audience: Audience) {
        let state = self.members.values_mut().find(|state| state.peer == peer);
        state.into_iter().for_each(|state| state.audience = Some(audience));
    }

    /// Returns whether the member is new, or has changed what it hears.
    pub(super) fn handle_report(
        &mut self,
        now: Time,
        peer: PeerId,
        mut report: ReceiverReport,
    ) -> bool {
        let Some(member) = self.group.member_index(peer) else { return false };
        for rate in [&mut report.spare, &mut report.pool, &mut report.claim] {
            *rate = Rate(rate.0.clamp(0.0, 1e11));
        }
        let is_news =
            self.members.get(&member).is_none_or(|state| state.report.deaf != report.deaf);
        // A newcomer overloads a room for a moment, and repair symbols would only prolong that.
        let is_unsettled = self.group.assignment.room.is_some()
            && now.seconds_since(self.regrouped) < self.tuning.established_seconds;
        let state = self.members.entry(member).or_insert(MemberState::new(now, peer, report));
        if let Some((generation, came)) =
            report.tally.filter(|_| report.tally != state.report.tally && !is_unsettled)
            && let Some(sent) = sent_in_order(&self.striped, generation)
        {
            state.note_tally(came, sent, self.tuning);
        }
        (state.report, state.heard, self.heard) = (report, now, now);
        is_news
    }

    /// Tells each member how the broadcast stands, and keeps the links to them.
    pub(super) fn heartbeat(
        &mut self,
        cx: &mut TreeContext,
        buffer: &GenerationBuffer,
        rate: Rate,
        period: f64,
    ) {
        let now = cx.now;
        // A newcomer starts from this. What is held until the group has linked up is no delay that it
        // should take on, though a key frame in it saves a request.
        let under_way = match self.inherited.0 {
            0 => self.backlog.oldest().map(|(generation, _)| generation),
            _ => buffer.key.filter(|&key| key >= self.first),
        };
        let heartbeat = Heartbeat {
            group: self.group.id(),
            next: under_way.map_or(buffer.next, |generation| generation + 1),
            key: buffer.key,
            rate,
            seasoned: self.established(now),
            needs_origin: now < self.needs_origin_until,
            period_ms: (period * 1e3) as u16,
        };
        for (member, contact) in self.group.members() {
            if (heartbeat.needs_origin || !self.group.is_standby(member))
                && let Some(link) = cx.pin(contact, !watches(member))
            {
                cx.out.send(link, heartbeat);
            }
        }
        self.next_heartbeat = now.plus_seconds(period);
    }

    /// The viewers, as bits, whom others should ask for repairs: those who have been there a while,
    /// or failing that any whose line has shown that it carries the stream.
    fn established(&self, now: Time) -> u32 {
        let most_loss = self.most_loss();
        let able = |suits: &dyn Fn(&MemberState) -> bool| -> u32 {
            let able = self.members.iter().filter(|&(&member, state)| {
                suits(state)
                    && now >= state.slow_until
                    && state.recent_loss < most_loss
                    && state.report.spare > self.rate() * 0.5
                    && state.is_within(now, self.tuning.relay_silence)
                    && watches(member)
                    && !self.group.is_origin(member)
            });
            able.map(|it| bit(*it.0)).sum()
        };
        match able(&|state| now.seconds_since(state.since) > self.tuning.established_seconds) {
            0 => able(&|state| !state.is_untried(now, self.tuning)),
            old => old,
        }
    }

    /// Takes a symbol for the whole group, and sends it at once unless the trees are behind.
    pub(super) fn feed(
        &mut self,
        cx: &mut TreeContext,
        lane: Lane,
        header: TreeHeader,
        symbol: &Bytes,
    ) {
        let has_handed_over =
            self.relieved.is_some_and(|since| cx.now.seconds_since(since) > TAKEOVER_SECONDS);
        if has_handed_over || lane == Lane::Stream && header.block < self.first {
            return;
        }
        // Answers come in bursts, which say nothing of the stream's rate.
        if lane == Lane::Stream {
            self.meter.add(TreePacket::wire_bytes_of(symbol));
        }
        self.count(header);
        self.backlog.push(cx.now, lane, TreePacket { header, symbol: symbol.clone() });
        self.release(cx);
    }

    /// What it takes to send the backlog within a second.
    pub(super) fn arrears(&self) -> Rate {
        Rate::of(self.backlog.bytes(Lane::Stream) + self.backlog.bytes(Lane::Repair), 1.0)
    }

    /// When the oldest symbol of its backlog came.
    pub(super) fn waiting_since(&self) -> Option<Time> {
        self.backlog.oldest().map(|(_, since)| since)
    }

    /// Sends what the trees have room for.
    pub(super) fn release(&mut self, cx: &mut TreeContext) {
        let burst = self.rate().bytes_in(self.tuning.burst_seconds).max(SYMBOL_WIRE_BYTES as f64);
        let pace = self.pace.map(|rate| (rate, burst));
        let is_room = self.group.assignment.room.is_some();
        let reached = self.members.keys().map(|&member| bit(member)).sum::<u32>();
        let is_awaiting = self.inherited.0 & !reached != 0 || self.trees.is_empty();
        if !is_room && is_awaiting && cx.now < self.inherited.1 {
            return;
        }
        if std::mem::take(&mut self.inherited.0) != 0 {
            // The former root may have sent much of what was held meanwhile.
            let viewers = self.members.iter().filter(|(member, _)| watches(**member));
            let passed = viewers.filter_map(|(_, state)| Some(state.report.tally?.0)).min();
            self.backlog.drop_before(passed.map_or(0, |passed| passed.saturating_add(2)));
        }
        while (is_room
            || cx.uploader.backlog_seconds(Priority::Live) < self.tuning.most_queued_seconds)
            && let Some(TreePacket { header, symbol }) = self.backlog.pop(cx.now, pace)
        {
            self.stripe(cx, header, &symbol);
        }
    }

    /// Goes on from the generation `key` if the backlog has grown too old.
    pub(super) fn shed(&mut self, cx: &mut TreeContext, key: Option<u32>) {
        if let Some(((from, since), to)) = self.backlog.oldest().zip(key)
            && from < to
            && cx.now.seconds_since(since) > self.tuning.most_backlog_seconds
        {
            trace!(group = self.group.id(), from, to, "dropped: the trees cannot carry it all");
            self.backlog.drop_before(to);
            self.tell_of_skip(cx, from, to);
        }
    }

    pub(super) fn tell_of_skip(&self, cx: &mut TreeContext, from: u32, to: u32) {
        for (_, link) in self.group.viewers(cx.links) {
            cx.out.send(link, Skip { group: self.group.id(), from, to });
        }
    }

    /// A viewer that has lately lost this much has a full downlink.
    fn most_loss(&self) -> f64 {
        self.loss_at(0.25, |state| state.recent_loss) + self.tuning.outlier_loss
    }

    /// A quantile of the viewers' loss.
    fn loss_at(&self, quantile: f64, loss: impl Fn(&MemberState) -> f64) -> f64 {
        let viewers = self.members.iter().filter(|(member, _)| watches(**member));
        let mut losses: Vec<_> = viewers.map(|(_, state)| loss(state)).collect();
        sort_by_number(&mut losses, |loss| *loss);
        losses
            .get((losses.len().saturating_sub(1) as f64 * quantile) as usize)
            .copied()
            .unwrap_or(0.0)
    }

    /// Sends a symbol down the tree that is furthest behind its share.
    fn stripe(&mut self, cx: &mut TreeContext, header: TreeHeader, symbol: &Bytes) {
        let header = TreeHeader { flow: self.group.id(), tree: tree::LEAF, ..header };
        let bytes = TreePacket::wire_bytes_of(symbol) as f64;
        let mut best: Option<(f64, usize)> = None;
        for place in 0..self.trees.len() {
            let owed = self.credit(place, self.trees[place].share * bytes);
            best = best.filter(|best| best.0 >= owed).or(Some((owed, place)));
        }
        let Some((_, place)) = best else { return };
        self.credit(place, -bytes);
        let Tree { relay, leaves, .. } = &self.trees[place];
        if let Some((_, link)) = relay {
            cx.send(Priority::Live, *link, TreeHeader { tree: tree::RELAY, ..header }, symbol);
        }
        leaves.iter().for_each(|&link| cx.send(Priority::Live, link, header, symbol));
    }

    /// Adds to what a tree is owed, and returns that.
    fn credit(&mut self, place: usize, bytes: f64) -> f64 {
        let state = self.trees[place].relay.and_then(|(member, _)| self.members.get_mut(&member));
        let credit = state.map_or(&mut self.direct_credit, |state| &mut state.credit);
        // Trees come and go, and an old debt must not turn into a burst.
        *credit = (*credit + bytes).clamp(-2400.0, 2400.0);
        *credit
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;
    use tributary_wire::NodeKind;
    use tributary_wire::live::GroupAssignment;
    use tributary_wire::tracker::Contact;

    use super::*;
    use crate::links::table::LinkTable;
    use crate::live::source::header;
    use crate::uplink::{Uplink, Uploader};

    #[test]
    fn a_new_root_passes_on_earlier_generations_only_when_they_are_asked_for() {
        let (tuning, now) = (&Tuning::DEFAULT, Time::ZERO);
        let [source, head, viewer] = [1, 2, 3].map(|n| Contact {
            peer: PeerId([n; 32]),
            kind: NodeKind::Viewer,
            addresses: Vec::new(),
        });
        let assignment = GroupAssignment {
            group: 1,
            name: "news".into(),
            run: 1,
            source: source.peer,
            room: None,
            head,
            has_foreign_head: false,
            seats: vec![(0, viewer)],
        };
        let mut root = GroupRoot::new(now, Group::new(assignment).unwrap(), 40, &tuning.live);
        let cx = &mut TreeContext {
            tuning,
            now,
            links: &mut LinkTable::new(&tuning.links),
            uploader: &mut Uploader::new(now, Uplink::Unlimited, tuning),
            out: &mut Default::default(),
        };
        for (lane, generation) in [(Lane::Repair, 38), (Lane::Stream, 39), (Lane::Stream, 40)] {
            root.feed(cx, lane, header(generation, 0, 0), &Bytes::from_static(b"symbol"));
        }
        assert_eq!([38, 39, 40].map(|generation| root.unsent(generation)), [1, 0, 1]);
    }
}
