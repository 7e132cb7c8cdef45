//! A room's exact optimum, and the Mutualcast paper's own gradient law as a baseline.

use std::collections::VecDeque;

use clarabel::algebra::CscMatrix;
use clarabel::solver::{
    DefaultSettings, DefaultSolver, ExponentialConeT, IPSolver, NonnegativeConeT, SolverStatus,
};

/// The paper's α, in shares of an uplink: it leaves about 15 ms of queue.
const UTILITY_SECONDS: f64 = 0.0075;
/// A report's way to the uplink's owner, and on to the source.
const FEEDBACK_SECONDS: f64 = 0.15;
const QUEUE_SECONDS: f64 = crate::scenario::QUEUE_SECONDS;

/// One host at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Attendee {
    /// What its uplink has free; 0 if it is not there.
    pub(crate) uplink: f64,
    /// Its stream's weight (β); 0 if it has none.
    pub(crate) weight: f64,
    /// A helper's cost in utility for each bit per second (c).
    pub(crate) cost: Option<f64>,
}

fn receivers(room: &[Attendee]) -> f64 {
    room.iter().filter(|it| it.uplink > 0.0 && it.cost.is_none()).count().saturating_sub(1) as f64
}

/// The copies that a tree's relay sends.
fn fan_out(relay: &Attendee, receivers: f64) -> f64 {
    receivers - f64::from(relay.cost.is_none())
}

/// Each host's stream rate (z) at the optimum, found by a conic solver over the trees' rates.
pub(crate) fn best_rates(room: &[Attendee]) -> Option<Vec<f64>> {
    let (hosts, receivers) = (room.len(), receivers(room));
    let unit = room.iter().map(|it| it.uplink).fold(0.0, f64::max);
    let sources: Vec<_> =
        (0..hosts).filter(|&s| room[s].weight > 0.0 && room[s].uplink > 0.0).collect();
    // A rate for each source's tree through each host, and then each source's logarithm.
    let (trees, mut entries, mut bounds) = (sources.len() * hosts, Vec::new(), Vec::new());
    let mut costs = vec![0.0; trees + sources.len()];
    for (j, relay) in room.iter().enumerate() {
        for (n, &s) in sources.iter().enumerate() {
            let copies = fan_out(relay, receivers);
            entries.push((j, n * hosts + j, copies));
            entries.extend((0..hosts).filter(|_| s == j).map(|tree| (j, n * hosts + tree, 1.0)));
            entries.extend((relay.uplink <= 0.0).then_some((j, n * hosts + j, 1.0)));
            costs[n * hosts + j] = relay.cost.unwrap_or(0.0) * unit * copies;
        }
        bounds.push(relay.uplink / unit);
    }
    entries.extend((0..trees).map(|tree| (hosts + tree, tree, -1.0)));
    bounds.resize(hosts + trees, 0.0);
    let mut cones = vec![NonnegativeConeT(bounds.len())];
    for (n, &s) in sources.iter().enumerate() {
        let row = bounds.len();
        entries.push((row, trees + n, -1.0));
        entries.extend((0..hosts).map(|j| (row + 2, n * hosts + j, -1.0)));
        bounds.extend([0.0, 1.0, 0.0]);
        cones.push(ExponentialConeT());
        costs[trees + n] = -receivers * room[s].weight;
    }
    let (rows, columns, values) = entries.into_iter().collect();
    let matrix = CscMatrix::new_from_triplets(bounds.len(), costs.len(), rows, columns, values);
    let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
    let linear = CscMatrix::zeros((costs.len(), costs.len()));
    let mut solver =
        DefaultSolver::new(&linear, &costs, &matrix, &bounds, &cones, settings).ok()?;
    solver.solve();
    let mut rates = vec![0.0; hosts];
    for (&s, trees) in sources.iter().zip(solver.solution.x.chunks(hosts)) {
        rates[s] = unit * trees.iter().sum::<f64>();
    }
    let is_solved =
        matches!(solver.solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved);
    (is_solved && receivers > 0.0 && !sources.is_empty()).then_some(rates)
}

