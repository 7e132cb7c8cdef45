//! One title's way through its trees: a pass from the first block that is wanted to the last.

use std::collections::BTreeMap;

use tributary_tuning::PushTuning;
use tributary_wire::peer::PeerMessage;
use tributary_wire::push::{SendOrder, SendProgress, Stripe};
use tributary_wire::{NodeKind, PeerId, Rate, Time, TitleId, TitleInfo, TokenBucket};

use super::hosts::{COORDINATOR, HostTable};
use super::plan::Plan;
use super::receivers::ReceiverSet;
use crate::push::packing::{MAX_DEPTH, Push};
use crate::push::priority;
use crate::push::relay::Relay;
use crate::trees::TreeContext;
use crate::{DatagramSink, SYMBOL_WIRE_BYTES};

/// With many hosts, each reports less often, so that the coordinator hears this many a second.
const REPORTS_PER_SECOND: f64 = 1000.0;

#[derive(Debug)]
pub(super) struct Transfer {
    tuning: &'static PushTuning,
    title: TitleId,
    pub(super) head: TitleInfo,
    is_playing: bool,
    pub(super) receiver_set: ReceiverSet,
    /// The next block and symbol to send, while a pass is under way.
    pub(super) front: Option<(u32, u16)>,
    pub(super) plan: Option<Plan>,
    /// A plan whose hosts are making their links, and since when.
    pub(super) coming: Option<(Plan, Time)>,
    relay: Relay,
    next_watermark: Time,
    rests_until: Time,
}

impl Transfer {
    pub(super) fn new(
        me: PeerId,
        head: TitleInfo,
        is_playing: bool,
        tuning: &'static PushTuning,
    ) -> Self {
        let (title, receiver_set, (front, plan, coming)) =
            (head.id(), ReceiverSet::new(tuning), Default::default());
        let relay = Relay::new((me, NodeKind::Origin), title, priority(is_playing));
        let (next_watermark, rests_until) = Default::default();
        Self {
            tuning,
            title,
            head,
            is_playing,
            receiver_set,
            front,
            plan,
            coming,
            relay,
            next_watermark,
            rests_until,
        }
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.plan.iter().chain(self.coming.as_ref().map(|coming| &coming.0))
    }

    fn period(&self) -> f64 {
        (self.receiver_set.len() as f64 / REPORTS_PER_SECOND)
            .min(1.0)
            .max(self.tuning.report_seconds)
    }

    /// Starts or ends a pass, moves to a plan that is ready, and says whom a plan should be for.
    pub(super) fn review(
        &mut self,
        cx: &mut TreeContext,
        host_table: &HostTable,
    ) -> Option<Push<u32>> {
        let (now, period) = (cx.now, self.period());
        let plans = [self.plan.as_ref(), self.coming.as_ref().map(|coming| &coming.0)];
        let is_named = |host| plans.iter().flatten().any(|plan| plan.hosts.contains(&host));
        self.receiver_set.tidy(now, period, is_named);
        if self.front.is_none() && now >= self.rests_until {
            self.front = self.receiver_set.start(now, self.is_playing).map(|block| (block, 0));
        }
        let party = self.receiver_set.party(now, self.front?.0, self.is_playing);
        if party.receivers.len() < 2 {
            self.end_pass(cx, host_table);
            return None;
        }
        self.switch_if_ready(now);
        if now >= self.next_watermark {
            self.relay.connect(cx);
            self.tell_watermark(cx, host_table);
        }
        Some(party)
    }

    /// Tells a new plan's hosts their places.
    pub(super) fn propose(&mut self, cx: &mut TreeContext, host_table: &HostTable, plan: Plan) {
        let routes = plan.routes(self.title, host_table);
        self.coming = Some((plan, cx.now));
        self.tell_watermark(cx, host_table);
        for (host, route) in routes {
            match host {
                COORDINATOR => self.relay.add_route(cx.now, route),
                _ => send(cx, host_table, host, route),
            }
        }
    }

    pub(super) fn switch_if_ready(&mut self, now: Time) {
        let is_ready = |(plan, since): &mut (Plan, Time)| {
            let mut reports = plan.hosts.iter().filter_map(|&host| self.receiver_set.get(host));
            now.seconds_since(*since) > self.tuning.linking_seconds
                || reports.all(|it| it.ready == Some(plan.flow))
        };
        if let Some((mut plan, _)) = self.coming.take_if(is_ready) {
            // When most of its receivers are new, the trees are the best way to what they have missed.
            let old =
                self.plan.iter().flat_map(|old| old.hosts.intersection(&plan.party.receivers));
            if 2 * old.count() <= plan.party.receivers.len() && !self.is_playing {
                let start = self.receiver_set.start(now, false).map(|block| (block, 0));
                self.front = self.front.into_iter().chain(start).min();
                self.next_watermark = now;
            }
            // Staggered, or every tree would send its first stripe at the same moment.
            let step = stripe_symbols(plan.rate(), self.tuning) / plan.trees.len() as f64;
            plan.trees
                .iter_mut()
                .zip(1..)
                .for_each(|(tree, n)| tree.credit = TokenBucket::new(now, step * f64::from(n)));
            self.plan = Some(plan);
        }
    }

