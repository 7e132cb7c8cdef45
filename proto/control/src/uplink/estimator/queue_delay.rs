//! Tells this uplink's queue from jitter and from queues elsewhere: it is what all links share.

use std::collections::{BTreeMap, VecDeque};

use tributary_tuning::EstimatorTuning;
use tributary_wire::peer::DelayFeedback;
use tributary_wire::{Rate, Time};

use super::history::{MEMORY_SECONDS, SendHistory};
use super::path::{Delivery, Path};
use crate::LinkId;
use crate::sort::sort_by_number;

/// Jitter is judged from this many samples, and until there are a few is taken to be Wi-Fi's.
const JITTER_SAMPLES: usize = 96;
const FIRST_JITTER_SAMPLES: usize = 10;
/// A third of normal noise is within this many deviations.
const LOWER_THIRD: f64 = 0.43;

#[derive(Debug)]
pub(super) struct QueueDelayFilter {
    tuning: &'static EstimatorTuning,
    pub(super) history: SendHistory,
    paths: BTreeMap<LinkId, Path>,
    roughness: VecDeque<f64>,
    jitter: Option<f64>,
    /// A base has fallen by more than noise, and its link's next feedback is due by this time.
    falling_until: Time,
}

/// What the links with no queue of their own say.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    /// When the newest and the oldest of their symbols were sent, and the queue that those met.
    pub(super) sent: Time,
    pub(super) all_sent: Time,
    pub(super) queue: f64,
    /// The rate that has been arriving: the highest lately, and over a span that jitter cannot sway.
    pub(super) flow: Rate,
    pub(super) steady_flow: Rate,
    /// The rate while the uplink was busy.
    pub(super) delivery: Option<Delivery>,
}

impl QueueDelayFilter {
    pub(super) fn new(tuning: &'static EstimatorTuning) -> Self {
        let (history, paths, roughness, jitter, falling_until) = Default::default();
        Self { tuning, history, paths, roughness, jitter, falling_until }
    }

    pub(super) fn remove_link(&mut self, link: LinkId) {
        self.paths.remove(&link);
    }

    /// The links from which feedback is coming, however slowly.
    pub(super) fn answering(&self, now: Time) -> impl Iterator<Item = LinkId> {
        self.paths.iter().filter(move |(_, path)| !path.is_silent(now)).map(|(&link, _)| link)
    }

    pub(super) fn has_fallen_silent(&self, now: Time, link: LinkId) -> bool {
        self.paths.get(&link).is_some_and(|path| path.is_silent(now))
    }

    /// The deviation of one sample of delay.
    pub(super) fn jitter(&self) -> f64 {
        self.jitter.unwrap_or(self.tuning.first_jitter_seconds)
    }

    /// The longest wait that may be no queue at all.
    pub(super) fn noise(&self) -> f64 {
        self.tuning.noise_seconds + self.tuning.noise_jitters * self.jitter()
    }

    pub(super) fn is_base_falling(&self, now: Time) -> bool {
        now < self.falling_until
    }

    /// Ignores feedback on what was never sent, or is no newer than the link's last.
    pub(super) fn handle_feedback(
        &mut self,
        now: Time,
        link: LinkId,
        feedback: DelayFeedback,
        line: Rate,
    ) {
        let sent = Time(now.0.saturating_sub(now.stamp().wrapping_sub(feedback.sent).into()));
        let burst =
            self.history.burst_at(sent).filter(|_| now.seconds_since(sent) < MEMORY_SECONDS);
        let (Some(burst), noise, jitter) = (burst, self.noise(), self.jitter()) else { return };
        let shared = self.clear_paths(now).iter().map(|path| path.wait()).reduce(f64::min);
        let Some(path) = self.paths.get_mut(&link) else {
            let path =
                Path::new(now, burst, feedback.least_delay, shared.unwrap_or(0.0), self.tuning);
            self.paths.insert(link, path);
            return;
        };
        if burst.at <= path.last.burst.at {
            return;
        }
        let delays = (feedback.least_delay, feedback.arrived.wrapping_sub(feedback.sent));
        if path.observe(now, burst, delays, line, jitter) > noise + self.tuning.noise_seconds {
            self.falling_until = now.plus_seconds((1.2 * path.gap).min(0.5));
        }
        let own = shared.map_or(0.0, |shared| (path.wait() - shared - noise).max(0.0));
        path.filter.absorb(own, path.gap);
        if let Some(roughness) = path.roughness() {
            self.learn_jitter(roughness);
        }
    }

