//! Packing scenarios: files to many hosts at flow level. The planner is set beside the bound and
//! two baselines.

mod arborescence;
mod bound;
mod fast_replica;
mod gradient;
mod planner;
mod report;
mod spec;
#[cfg(test)]
mod tests;
mod world;

use std::time::Instant;

use anyhow::{Context, ensure};
use fastrand::Rng;
use serde::Serialize;

use self::gradient::Descent;
use self::planner::Planner;
use self::report::Phase;
pub(crate) use self::report::Report;
pub(crate) use self::spec::Spec;
use self::world::World;
use crate::scenario::Loaded;

/// Enough for the arborescence baseline to settle on some hundreds of hosts.
const ITERATIONS: usize = 4000;
/// Its progress is kept at about this many points.
const CURVE_POINTS: usize = 200;

/// What one method makes of one phase.
#[derive(Debug, Clone, Copy, Serialize)]
struct Outcome {
    /// Until every receiver has all of its transfers.
    seconds: f64,
    trees: usize,
    /// The most hops from a source to a receiver.
    depth: usize,
    /// Bytes between ISPs, over one copy into each that has receivers and no source.
    cross_isp: Option<f64>,
}

/// Solves every phase, unless `is_stopped` says otherwise.
pub(crate) fn solve(
    scenario: &Loaded<Spec>,
    seed: u64,
    is_stopped: impl Fn() -> bool,
) -> anyhow::Result<Report> {
    let (spec, mut rng) = (scenario.spec(), Rng::with_seed(seed));
    let world = World::new(spec, &mut rng);
    let iterations = spec.iterations.as_ref().map_or(ITERATIONS, |count| *count.get_ref());
    let (mut planner, mut phases) = (Planner::new(&world), Vec::new());
    for (&phase, transfers) in &world.phases {
        let bound_seconds = bound::seconds(&world, transfers)?;
        ensure!(
            bound_seconds > 0.0,
            "nothing limits phase {phase}: give a source an uplink, or the core a capacity"
        );
        let began = Instant::now();
        let planned = planner.plan(transfers, &mut rng)?;
        let planning_seconds = began.elapsed().as_secs_f64();

        let mut descent =
            Descent::new(&world, transfers).context("a receiver cannot be reached")?;
        let (mut arborescences, mut descent_seconds) = (descent.outcome(), Vec::new());
        for number in 0..iterations {
            ensure!(!is_stopped(), "stopped in phase {phase}, so there is no report");
            descent.iterate(number, iterations);
            if descent.seconds() < arborescences.seconds {
                arborescences = descent.outcome();
            }
            if number.is_multiple_of(iterations.div_ceil(CURVE_POINTS)) {
                descent_seconds.push((number + 1, descent.seconds()));
            }
        }
        phases.push(Phase {
            phase,
            transfers: transfers.iter().map(|transfer| transfer.name.clone()).collect(),
            bound_seconds,
            planner: planned,
            planning_seconds,
            arborescences,
            descent_seconds,
            fast_replica: fast_replica::run(&world, transfers, bound_seconds)?,
        });
    }
    Ok(Report::new(scenario, seed, &world, phases))
}
