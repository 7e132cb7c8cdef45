//! The primal step in one group: which trees there are, and the share of the stream that each carries.

use tracing::trace;
use tributary_wire::live::ReceiverReport;
use tributary_wire::{Rate, Time};

use super::{GroupRoot, Tree};
use crate::live::group::{bit, watches};
use crate::live::law::{self, HelperCapacity, StreamDemand, Tier};
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// Budgets take this long to follow a newcomer or a burst, so a briefer shortage needs no origin.
const SHORT_SECONDS: f64 = 0.75;

/// A group with newcomers calls on the origin only when it is loaded this far.
const YOUNG_LOAD: f64 = 1.25;
/// The same for one that is mostly newcomers, which is also fed what it missed while it formed.
const FORMING_LOAD: f64 = 1.75;

/// With more viewers than this, repairs make up for what one of them fails to relay.
const SMALL_GROUP: usize = 3;

/// What a root brings to a plan.
#[derive(Debug, Clone, Copy)]
pub(in crate::live) struct RootOffer {
    /// What it can send besides one copy.
    pub(in crate::live) spare: Rate,
    /// The same with what it keeps back for backlogs and repairs.
    pub(in crate::live) with_reserve: Rate,
    pub(in crate::live) tier: Tier,
    /// The rate that it will send, if the stream follows the budgets.
    pub(in crate::live) expected: Option<Rate>,
}

/// What a source needs to know of its group in order to choose its rate.
#[derive(Debug, Default)]
pub(in crate::live) struct GroupCapacity {
    pub(in crate::live) receivers: usize,
    pub(in crate::live) pool: f64,
    pub(in crate::live) claims: Vec<StreamDemand>,
    pub(in crate::live) helpers: Vec<HelperCapacity>,
    /// The least budget of a relay that is in use.
    pub(in crate::live) slowest: Option<Rate>,
}

impl GroupRoot {
    /// Sets the trees' rates (x).
    pub(in crate::live) fn plan(&mut self, cx: &TreeContext, own: RootOffer) {
        let now = cx.now;
        self.meter.tick(now);
        self.members.retain(|_, state| state.is_within(now, self.tuning.viewer_silence));
        self.forget_nacks(cx);
        let mut offers = self.gather_trees(cx, own);
        if self.trees[0].leaves.len() < 2 {
            self.trees.truncate(1);
            (self.trees[0].share, self.capacity) = (1.0, self.rate().0 + own.spare.0);
            self.pace = None;
            return;
        }
        let rate = own.expected.unwrap_or(self.rate()).0;
        // A stream that follows the budgets fills them all.
        let easy_load = if own.expected.is_some() { 1.0 } else { self.tuning.easy_load };
        let unaided = offers.iter().filter(|it| it.0 != Tier::LastResort).map(|it| it.1);
        // Newcomers have yet to show what they can carry.
        let is_new = |since| now.seconds_since(since) < self.tuning.established_seconds;
        let newcomers = self.members.values().filter(|it| is_new(it.since)).count();
        let most_load = match newcomers {
            0 => easy_load,
            _ if 2 * newcomers > self.members.len() => FORMING_LOAD,
            _ => YOUNG_LOAD,
        };
        let is_short = own.expected.is_none() && rate > most_load * unaided.sum::<f64>();
        self.short_since = self.short_since.or(Some(now)).filter(|_| is_short);
        if self.short_since.is_some_and(|since| now.seconds_since(since) > SHORT_SECONDS) {
            if now >= self.needs_origin_until {
                trace!(group = self.group.id(), rate, "calling on the origin: the others are full");
            }
            self.needs_origin_until = now.plus_seconds(self.tuning.origin_seconds);
        }
        if self.is_near() {
            self.spend_reserve(own, &mut offers);
        }
        self.capacity = offers.iter().map(|offer| offer.1).sum();
        let is_paced = self.group.assignment.room.is_none() && self.capacity > 0.0;
        if self.capacity <= 0.0 {
            offers.iter_mut().for_each(|offer| offer.1 = 1.0);
        }
        let shares = law::split((rate + self.arrears().0) / easy_load, &offers);
        // A tier that is nearly full soon passes any more on to the next.
        let in_use = offers.iter().zip(&shares).filter(|(_, share)| **share > 0.0);
        self.pace = is_paced.then(|| Rate(in_use.map(|(offer, _)| offer.1).sum()));
        self.trees.iter_mut().zip(shares).for_each(|(tree, share)| tree.share = share);
        self.trees.retain(|tree| tree.share > 0.0);
        let (group, arrears) = (self.group.id(), self.arrears().0);
        trace!(group, rate, arrears, ?offers, "split by what each relay can spare");
    }

    /// The copies that it may have to send itself: one, or one each to a few untried viewers.
    pub(in crate::live) fn expected_copies(&self) -> usize {
        Some(self.seated()).filter(|&seated| seated <= SMALL_GROUP && self.is_near()).unwrap_or(1)
    }

