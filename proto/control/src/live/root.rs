//! Feeding a group: which tree each symbol takes, and how many repair symbols follow.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tracing::trace;
use tributary_tuning::LiveTuning;
use tributary_wire::live::{Heartbeat, Nack, ReceiverReport};
use tributary_wire::{PeerId, Rate, Time, TreeHeader};

use super::generations::GenerationBuffer;
use super::group::{Group, bit, tree, watches};
use super::law::{self, HelperCapacity, StreamDemand, Tier};
use super::meter::RateMeter;
use crate::trees::TreeContext;
use crate::uplink::Priority;
use crate::{LinkId, TreePacket};

const DESERTED_SECONDS: f64 = 30.0;
/// Generations whose symbols are still counted.
const COUNTED: usize = 32;

#[derive(Debug)]
pub(super) struct GroupRoot {
    tuning: &'static LiveTuning,
    pub(super) group: Group,
    members: BTreeMap<u8, MemberState>,
    trees: Vec<Tree>,
    /// The bytes that the depth-1 tree is owed.
    direct_credit: f64,
    /// The symbols sent of each recent generation.
    striped: VecDeque<(u32, u16)>,
    nacks: BTreeMap<u32, Nacks>,
    meter: RateMeter,
    /// The stream's rate that all trees together could carry.
    capacity: f64,
    /// The fraction of a repair symbol that the last generation did not get.
    repair_credit: f64,
    needs_origin_until: Time,
    pub(super) next_heartbeat: Time,
    /// When any member last spoke.
    heard: Time,
}

#[derive(Debug)]
struct MemberState {
    peer: PeerId,
    report: ReceiverReport,
    since: Time,
    heard: Time,
    loss: f64,
    /// The symbols that it has counted since the last was lost.
    clean: u16,
    /// The bytes that its tree is owed.
    credit: f64,
}

#[derive(Debug)]
struct Tree {
    /// `None` for the depth-1 tree.
    relay: Option<(u8, LinkId)>,
    /// The viewers that the root must reach itself.
    leaves: Vec<LinkId>,
    share: f64,
}

/// The recent requests for one generation.
#[derive(Debug)]
struct Nacks {
    since: Time,
    first: LinkId,
    sent_to_all: u16,
}

/// What a source needs to know of its group in order to choose its rate.
#[derive(Debug, Default)]
pub(super) struct GroupCapacity {
    pub(super) receivers: usize,
    pub(super) pool: f64,
    pub(super) claims: Vec<StreamDemand>,
    pub(super) helpers: Vec<HelperCapacity>,
    /// The least budget of a relay that is in use.
    pub(super) slowest: Option<Rate>,
}

impl MemberState {
    fn is_within(&self, now: Time, periods: f64) -> bool {
        now.seconds_since(self.heard)
            < periods * f64::from(self.report.period_ms.clamp(100, 500)) / 1e3
    }
}

