//! The stretches of a live run between changes, each scored against its exact optimum.

use std::ops::Range;

use serde::Serialize;
use tributary_control::PeerConfig;
use tributary_wire::Rate;

use crate::optimum::room::{Attendee, Gradient, best_rates};
use crate::record::{FRAME_SECONDS, Trace, mean};
use crate::scenario::{Plan, Role};

/// Rates are judged by their mean over this many frames.
pub(super) const SECOND: usize = (1.0 / FRAME_SECONDS) as usize;
const SETTLED_SCORE: f64 = 0.95;
/// Changes that come closer together than this are one.
const LEAST_SECONDS: f64 = 4.0;
/// The paper gives no gains, so its law is run with each of these and shown at its best.
const GAINS: [f64; 7] = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

/// Rates are bits per second on the wire, for each peer; 0 for one that has no stream.
#[derive(Debug, Serialize)]
pub(super) struct Phase {
    pub(super) from_seconds: f64,
    #[serde(skip)]
    frames: Range<usize>,
    /// Who is there, with the uplinks that other traffic leaves.
    #[serde(skip)]
    room: Vec<Attendee>,
    /// The worst uplink's 95th percentile over the second half.
    pub(super) queue_ms: f64,
    /// The share of all uplinks that went on control packets and acknowledgements then.
    pub(super) control_share: f64,
    /// The best stream rates in what that leaves. Only for streams that follow their allowed rate.
    pub(super) optimum: Option<Vec<f64>>,
    /// The same if control cost nothing.
    ideal: Option<Vec<f64>>,
    pub(super) score: Option<Score>,
    /// The paper's law, against the ideal.
    pub(super) baseline: Option<Score>,
}

/// Delivered rates over optimal ones, as a geometric mean weighted by β.
#[derive(Debug, Clone, Serialize)]
pub(super) struct Score {
    /// Over the second half.
    pub(super) steady: f64,
    /// From when on every second reaches 95%, if the last does.
    pub(super) settled_after_seconds: Option<f64>,
    #[serde(skip)]
    pub(super) by_second: Vec<f64>,
}

pub(super) fn phases(plan: &Plan, trace: &Trace) -> Vec<Phase> {
    let end = trace.frames.len().saturating_sub(1);
    let mut changes = vec![0.0];
    for &(at, _) in
        plan.timeline.iter().filter(|step| step.0 + LEAST_SECONDS <= plan.seconds.into())
    {
        match changes.last_mut() {
            Some(last) if at - *last < LEAST_SECONDS => *last = at,
            _ => changes.push(at),
        }
    }
    let frame = |seconds: f64| ((seconds / FRAME_SECONDS).round() as usize).min(end);
    let stops = changes.iter().skip(1).map(|&at| frame(at)).chain([end]);
    let mut phases: Vec<_> = changes
        .iter()
        .zip(stops)
        .map(|(&at, stop)| Phase::new(plan, trace, at, frame(at)..stop))
        .collect();
    let runs = GAINS.map(|gain| baseline(&phases, gain));
    let merit =
        |run: &Vec<Option<Score>>| mean(run.iter().flatten().flat_map(|it| it.by_second.clone()));
    let best = runs.into_iter().max_by(|a, b| merit(a).total_cmp(&merit(b)));
    phases
        .iter_mut()
        .zip(best.unwrap_or_default())
        .for_each(|(phase, score)| phase.baseline = score);
    phases
}

