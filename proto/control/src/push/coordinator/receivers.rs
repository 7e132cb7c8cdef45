//! Who is on a title's trees, and which block they are sent next.

use std::collections::BTreeMap;

use tracing::trace;
use tributary_tuning::PushTuning;
use tributary_wire::Time;
use tributary_wire::push::{MAX_WANTED, Progress};

use super::capacities::Capacities;
use super::hosts::COORDINATOR;
use crate::push::LEAST_BLOCKS;
use crate::push::packing::Push;

/// More hosts than this fetch from their neighbours, as planning for them would take too long.
const MAX_RECEIVERS: usize = 1000;
const MAX_MEMBERS: usize = 4 * MAX_RECEIVERS;
const MAX_SOURCES: usize = 32;
const IDLE_SILENCE_SECONDS: f64 = 3.0;

/// The hosts that want or hold one title.
#[derive(Debug)]
pub(super) struct ReceiverSet {
    tuning: &'static PushTuning,
    members: BTreeMap<u32, Member>,
}

#[derive(Debug)]
pub(super) struct Member {
    pub(super) progress: Progress,
    since: Time,
    heard: Time,
    /// Since when a plan has named it, if one does.
    named: Option<Time>,
    limit_moved: Time,
    excluded_until: Time,
}

impl Member {
    /// The first block that it lacks from `block` on.
    fn next_wanted(&self, block: u32) -> Option<u32> {
        self.progress.wanted.iter().find(|range| range.1 > block).map(|range| range.0.max(block))
    }

    fn would_join(&self, now: Time, front: u32, tuning: &PushTuning) -> bool {
        let near = tuning.near_blocks * if self.named.is_some() { tuning.loyalty } else { 1 };
        let is_moving = now.seconds_since(self.limit_moved) < tuning.cramped_seconds;
        let room = self.progress.limit.saturating_add(tuning.cramped_blocks * u32::from(is_moving));
        now >= self.excluded_until
            && front < room
            && self.next_wanted(front).is_some_and(|block| block - front < near)
    }
}

/// The number of blocks in a report's ranges.
pub(super) fn lacking(progress: &Progress) -> u32 {
    progress.wanted.iter().map(|range| range.1 - range.0).sum()
}

/// Leaves only ranges that are in order and within the title.
pub(super) fn make_sound(progress: &mut Progress, blocks: u32) {
    let mut end = 0;
    progress.wanted.truncate(MAX_WANTED);
    progress.wanted.retain(|range| {
        let is_sound = end <= range.0 && range.0 < range.1 && range.1 <= blocks;
        end = if is_sound { range.1 } else { end };
        is_sound
    });
    progress.accused.truncate(2 * crate::push::packing::MAX_TREES);
    progress.feeds.truncate(2 * crate::push::packing::MAX_TREES);
}

