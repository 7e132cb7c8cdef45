//! Leading pushes and premieres: hearing the hosts, having trees planned, and feeding them.

mod board;
mod capacities;
mod muster;
mod placings;
mod plan;
mod roster;
mod wave;

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use serde::Serialize;
use tributary_wire::{
    Head, PeerId, Rate, Time, TitleId,
    pricing::IspId,
    push::{Progress, Stock},
    tracker::FromTracker,
};

use self::{
    board::{Board, Survey},
    capacities::{Capacities, Edge},
    placings::Placings,
    roster::{LEAD, Roster},
    wave::Wave,
};
pub use self::{
    board::{Planned, Planning},
    placings::{Placed, Placing},
};
use crate::{
    Outlet,
    action::Outbox,
    trees::Reach,
    upload::{GRANTS_SHARE, Lane},
};

/// Hosts' comings and goings are looked at this often, and capacities and rates this often.
const REVIEW_SECONDS: f64 = 0.03;
const STEP_SECONDS: f64 = 0.25;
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
pub(crate) struct Lead {
    me: PeerId,
    rng: Rng,
    roster: Roster,
    capacities: Capacities,
    /// The pushes' board, and each premiere's under its title.
    boards: BTreeMap<Option<TitleId>, Board>,
    placings: Placings,
    searches: VecDeque<Planning>,
    next_review: Time,
    next_step: Time,
    next_pour: Option<Time>,
}

impl Lead {
    /// Its choices follow from its key, so that a simulation repeats.
    pub(crate) fn new(me: PeerId) -> Self {
        let (capacities, boards, placings, searches, next_review, next_step, next_pour) =
            Default::default();
        let (rng, roster) =
            (Rng::with_seed(u64::from_le_bytes(me.0.as_chunks().0[0])), Roster::new(me));
        Self {
            me,
            rng,
            roster,
            capacities,
            boards,
            placings,
            searches,
            next_review,
            next_step,
            next_pour,
        }
    }

    pub(crate) fn handle_tracker(&mut self, now: Time, message: FromTracker) {
        match message {
            FromTracker::Recruit(recruit) => self.roster.recruit(now, recruit.contact),
            FromTracker::Trunks(trunks) => self.capacities.declare(trunks),
            FromTracker::Stocking(stocking) => self.placings.handle_stocking(now, stocking),
            _ => {}
        }
    }

    pub(crate) fn tidy(&mut self, now: Time) {
        self.roster.tidy(now);
    }

    /// Takes a report about the title with this head.
    pub(crate) fn handle_progress(
        &mut self,
        now: Time,
        from: PeerId,
        head: Head,
        mut progress: Progress,
    ) {
        muster::make_sound(&mut progress, head.blocks());
        self.placings.handle_progress(now, from, &progress);
        let Some(host) = self.roster.number(from) else { return };
        let (title, is_playing) = (progress.title, progress.is_playing && head.rate().is_some());
        let (is_broken, key) =
            (self.roster.update(now, host, &progress), is_playing.then_some(title));
        if self.boards.len() > MAX_PREMIERES && is_playing && !self.boards.contains_key(&key) {
            return;
        }
        let board = self.boards.entry(key).or_default();
        board.is_broken |= is_broken;
        if board.waves.len() < MAX_PUSHES || board.waves.contains_key(&title) {
            let wave =
                board.waves.entry(title).or_insert_with(|| Wave::new(self.me, head, is_playing));
            let was_ready = wave.muster.get(host).map(|before| before.ready);
            if was_ready != Some(progress.ready) {
                self.next_review = self.next_review.min(now.plus_seconds(REVIEW_SECONDS / 6.0));
            }
            wave.muster.update(now, host, progress);
        }
    }

    pub(crate) fn handle_left(&mut self, peer: PeerId) {
        if let Some(host) = self.roster.number(peer) {
            self.waves().for_each(|wave| wave.muster.remove(host));
        }
    }

    pub(crate) fn remove_title(&mut self, title: TitleId) {
        self.boards.values_mut().for_each(|board| drop(board.waves.remove(&title)));
    }

    pub(crate) fn handle_planned(&mut self, reach: &mut Reach, planned: Planned) {
        if let Some(board) = self.boards.get_mut(&planned.premiere) {
            board.handle_planned(reach, &self.roster, planned, &mut self.rng);
        }
    }

    /// Asks the tracker to have the helpers fetch a title.
    pub(crate) fn place(&mut self, head: Head, out: &mut Outbox) {
        self.placings.begin(&head);
        out.tell(Stock { head });
    }

    pub(crate) fn placing(&self, now: Time, title: TitleId) -> Option<Placing> {
        self.placings.status(now, title)
    }

