//! Coordinating pushes and premieres: hearing the hosts, having trees planned, and feeding them.

mod capacities;
mod hosts;
mod plan;
mod plan_group;
mod preloads;
mod receivers;
mod transfer;
mod withholding;

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use serde::Serialize;
use tributary_tuning::Tuning;
use tributary_wire::pricing::IspId;
use tributary_wire::push::{Preload, Progress};
use tributary_wire::tracker::FromTracker;
use tributary_wire::{PeerId, Rate, Time, TitleId, TitleInfo};

use self::capacities::{Capacities, Edge};
use self::hosts::{COORDINATOR, HostTable};
use self::plan_group::{NetworkSnapshot, PlanGroup};
pub use self::plan_group::{PlanJob, PlanResult};
use self::preloads::Preloads;
pub use self::preloads::{HelperProgress, PreloadStatus};
use self::transfer::Transfer;
use crate::DatagramSink;
use crate::action::Outbox;
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// Titles that are pushed at once, and premieres. Further ones are fetched without trees.
const MAX_PUSHES: usize = 64;
const MAX_PREMIERES: usize = 1024;

/// A push or a premiere that is under way.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PushStatus {
    /// The title's id.
    pub title: String,
    /// Whether its hosts play it, and do not download it.
    pub is_premiere: bool,
    /// The hosts that feed its trees.
    pub sources: usize,
    /// The hosts that they reach.
    pub receivers: usize,
    /// Its trees.
    pub trees: usize,
    /// What each receiver is sent, in bits per second on the wire.
    pub rate: Rate,
    /// The block that is being sent.
    pub block: u32,
    /// The title's blocks.
    pub blocks: u32,
}

#[derive(Debug)]
pub(crate) struct Coordinator {
    me: PeerId,
    rng: Rng,
    host_table: HostTable,
    capacities: Capacities,
    /// The pushes' group, and each premiere's under its title.
    groups: BTreeMap<Option<TitleId>, PlanGroup>,
    preloads: Preloads,
    searches: VecDeque<PlanJob>,
    next_review: Time,
    next_step: Time,
    next_stripe: Option<Time>,
}

impl Coordinator {
    /// Its choices follow from its key, so that a simulation repeats.
    pub(crate) fn new(me: PeerId, tuning: &'static Tuning) -> Self {
        let capacities = Capacities::new(tuning);
        let (groups, preloads, searches, next_review, next_step, next_stripe) = Default::default();
        let (rng, host_table) =
            (Rng::with_seed(u64::from_le_bytes(me.0.as_chunks().0[0])), HostTable::new(me));
        Self {
            me,
            rng,
            host_table,
            capacities,
            groups,
            preloads,
            searches,
            next_review,
            next_step,
            next_stripe,
        }
    }

    pub(crate) fn handle_tracker(&mut self, now: Time, message: FromTracker) {
        match message {
            FromTracker::Recruit(member) => self.host_table.add_member(now, member.contact),
            FromTracker::Trunks(link_capacities) => self.capacities.declare(link_capacities),
            FromTracker::Stocking(preloading) => self.preloads.handle_preloading(now, preloading),
            _ => {}
        }
    }

    pub(crate) fn tidy(&mut self, now: Time) {
        self.host_table.tidy(now);
    }

    /// Takes a report about the title with this head.
    pub(crate) fn handle_progress(
        &mut self,
        cx: &mut TreeContext,
        from: PeerId,
        head: TitleInfo,
        mut progress: Progress,
    ) {
        let now = cx.now;
        receivers::make_sound(&mut progress, head.blocks());
        self.preloads.handle_progress(now, from, &progress);
        let Some(host) = self.host_table.number(from) else { return };
        let (title, is_playing) = (progress.title, progress.is_playing && head.rate().is_some());
        let (is_broken, key) = (
            self.host_table.update(now, host, &progress, &mut cx.links.trust),
            is_playing.then_some(title),
        );
        if self.groups.len() > MAX_PREMIERES && is_playing && !self.groups.contains_key(&key) {
            return;
        }
        let group = self.groups.entry(key).or_default();
        group.is_broken |= is_broken;
        if group.transfers.len() < MAX_PUSHES || group.transfers.contains_key(&title) {
            let transfer = group
                .transfers
                .entry(title)
                .or_insert_with(|| Transfer::new(self.me, head, is_playing, &cx.tuning.push));
            let was_ready = transfer.receiver_set.get(host).map(|before| before.ready);
            if was_ready != Some(progress.ready) {
                self.next_review =
                    self.next_review.min(now.plus_seconds(cx.tuning.push.review_seconds / 6.0));
            }
            transfer.receiver_set.update(now, host, progress);
        }
    }

    pub(crate) fn handle_left(&mut self, peer: PeerId) {
        if let Some(host) = self.host_table.number(peer) {
            self.transfers().for_each(|transfer| transfer.receiver_set.remove(host));
        }
    }

    pub(crate) fn remove_title(&mut self, title: TitleId) {
        self.groups.values_mut().for_each(|group| drop(group.transfers.remove(&title)));
    }

    pub(crate) fn handle_plan_result(&mut self, cx: &mut TreeContext, planned: PlanResult) {
        if let Some(group) = self.groups.get_mut(&planned.premiere) {
            group.handle_plan_result(cx, &self.host_table, planned, &mut self.rng);
        }
    }

    /// Asks the tracker to have the helpers fetch a title.
    pub(crate) fn preload(&mut self, head: TitleInfo, out: &mut Outbox) {
        self.preloads.begin(&head);
        out.tell(Preload { head });
    }

    pub(crate) fn preload_status(&self, now: Time, title: TitleId) -> Option<PreloadStatus> {
        self.preloads.status(now, title)
    }