impl ReceiverSet {
    pub(super) fn new(tuning: &'static PushTuning) -> Self {
        Self { tuning, members: Default::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    pub(super) fn get(&self, host: u32) -> Option<&Progress> {
        self.members.get(&host).map(|member| &member.progress)
    }

    pub(super) fn reports(&self) -> impl Iterator<Item = (u32, &Progress)> {
        self.members.iter().map(|(&host, member)| (host, &member.progress))
    }

    pub(super) fn update(&mut self, now: Time, host: u32, progress: Progress) {
        if let Some(member) = self.members.get_mut(&host) {
            if progress.limit != member.progress.limit {
                member.limit_moved = now;
            }
            (member.progress, member.heard) = (progress, now);
        } else if self.members.len() < MAX_MEMBERS {
            let (since, heard, limit_moved, excluded_until) = (now, now, now, now);
            self.members.insert(
                host,
                Member { progress, since, heard, named: None, limit_moved, excluded_until },
            );
        }
    }

    pub(super) fn remove(&mut self, host: u32) {
        self.members.remove(&host);
    }

    /// Drops those who have gone quiet. Those that a plan names report every `period`.
    pub(super) fn tidy(&mut self, now: Time, period: f64, is_named: impl Fn(u32) -> bool) {
        self.members.retain(|&host, member| {
            member.named = is_named(host).then(|| member.named.unwrap_or(now));
            match member.named {
                Some(named) => {
                    now.seconds_since(member.heard.max(named)) < self.tuning.silent_periods * period
                }
                None => now.seconds_since(member.heard) < IDLE_SILENCE_SECONDS,
            }
        });
    }

    /// Sets aside the few whose downlinks would hold everyone else back.
    pub(super) fn exclude_the_slow(&mut self, now: Time, capacities: &Capacities) {
        let downlink = |host| capacities.full_downlink(host, 0).map_or(f64::INFINITY, |it| it.0);
        let receivers = self.members.iter().filter(|(_, member)| member.named.is_some());
        let mut downlinks: Vec<_> = receivers.map(|(&host, _)| downlink(host)).collect();
        downlinks.sort_by(f64::total_cmp);
        let Some(median) = downlinks.get(downlinks.len() / 2) else { return };
        let excluded = self.members.values().filter(|member| now < member.excluded_until).count();
        let room = (self.members.len() / 4).max(1).saturating_sub(excluded);
        let slow = self.members.iter_mut().filter(|(host, member)| {
            let full = capacities.full_downlink(**host, self.tuning.slow_steps);
            member.named.is_some()
                && full.is_some_and(|rate| rate.0 < self.tuning.slow_share * median)
        });
        for (host, member) in slow.take(room) {
            trace!(host, "left to fetch by itself: its downlink would hold the others back");
            member.excluded_until = now.plus_seconds(self.tuning.exclude_seconds);
        }
    }

    /// Where trees would have most receivers, if enough hosts lack enough for any to be worth it.
    pub(super) fn start(&self, now: Time, is_playing: bool) -> Option<u32> {
        let needy =
            || self.members.values().filter(|member| lacking(&member.progress) >= LEAST_BLOCKS);
        let mut firsts: Vec<_> = needy().filter_map(|member| member.next_wanted(0)).collect();
        firsts.sort_unstable();
        let receivers = |&front: &u32| {
            let receivers = needy().filter(|member| member.would_join(now, front, self.tuning));
            let mut starts: Vec<_> = receivers.map(|member| member.since).collect();
            starts.sort_unstable();
            let is_together = |some: &[Time]| {
                some[some.len() - 1].seconds_since(some[0]) < self.tuning.premiere_seconds
            };
            let is_enough = if is_playing {
                starts.windows(self.tuning.premiere_viewers).any(is_together)
            } else {
                starts.len() > 1
            };
            is_enough.then_some((starts.len(), std::cmp::Reverse(front)))
        };
        let tried = firsts.iter().step_by(firsts.len() / 8 + 1);
        tried.filter_map(receivers).max().map(|best| best.1.0)
    }

    /// Who should be on the trees when the sources are at `front`, and who should feed them.
    pub(super) fn party(&self, now: Time, front: u32, is_playing: bool) -> Push<u32> {
        let mut receivers: Vec<_> =
            self.members.iter().filter(|it| it.1.would_join(now, front, self.tuning)).collect();
        receivers.sort_by_key(|(_, member)| member.named.is_none());
        let holders = self.reports().filter(|(_, it)| it.holds_all && !is_playing).map(|it| it.0);
        let sources = std::iter::once(COORDINATOR).chain(holders).take(MAX_SOURCES);
        Push::new(sources, receivers.into_iter().take(MAX_RECEIVERS).map(|it| *it.0), 1.0)
    }

    /// The first block from `block` on that half of the party lacks, and whether half has room.
    pub(super) fn next_block(&self, party: &Push<u32>, mut block: u32) -> Option<(u32, bool)> {
        let receivers = || party.receivers.iter().filter_map(|host| self.members.get(host));
        let half = receivers().count().checked_sub(1)? / 2;
        loop {
            let mut wanted: Vec<_> = receivers().filter_map(|it| it.next_wanted(block)).collect();
            wanted.sort_unstable();
            if std::mem::replace(&mut block, *wanted.get(half)?) == block {
                return Some((
                    block,
                    receivers().filter(|it| it.progress.limit > block).count() > half,
                ));
            }
        }
    }
}