    /// Gives each tree the stripes that it is owed. Returns when the next will be due.
    pub(super) fn send_stripes(
        &mut self,
        cx: &mut TreeContext,
        host_table: &HostTable,
        sink: &mut impl DatagramSink,
    ) -> Option<Time> {
        let now = cx.now;
        let is_held_up = self.relay.is_waiting_for_disk();
        let stripes = if is_held_up { Some(BTreeMap::new()) } else { self.stripe(now) };
        let is_over = stripes.is_none() || self.front.is_some_and(|it| it.0 >= self.head.blocks());
        for (source, stripes) in stripes.unwrap_or_default() {
            match source {
                COORDINATOR => self.relay.queue(now, &stripes),
                _ => send(cx, host_table, source, SendOrder { title: self.title, stripes }),
            }
        }
        self.relay.send_stripes(cx, self.head.blocks(), sink);
        if is_over && self.plan.is_some() {
            self.end_pass(cx, host_table);
        }
        let is_busy = self.plan.is_some() || self.relay.is_waiting_for_disk();
        is_busy.then(|| now.plus_seconds(self.tuning.stripe_seconds))
    }

    /// The stripes that are due, by source. `None` with no plan.
    fn stripe(&mut self, now: Time) -> Option<BTreeMap<u32, Vec<Stripe>>> {
        let (plan, (block, id)) = (self.plan.as_mut()?, self.front.as_mut()?);
        let (size, mut stripes) =
            (stripe_symbols(plan.rate(), self.tuning), BTreeMap::<_, Vec<_>>::new());
        for tree in &mut plan.trees {
            let symbols_in = |seconds| tree.rate.bytes_in(seconds) / SYMBOL_WIRE_BYTES as f64;
            tree.credit.refill(now, symbols_in(1.0), size + symbols_in(self.tuning.credit_seconds));
        }
        while let Some(tree) =
            plan.trees.iter_mut().max_by(|a, b| a.credit.tokens().total_cmp(&b.credit.tokens()))
            && tree.credit.tokens() >= size
        {
            if *id == 0 {
                let next = self.receiver_set.next_block(&plan.party, *block);
                *block = next.map_or(self.head.blocks(), |next| next.0);
                if !next.is_some_and(|(_, has_room)| has_room) {
                    break;
                }
            }
            let symbols = self.head.symbols(*block) as u16;
            let count = (symbols - *id).min(size as u16);
            let stripe =
                Stripe { flow: plan.flow, tree: tree.number, block: *block, first_id: *id, count };
            tree.roots.iter().for_each(|&root| stripes.entry(root).or_default().push(stripe));
            tree.credit.spend(count.into(), 0.0);
            (*block, *id) =
                if *id + count < symbols { (*block, *id + count) } else { (*block + 1, 0) };
        }
        Some(stripes)
    }

    fn end_pass(&mut self, cx: &mut TreeContext, host_table: &HostTable) {
        self.front = Some((self.head.blocks(), 0));
        self.tell_watermark(cx, host_table);
        if self.plan.is_some() {
            self.rests_until =
                cx.now.plus_seconds(self.lag(cx, host_table) + self.tuning.rest_seconds);
        }
        (self.front, self.plan, self.coming) = (None, None, None);
    }

    fn tell_watermark(&mut self, cx: &mut TreeContext, host_table: &HostTable) {
        let (Some((next, _)), period) = (self.front, self.period()) else { return };
        let [lag_ms, period_ms] = [self.lag(cx, host_table), period].map(|it| (it * 1e3) as u16);
        let named = self
            .receiver_set
            .reports()
            .filter(|it| self.plans().any(|plan| plan.hosts.contains(&it.0)));
        for (host, _) in named {
            send(cx, host_table, host, SendProgress { title: self.title, next, lag_ms, period_ms });
        }
        self.next_watermark = cx.now.plus_seconds(period);
    }

    fn lag(&self, cx: &TreeContext, host_table: &HostTable) -> f64 {
        let Some(plan) = &self.plan else { return self.tuning.lag_margin_seconds };
        let links = plan.hosts.iter().filter_map(|&host| host_table.link(host, cx.links));
        let round_trip =
            links.map(|link| cx.links.round_trip(link)).sum::<f64>() / plan.hosts.len() as f64;
        self.tuning.lag_margin_seconds + plan.lag + round_trip * MAX_DEPTH as f64 / 2.0
    }
}

fn stripe_symbols(rate: Rate, tuning: &PushTuning) -> f64 {
    (rate.bytes_in(tuning.stripe_seconds) / SYMBOL_WIRE_BYTES as f64)
        .round()
        .min(tuning.most_stripe_symbols)
        .max(tuning.least_stripe_symbols)
        .max(1.0)
}

fn send(cx: &mut TreeContext, host_table: &HostTable, host: u32, message: impl Into<PeerMessage>) {
    if let Some(link) = host_table.link(host, cx.links) {
        cx.out.send(link, message);
    }
}