    /// `uplink` is what this origin may send, if that is limited.
    pub(crate) fn poll(
        &mut self,
        cx: &mut TreeContext,
        (isp, uplink): (Option<IspId>, Option<Rate>),
        sink: &mut impl DatagramSink,
    ) {
        let now = cx.now;
        if now >= self.next_review && !self.groups.is_empty() {
            self.host_table.update_coordinator(
                isp,
                uplink,
                cx.uploader.backlog_bytes(Priority::Push),
            );
            self.review(cx);
            if now >= self.next_step {
                self.next_step = now.plus_seconds(cx.tuning.push.step_seconds);
                self.step(cx);
            }
        }
        if self.next_stripe.is_some_and(|at| now >= at) {
            let transfers = self.groups.values_mut().flat_map(|group| group.transfers.values_mut());
            self.next_stripe = transfers
                .filter_map(|transfer| transfer.send_stripes(cx, &self.host_table, sink))
                .min();
        }
    }

    pub(crate) fn poll_plan_job(&mut self) -> Option<PlanJob> {
        self.searches.pop_front()
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (!self.groups.is_empty())
            .then(|| self.next_stripe.map_or(self.next_review, |at| at.min(self.next_review)))
    }

    pub(crate) fn status(&self) -> Vec<PushStatus> {
        let transfers = self
            .groups
            .iter()
            .flat_map(|(key, group)| group.transfers.iter().map(move |it| (key, it)));
        let status = |(premiere, (title, transfer)): (&Option<TitleId>, (&TitleId, &Transfer))| {
            let plan = transfer.plan.as_ref()?;
            let sources = plan.hosts.intersection(&plan.party.sources).count();
            Some(PushStatus {
                title: title.to_string(),
                is_premiere: premiere.is_some(),
                sources,
                receivers: plan.hosts.len() - sources,
                trees: plan.trees.len(),
                rate: plan.rate(),
                block: transfer.front?.0,
                blocks: transfer.head.blocks(),
            })
        };
        transfers.filter_map(status).collect()
    }

    fn transfers(&mut self) -> impl Iterator<Item = &mut Transfer> {
        self.groups.values_mut().flat_map(|group| group.transfers.values_mut())
    }

    fn review(&mut self, cx: &mut TreeContext) {
        let (host_table, capacities) = (&self.host_table, &self.capacities);
        for (&premiere, group) in &mut self.groups {
            self.searches.extend(group.review(
                cx,
                NetworkSnapshot { host_table, capacities, premiere },
                &mut self.rng,
            ));
        }
        self.groups.retain(|_, group| !group.transfers.is_empty());
        self.clear_the_way(cx);
        let (is_on, is_running) =
            self.transfers().fold((false, false), |(on, running), transfer| {
                (on || transfer.front.is_some(), running || transfer.plan.is_some())
            });
        self.next_review = cx.now.plus_seconds(if is_on {
            cx.tuning.push.review_seconds
        } else {
            cx.tuning.push.step_seconds
        });
        self.next_stripe = self.next_stripe.or(is_running.then_some(cx.now));
        if !is_on {
            self.capacities.rest();
        }
    }

    /// Hosts that are about to join each fetch the first blocks for themselves, and the news of the
    /// trees would wait behind those copies. Later, the scheduler keeps grants to their share only
    /// if it knows the uplink's limit.
    fn clear_the_way(&self, cx: &mut TreeContext) {
        let rate =
            self.capacities.found_uplink().map(|uplink| uplink * cx.tuning.uplink.grants_share);
        let link = |(title, host)| Some((self.host_table.link(host, cx.links)?, title));
        let grants = self.groups.get(&None).into_iter().flat_map(|group| {
            let running = group
                .transfers
                .iter()
                .filter(|(_, transfer)| transfer.plan.is_some() && rate.is_some());
            let members = running.flat_map(|(&title, transfer)| {
                transfer.receiver_set.reports().map(move |it| (title, it.0))
            });
            group.joining().chain(members)
        });
        let grants = grants.filter_map(link).collect();
        cx.uploader.hold_back(cx.now, grants, rate.unwrap_or_default());
    }

    /// Learns from the latest reports, and sets the trees' rates.
    fn step(&mut self, cx: &mut TreeContext) {
        let now = cx.now;
        // A link that was made behind a full queue never reports it, but its symbols wait here.
        let held_up = |parent: u32, child: u32| {
            let link = self.host_table.link(child, cx.links).filter(|_| parent == COORDINATOR)?;
            Some(cx.uploader.congested_seconds(now, link))
        };
        let transfers = self.groups.values().flat_map(|group| group.transfers.values());
        let running = transfers.filter(|transfer| transfer.plan.is_some());
        let edges = running.flat_map(|transfer| transfer.receiver_set.reports()).flat_map(
            |(child, progress)| {
                progress.feeds.iter().map(move |feed| Edge {
                    parent: feed.parent,
                    child,
                    rate: Rate(feed.rate.0.clamp(0.0, 1e11)),
                    queue: f64::from(feed.queue_ms) / 1e3
                        + held_up(feed.parent, child).unwrap_or(0.0),
                })
            },
        );
        let edges = edges.collect();
        self.capacities.learn(edges, &self.host_table);
        let (host_table, capacities) = (&self.host_table, &self.capacities);
        for (&premiere, group) in &mut self.groups {
            group
                .transfers
                .values_mut()
                .for_each(|transfer| transfer.receiver_set.exclude_the_slow(now, capacities));
            group.watch_relays(cx, host_table);
            group.pace(cx, NetworkSnapshot { host_table, capacities, premiere });
        }
    }
}