    pub(super) fn read(&self, now: Time, capacity: Rate) -> Option<Reading> {
        let paths = self.clear_paths(now);
        let mut deliveries: Vec<_> =
            paths.iter().filter_map(|path| self.delivery(path, capacity)).collect();
        sort_by_number(&mut deliveries, |delivery| delivery.rate.0);
        Some(Reading {
            sent: paths.iter().map(|path| path.last.burst.at).max()?,
            queue: mean(&paths, Path::wait),
            all_sent: paths.iter().map(|path| path.last.burst.at).min()?,
            flow: paths.iter().filter_map(|path| path.flow(0.0)).fold(Rate::ZERO, Rate::max),
            steady_flow: Rate(mean(&paths, |path| {
                path.flow(self.tuning.steady_jitters * self.jitter()).unwrap_or_default().0
            })),
            delivery: deliveries.get(deliveries.len() / 2).copied(),
        })
    }

    /// The queue now, from the one that was reported by the time `read`, and what has been sent since.
    pub(super) fn project(&self, now: Time, read: Time, capacity: Rate) -> f64 {
        let project =
            |path: &Path| self.history.project(now, path.last.burst, path.wait(), capacity);
        mean(&self.clear_paths(read), project)
    }

    /// What looked like a queue of `seconds` on every link is the way itself.
    pub(super) fn accept_longer_route(&mut self, seconds: f64) {
        self.paths.values_mut().for_each(|path| path.filter.base += seconds.min(path.wait()));
    }

    /// A pause would make the uplink look slower than it is, so a span starts after the last.
    fn delivery(&self, path: &Path, capacity: Rate) -> Option<Delivery> {
        let (delivery, burst, wait) = (path.delivery(self.noise())?, path.last.burst, path.wait());
        let longest = wait.max(wait - delivery.rise);
        let Some(from) = self.history.resumed(delivery.since, burst, longest, capacity) else {
            return Some(delivery);
        };
        let rise = wait + path.last.lateness;
        let seconds = burst.at.seconds_since(from.at) + rise;
        let rate = Rate::of((burst.before - from.before) as f64, seconds).max(delivery.rate);
        (seconds > self.tuning.shortest_burst_seconds + 2.0 * wait.min(self.noise())
            && from.at < burst.at)
            .then_some(Delivery { rate, since: from.at, seconds, rise })
    }

    /// The links that have reported lately and wait no longer than the quickest of them.
    fn clear_paths(&self, now: Time) -> Vec<&Path> {
        let mut paths: Vec<_> =
            self.paths.values().filter(|path| path.is_fresh(now) && path.has_history()).collect();
        let least = paths.iter().map(|path| path.wait()).fold(f64::MAX, f64::min);
        paths.retain(|path| path.wait() <= least + 1.5 * self.noise());
        paths
    }

    fn learn_jitter(&mut self, roughness: f64) {
        self.roughness.truncate(JITTER_SAMPLES - 1);
        self.roughness.push_front(roughness);
        let count = self.roughness.len();
        if count >= FIRST_JITTER_SAMPLES {
            let mut values = Vec::from(self.roughness.clone());
            let third = *values.select_nth_unstable_by(count / 3, f64::total_cmp).1;
            self.jitter = Some((third / LOWER_THIRD).min(self.tuning.most_jitter_seconds));
        }
    }
}

fn mean(paths: &[&Path], value: impl Fn(&Path) -> f64) -> f64 {
    paths.iter().map(|path| value(path)).sum::<f64>() / paths.len().max(1) as f64
}