    fn seated(&self) -> usize {
        self.group.members().filter(|member| watches(member.0)).count()
    }

    /// Whether further copies are this root's to spend. From another ISP each would cross into the
    /// group's, and in a room the other streams need the uplink.
    fn is_near(&self) -> bool {
        self.group.assignment.room.is_none() && !self.group.assignment.has_foreign_head
    }

    /// A reserve cannot send a backlog that the relays have no room for. What they cannot take of
    /// the uplink then goes to the depth-1 tree, or it would idle while the backlog grew.
    fn spend_reserve(&self, own: RootOffer, offers: &mut [(Tier, f64)]) {
        let relayed: f64 = offers[1..].iter().map(|offer| offer.1).sum();
        if relayed < (self.rate() + self.arrears()).0 {
            let idle = (self.rate() + own.with_reserve).0 - relayed;
            offers[0].1 = offers[0].1.max(idle / self.trees[0].leaves.len() as f64);
        }
    }

    /// Lists every tree that could be used, the depth-1 tree first. Returns what each could carry.
    fn gather_trees(&mut self, cx: &TreeContext, own: RootOffer) -> Vec<(Tier, f64)> {
        let viewers: Vec<_> = (self.group.viewers(cx.links))
            .filter_map(|(member, link)| Some((link, self.members.get(&member)?.report.deaf)))
            .collect();
        // Relays feed newcomers before this root has heard from them.
        let is_forming = cx.now.seconds_since(self.regrouped) < self.tuning.introduction_seconds;
        let fed = if is_forming { self.seated() } else { viewers.len() };
        let copies = |is_viewer: bool| fed.saturating_sub(is_viewer.into()).max(1) as f64;
        let [live, with_answers] = [Priority::Live, Priority::CatchUp]
            .map(|priority| cx.uploader.backlog_seconds(priority));
        let is_costly = self.group.assignment.has_foreign_head
            || with_answers - live > self.tuning.pressed_seconds;
        let own_tier = own.tier.max(if is_costly { Tier::Costly } else { Tier::Free });
        let leaves = viewers.iter().map(|viewer| viewer.0).collect();
        self.trees = vec![Tree { relay: None, leaves, share: 0.0 }];
        let mut offers =
            vec![(own_tier, own.spare.0 / viewers.len().saturating_sub(1).max(1) as f64)];
        let most_loss = self.most_loss();
        // In a small group each relay carries so much that one slow line would stall the others.
        let is_wary = fed <= SMALL_GROUP && self.is_near();
        let has_room = is_wary && !cx.uploader.has_found_its_limit();
        for (&member, state) in &mut self.members {
            let Some(link) = cx.links.link(state.peer) else { continue };
            if cx.uploader.is_slow(link) {
                state.slow_until = cx.now.plus_seconds(self.tuning.slow_seconds);
            }
            let is_doubted = cx.now < state.slow_until
                || is_wary && watches(member) && state.is_untried(cx.now, self.tuning);
            if !state.is_within(cx.now, self.tuning.relay_silence)
                || state.recent_loss >= most_loss
                || is_doubted && has_room
            {
                continue;
            }
            let unreachable =
                viewers.iter().filter(|viewer| viewer.0 != link && viewer.1 & bit(member) != 0);
            let leaves: Vec<_> = unreachable.map(|viewer| viewer.0).collect();
            // A relay that most cannot hear would cost the root more than it saves.
            if 2 * leaves.len() < viewers.len() {
                let tier = match member {
                    // Some links also fall behind when it is the root's own uplink that overflows.
                    _ if is_doubted => Tier::LastResort,
                    _ if self.group.is_origin(member) => Tier::LastResort,
                    _ if watches(member) => Tier::Free,
                    _ => Tier::Costly,
                };
                offers.push((tier, state.report.spare.0 / copies(watches(member))));
                self.trees.push(Tree { relay: Some((member, link)), leaves, share: 0.0 });
            }
        }
        offers
    }

    pub(in crate::live) fn group_capacity(&self, now: Time) -> GroupCapacity {
        let mut capacity = GroupCapacity::default();
        for (&member, state) in
            self.members.iter().filter(|(_, it)| it.is_within(now, self.tuning.relay_silence))
        {
            let ReceiverReport { pool, claim, weight, .. } = state.report;
            // The origin is no reason to send a better rendition than viewers can carry.
            if self.group.is_origin(member) {
                continue;
            } else if watches(member) {
                (capacity.receivers, capacity.pool) =
                    (capacity.receivers + 1, capacity.pool + pool.0);
                capacity
                    .claims
                    .push(StreamDemand { weight: weight.0.clamp(0.0, 1e3), most: claim.0 });
            } else {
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
}