impl GroupRoot {
    pub(super) fn new(now: Time, group: Group, tuning: &'static LiveTuning) -> Self {
        let (members, trees, striped, nacks, meter) = Default::default();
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
            repair_credit,
            needs_origin_until,
            next_heartbeat,
            heard: now,
        }
    }

    pub(super) fn regrouped(mut self, now: Time, group: Group) -> Self {
        self.members.retain(|&member, state| group.member_index(state.peer) == Some(member));
        Self { group, next_heartbeat: now, heard: now, ..self }
    }

    /// Whether everyone has gone without the tracker's saying so, as when it has restarted.
    pub(super) fn is_deserted(&self, now: Time) -> bool {
        now.seconds_since(self.heard) > DESERTED_SECONDS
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
        let fresh =
            MemberState { peer, report, since: now, heard: now, loss: 0.0, clean: 0, credit: 0.0 };
        let state = self.members.entry(member).or_insert(fresh);
        if let Some((generation, came)) =
            report.tally.filter(|_| report.tally != state.report.tally)
            && let Some(&(_, sent)) = self.striped.iter().find(|striped| striped.0 == generation)
        {
            let lost = (1.0 - f64::from(came) / f64::from(sent)).clamp(0.0, 0.5);
            // Far more than before is an outage or an overload, which repair symbols do not cure.
            let lost = lost.min(2.0 * state.loss + self.tuning.most_leap);
            let gain = self.tuning.loss_gain * f64::from(report.period_ms.clamp(100, 500)) / 100.0;
            state.clean = if lost > 0.0 { 0 } else { state.clean.saturating_add(sent) };
            // Steady loss at the old rate would hardly have spared so many in a row.
            let is_over = f64::from(state.clean) * state.loss > self.tuning.surprise;
            state.loss += if is_over { 0.5 } else { gain } * (lost - state.loss);
        }
        (state.report, state.heard, self.heard) = (report, now, now);
        is_news
    }

    /// Sets the trees' rates (x), given the root's own `spare` and the rate that it expects to send.
    pub(super) fn plan(&mut self, cx: &TreeContext, spare: Rate, expected: Option<Rate>) {
        let now = cx.now;
        self.meter.tick(now);
        self.members.retain(|_, state| state.is_within(now, self.tuning.viewer_silence));
        self.nacks
            .retain(|_, nacks| now.seconds_since(nacks.since) < self.tuning.shared_nack_seconds);
        let viewers: Vec<_> = (self.group.viewers(cx.links))
            .filter_map(|(member, link)| Some((link, self.members.get(&member)?.report.deaf)))
            .collect();
        let copies = |is_viewer: bool| (viewers.len() - usize::from(is_viewer)).max(1) as f64;
        let [live, with_answers] = [Priority::Live, Priority::CatchUp]
            .map(|priority| cx.uploader.backlog_seconds(priority));
        let is_costly = self.group.assignment.has_foreign_head
            || with_answers - live > self.tuning.pressed_seconds;
        let own_tier = if is_costly { Tier::Costly } else { Tier::Free };
        let leaves = viewers.iter().map(|viewer| viewer.0).collect();
        self.trees = vec![Tree { relay: None, leaves, share: 0.0 }];
        if viewers.len() < 2 {
            (self.trees[0].share, self.capacity) = (1.0, self.rate().0 + spare.0);
            return;
        }
        let mut offers = vec![(own_tier, spare.0 / copies(true))];
        for (&member, state) in
            self.members.iter().filter(|(_, it)| it.is_within(now, self.tuning.relay_silence))
        {
            let Some(link) = cx.links.link(state.peer) else { continue };
            let unreachable =
                viewers.iter().filter(|viewer| viewer.0 != link && viewer.1 & bit(member) != 0);
            let leaves: Vec<_> = unreachable.map(|viewer| viewer.0).collect();
            // A relay that most cannot hear would cost the root more than it saves.
            if 2 * leaves.len() < viewers.len() {
                let tier = match member {
                    _ if watches(member) => Tier::Free,
                    _ if self.group.is_origin(member) => Tier::LastResort,
                    _ => Tier::Costly,
                };
                offers.push((tier, state.report.spare.0 / copies(watches(member))));
                self.trees.push(Tree { relay: Some((member, link)), leaves, share: 0.0 });
            }
        }
        let rate = expected.unwrap_or(self.rate()).0;
        let unaided = offers.iter().filter(|offer| offer.0 != Tier::LastResort);
        if rate * f64::from(expected.is_none())
            > self.tuning.origin_load * unaided.map(|offer| offer.1).sum::<f64>()
        {
            if now >= self.needs_origin_until {
                trace!(
                    group = self.group.id(),
                    rate, "calling on the origin: the members are nearly full"
                );
            }
            self.needs_origin_until = now.plus_seconds(self.tuning.origin_seconds);
        }
        self.capacity = offers.iter().map(|offer| offer.1).sum();
        if self.capacity <= 0.0 {
            offers.iter_mut().for_each(|offer| offer.1 = 1.0);
        }
        let shares = law::split(rate, &offers);
        self.trees.iter_mut().zip(shares).for_each(|(tree, share)| tree.share = share);
        self.trees.retain(|tree| tree.share > 0.0);
        trace!(group = self.group.id(), rate, ?offers, "split by what each relay can spare");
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
        let is_established = |state: &MemberState| {
            now.seconds_since(state.since) > self.tuning.established_seconds
                && state.report.spare > self.rate() * 0.5
                && state.is_within(now, self.tuning.relay_silence)
        };
        let established = self
            .members
            .iter()
            .filter(|&(&member, state)| watches(member) && is_established(state));
        let heartbeat = Heartbeat {
            group: self.group.id(),
            next: buffer.next,
            key: buffer.key,
            rate,
            seasoned: established.map(|(&member, _)| bit(member)).sum(),
            needs_origin: now < self.needs_origin_until,
            period_ms: (period * 1e3) as u16,
        };
        for (member, contact) in self.group.members() {
            if (heartbeat.needs_origin || !self.group.is_origin(member))
                && let Some(link) = cx.pin(contact, !watches(member))
            {
                cx.out.send(link, heartbeat);
            }
        }
        self.next_heartbeat = now.plus_seconds(period);
    }

    /// Sends a symbol down the tree that is furthest behind its share.
    pub(super) fn stripe(
        &mut self,
        cx: &mut TreeContext,
        priority: Priority,
        header: TreeHeader,
        symbol: &Bytes,
    ) {
        let header = TreeHeader { flow: self.group.id(), tree: tree::LEAF, ..header };
        let bytes = TreePacket { header, symbol: symbol.clone() }.wire_bytes();
        self.meter.add(bytes);
        match self.striped.iter_mut().rfind(|striped| striped.0 == header.block) {
            Some(striped) => striped.1 = striped.1.saturating_add(1),
            None if priority == Priority::Live => self.striped.push_back((header.block, 1)),
            None => {}
        }
        self.striped.drain(..self.striped.len().saturating_sub(COUNTED));
        let mut best: Option<(f64, usize)> = None;
        for place in 0..self.trees.len() {
            let owed = self.credit(place, self.trees[place].share * bytes as f64);
            best = best.filter(|best| best.0 >= owed).or(Some((owed, place)));
        }
        let Some((_, place)) = best else { return };
        self.credit(place, -(bytes as f64));
        let Tree { relay, leaves, .. } = &self.trees[place];
        if let Some((_, link)) = relay {
            cx.send(priority, *link, TreeHeader { tree: tree::RELAY, ..header }, symbol);
        }
        leaves.iter().for_each(|&link| cx.send(priority, link, header, symbol));
    }

    /// The symbols that a generation of `count`, which has just become whole, should still get.
    /// They make up for what did not come from upstream, and for the loss that viewers measure.
    pub(super) fn top_up(&mut self, generation: u32, count: u8) -> u16 {
        let Some(&(_, sent)) = self.striped.iter().rfind(|striped| striped.0 == generation) else {
            return 0;
        };
        let mut losses: Vec<_> =
            self.members.iter().filter(|s| watches(*s.0)).map(|s| s.1.loss).collect();
        losses.sort_by(f64::total_cmp);
        let loss = losses.get(losses.len() * 3 / 4).copied().unwrap_or(0.0);
        // Loss that comes of overload would only grow with more symbols.
        let room =
            (self.capacity / self.rate().0.max(1.0) - 0.8).clamp(0.0, 1.0) * f64::from(count);
        self.repair_credit += law::repairs(count.into(), loss).min(room);
        let repairs = self.repair_credit.floor();
        self.repair_credit -= repairs;
        (u16::from(count) + repairs as u16).saturating_sub(sent)
    }

    /// How many of the `needed` symbols for a request should go to the whole group, or `None` if
    /// the asker seems to be alone in lacking them.
    pub(super) fn share_out(
        &mut self,
        now: Time,
        link: LinkId,
        nack: &Nack,
        needed: u16,
    ) -> Option<u16> {
        let fresh = Nacks { since: now, first: link, sent_to_all: 0 };
        let nacks = self.nacks.entry(nack.generation).or_insert(fresh);
        if nacks.first == link || self.trees.iter().all(|tree| tree.relay.is_none()) {
            return None;
        }
        let more = needed.saturating_sub(nacks.sent_to_all);
        nacks.sent_to_all += more;
        Some(more)
    }

    pub(super) fn group_capacity(&self, now: Time) -> GroupCapacity {
        let mut capacity = GroupCapacity::default();
        for (&member, state) in
            self.members.iter().filter(|(_, it)| it.is_within(now, self.tuning.relay_silence))
        {
            let ReceiverReport { pool, claim, weight, .. } = state.report;
            if watches(member) {
                (capacity.receivers, capacity.pool) =
                    (capacity.receivers + 1, capacity.pool + pool.0);
                capacity
                    .claims
                    .push(StreamDemand { weight: weight.0.clamp(0.0, 1e3), most: claim.0 });
            } else if !self.group.is_origin(member) {
                capacity.helpers.push(HelperCapacity { budget: pool.0, worth: claim.0 });
            }
            if self
                .trees
                .iter()
                .any(|tree| tree.share > 0.02 && tree.relay.is_some_and(|r| r.0 == member))
            {
                capacity.slowest = Some(capacity.slowest.map_or(pool, |slowest| slowest.min(pool)));
            }
        }
        capacity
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