/// Equations 7 and 8 of the paper on fluid queues: each tree's rate follows its marginal utility
/// less the queuing delay on its way.
pub(crate) struct Gradient {
    /// The paper's k, in uplinks per second for each second of delay.
    gain: f64,
    /// The rate of each source's tree through each host.
    trees: Vec<Vec<f64>>,
    /// Each uplink's queue, from what the sources know to now.
    queues: VecDeque<Vec<f64>>,
}

impl Gradient {
    pub(crate) fn new(hosts: usize, gain: f64) -> Self {
        Self { gain, trees: vec![vec![0.0; hosts]; hosts], queues: [vec![0.0; hosts]].into() }
    }

    /// Runs for `seconds`, and returns the rate that each stream is delivered at. The gains are
    /// scaled to `unit`, a typical uplink.
    pub(crate) fn step(&mut self, room: &[Attendee], unit: f64, seconds: f64) -> Vec<f64> {
        let (receivers, known) = (receivers(room), &self.queues[0]);
        for (s, trees) in self.trees.iter_mut().enumerate() {
            let rate = trees.iter().sum::<f64>().max(unit / 50.0);
            for (j, tree) in trees.iter_mut().enumerate() {
                let worth = UTILITY_SECONDS * unit * receivers * room[s].weight / rate;
                let toll = known[j] + UTILITY_SECONDS * unit * room[j].cost.unwrap_or(0.0);
                let pull = worth - known[s] - fan_out(&room[j], receivers) * toll;
                let is_there = room[s].uplink > 0.0 && room[j].uplink > 0.0;
                *tree = if is_there {
                    (*tree + self.gain * unit * pull * seconds).max(0.0)
                } else {
                    0.0
                };
            }
        }
        let pressure = |j: usize| {
            let through: f64 = self.trees.iter().map(|trees| trees[j]).sum();
            let load = self.trees[j].iter().sum::<f64>() + fan_out(&room[j], receivers) * through;
            load / room[j].uplink.max(1.0)
        };
        let pressures: Vec<_> = (0..room.len()).map(pressure).collect();
        let queues = self.queues[self.queues.len() - 1].iter().zip(&pressures);
        let queues =
            queues.map(|(queue, load)| (queue + seconds * (load - 1.0)).clamp(0.0, QUEUE_SECONDS));
        self.queues.push_back(queues.collect());
        self.queues
            .drain(..self.queues.len().saturating_sub((FEEDBACK_SECONDS / seconds) as usize + 1));
        // What is sent beyond an uplink's capacity earns nothing.
        let passed =
            |s: usize, j: usize| self.trees[s][j] / pressures[s].max(pressures[j]).max(1.0);
        (0..room.len()).map(|s| (0..room.len()).map(|j| passed(s, j)).sum()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: Attendee = Attendee { uplink: 384e3, weight: 1.0, cost: None };

    #[test]
    fn three_peers_and_a_free_helper_reach_672_kbit_in_all() {
        let helper = Attendee { weight: 0.0, cost: Some(0.0), ..PEER };
        let rates = best_rates(&[PEER, PEER, PEER, helper, Attendee::default()]).unwrap();
        assert!(rates[..3].iter().all(|rate| (rate - 224e3).abs() < 100.0), "{rates:?}");
    }

    #[test]
    fn the_gradient_law_comes_to_the_optimum_in_the_end() {
        let (room, mut law) =
            ([PEER, PEER, Attendee { weight: 2.0, ..PEER }], Gradient::new(3, 0.1));
        let rates = (0..20_000).map(|_| law.step(&room, 384e3, 0.02)).last().unwrap();
        let misses =
            rates.iter().zip(best_rates(&room).unwrap()).map(|(rate, best)| rate / best - 1.0);
        assert!(misses.map(f64::abs).all(|miss| miss < 0.05), "{rates:?}");
    }
}