    /// `uplink` is what this origin may send, if that is limited.
    pub(crate) fn poll(
        &mut self,
        reach: &mut Reach,
        (isp, uplink): (Option<IspId>, Option<Rate>),
        outlet: &mut impl Outlet,
    ) {
        let now = reach.now;
        if now >= self.next_review && !self.boards.is_empty() {
            self.roster.update_lead(isp, uplink, reach.uploader.backlog_bytes(Lane::Push));
            self.review(reach);
            if now >= self.next_step {
                self.next_step = now.plus_seconds(STEP_SECONDS);
                self.step(reach);
            }
        }
        if self.next_pour.is_some_and(|at| now >= at) {
            let waves = self.boards.values_mut().flat_map(|board| board.waves.values_mut());
            self.next_pour = waves.filter_map(|wave| wave.pour(reach, &self.roster, outlet)).min();
        }
    }

    pub(crate) fn poll_planning(&mut self) -> Option<Planning> {
        self.searches.pop_front()
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (!self.boards.is_empty())
            .then(|| self.next_pour.map_or(self.next_review, |at| at.min(self.next_review)))
    }

    pub(crate) fn status(&self) -> Vec<PushStatus> {
        let waves =
            self.boards.iter().flat_map(|(key, board)| board.waves.iter().map(move |it| (key, it)));
        let status = |(premiere, (title, wave)): (&Option<TitleId>, (&TitleId, &Wave))| {
            let plan = wave.plan.as_ref()?;
            let sources = plan.hosts.intersection(&plan.party.sources).count();
            Some(PushStatus {
                title: title.to_string(),
                is_premiere: premiere.is_some(),
                sources,
                receivers: plan.hosts.len() - sources,
                trees: plan.trees.len(),
                rate: plan.rate(),
                block: wave.front?.0,
                blocks: wave.head.blocks(),
            })
        };
        waves.filter_map(status).collect()
    }

    fn waves(&mut self) -> impl Iterator<Item = &mut Wave> {
        self.boards.values_mut().flat_map(|board| board.waves.values_mut())
    }

    fn review(&mut self, reach: &mut Reach) {
        let (roster, capacities) = (&self.roster, &self.capacities);
        for (&premiere, board) in &mut self.boards {
            self.searches.extend(board.review(
                reach,
                Survey { roster, capacities, premiere },
                &mut self.rng,
            ));
        }
        self.boards.retain(|_, board| !board.waves.is_empty());
        self.clear_the_way(reach);
        let (is_on, is_running) = self.waves().fold((false, false), |(on, running), wave| {
            (on || wave.front.is_some(), running || wave.plan.is_some())
        });
        self.next_review =
            reach.now.plus_seconds(if is_on { REVIEW_SECONDS } else { STEP_SECONDS });
        self.next_pour = self.next_pour.or(is_running.then_some(reach.now));
        if !is_on {
            self.capacities.rest();
        }
    }

    /// Hosts that are about to ride each fetch the first blocks for themselves, and the news of the
    /// trees would wait behind those copies. Later, the scheduler keeps grants to their share only
    /// if it knows the uplink's limit.
    fn clear_the_way(&self, reach: &mut Reach) {
        let rate = self.capacities.found_uplink().map(|uplink| uplink * GRANTS_SHARE);
        let link = |(title, host)| Some((self.roster.link(host, reach.links)?, title));
        let grants = self.boards.get(&None).into_iter().flat_map(|board| {
            let running =
                board.waves.iter().filter(|(_, wave)| wave.plan.is_some() && rate.is_some());
            let members = running
                .flat_map(|(&title, wave)| wave.muster.reports().map(move |it| (title, it.0)));
            board.boarding().chain(members)
        });
        let grants = grants.filter_map(link).collect();
        reach.uploader.hold_back(reach.now, grants, rate.unwrap_or_default());
    }

    /// Learns from the latest reports, and sets the trees' rates.
    fn step(&mut self, reach: &Reach) {
        let now = reach.now;
        // A link that was made behind a full queue never reports it, but its symbols wait here.
        let held_up = |parent: u32, child: u32| {
            let link = self.roster.link(child, reach.links).filter(|_| parent == LEAD)?;
            Some(reach.uploader.congested_seconds(now, link))
        };
        let waves = self.boards.values().flat_map(|board| board.waves.values());
        let running = waves.filter(|wave| wave.plan.is_some());
        let edges = running.flat_map(|wave| wave.muster.reports()).flat_map(|(child, progress)| {
            progress.feeds.iter().map(move |feed| Edge {
                parent: feed.parent,
                child,
                rate: Rate(feed.rate.0.clamp(0.0, 1e11)),
                queue: f64::from(feed.queue_ms) / 1e3 + held_up(feed.parent, child).unwrap_or(0.0),
            })
        });
        let edges = edges.collect();
        self.capacities.learn(edges, &self.roster);
        let (roster, capacities) = (&self.roster, &self.capacities);
        for (&premiere, board) in &mut self.boards {
            board.waves.values_mut().for_each(|wave| wave.muster.bench_the_slow(now, capacities));
            board.pace(Survey { roster, capacities, premiere });
        }
    }
}