impl Phase {
    fn new(plan: &Plan, trace: &Trace, from_seconds: f64, frames: Range<usize>) -> Self {
        let room = room_at(plan, from_seconds);
        let late = &trace.frames[frames.start.midpoint(frames.end)..=frames.end];
        let control = |peer: usize| {
            let [first, last] = [0, late.len() - 1].map(|n| late[n].uplinks[peer]);
            let bytes = (last.sent - last.relayed) - (first.sent - first.relayed);
            Rate::of(bytes as f64, late.len() as f64 * FRAME_SECONDS).0
        };
        let queue_ms = |peer: usize| {
            let mut queues: Vec<_> =
                late.iter().map(|frame| frame.uplinks[peer].queue_seconds).collect();
            queues.sort_by(f32::total_cmp);
            1e3 * f64::from(queues[queues.len() * 95 / 100])
        };
        let less_control = |(peer, it): (usize, &Attendee)| Attendee {
            uplink: (it.uplink - control(peer)).max(0.0),
            ..*it
        };
        let left: Vec<_> = room.iter().enumerate().map(less_control).collect();
        let is_steered = plan.peers.len() <= 40
            && plan.peers.iter().all(|it| it.live.stream.is_none() && it.live.tunes.is_none());
        let [optimum, ideal] =
            [&left, &room].map(|room| is_steered.then(|| best_rates(room)).flatten());
        let receivers =
            room.iter().filter(|it| it.weight > 0.0).count().saturating_sub(1).max(1) as f64;
        let delivered = trace.frames[frames.clone()].iter().map(|frame| {
            let bytes = |peer| frame.arrived.get(&peer).map_or(0.0, |&bytes| bytes as f64);
            (0..room.len()).map(|peer| Rate::of(bytes(peer) / receivers, FRAME_SECONDS).0).collect()
        });
        let uplinks: f64 = room.iter().map(|it| it.uplink).sum();
        Self {
            from_seconds,
            queue_ms: (0..room.len()).map(queue_ms).fold(0.0, f64::max),
            control_share: (0..room.len()).map(control).sum::<f64>() / uplinks.max(1.0),
            score: optimum
                .as_ref()
                .and_then(|best| Score::of(&delivered.collect::<Vec<_>>(), best, &room)),
            baseline: None,
            frames,
            room,
            optimum,
            ideal,
        }
    }

    pub(super) fn seconds(&self) -> usize {
        self.frames.len().div_ceil(SECOND)
    }
}

impl Score {
    /// `delivered` has each frame's rates.
    fn of(delivered: &[Vec<f64>], best: &[f64], room: &[Attendee]) -> Option<Self> {
        let score = |frames: &[Vec<f64>]| {
            let sources = (0..room.len()).filter(|&s| room[s].weight > 0.0);
            let log =
                |s: usize| (mean(frames.iter().map(|rates| rates[s])) / best[s]).max(1e-9).ln();
            let weights: f64 = sources.clone().map(|s| room[s].weight).sum();
            (sources.map(|s| room[s].weight * log(s)).sum::<f64>() / weights).exp()
        };
        let windows: Vec<_> = delivered.windows(SECOND).map(score).collect();
        let last_short = windows.iter().rposition(|&score| score < SETTLED_SCORE);
        let settled = last_short.map_or(0, |short| short + 1);
        Some(Self {
            steady: score(&delivered[delivered.len() / 2..]),
            settled_after_seconds: (settled < windows.len())
                .then_some(settled as f64 * FRAME_SECONDS),
            by_second: delivered.chunks(SECOND).map(score).collect(),
        })
        .filter(|score| score.steady.is_finite())
    }
}

fn room_at(plan: &Plan, seconds: f64) -> Vec<Attendee> {
    let attendees = plan.peers.iter().zip(plan.cast_at(seconds)).map(|(member, traits)| {
        let (weight, cross) = traits?;
        let worth = member.live.worth.unwrap_or(PeerConfig::default().relay_worth);
        Some(Attendee {
            uplink: (member.uplink - cross).0.max(0.0),
            weight: if member.live.broadcasts() { weight } else { 0.0 },
            cost: (member.role != Role::Viewer).then(|| 1.0 / worth.0.max(1.0)),
        })
    });
    attendees.map(Option::unwrap_or_default).collect()
}

fn baseline(phases: &[Phase], gain: f64) -> Vec<Option<Score>> {
    let Some(first) = phases.first().filter(|first| first.ideal.is_some()) else {
        return Vec::new();
    };
    let unit = mean(first.room.iter().map(|it| it.uplink).filter(|&uplink| uplink > 0.0));
    let mut law = Gradient::new(first.room.len(), gain);
    let run = |phase: &Phase| {
        let delivered: Vec<_> =
            phase.frames.clone().map(|_| law.step(&phase.room, unit, FRAME_SECONDS)).collect();
        Score::of(&delivered, phase.ideal.as_ref()?, &phase.room)
    };
    phases.iter().map(run).collect()
}
