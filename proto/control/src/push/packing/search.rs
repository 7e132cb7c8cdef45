//! The order in which a packing is improved, from nothing or from the last one.

use fastrand::Rng;

use super::law::NormExponent;
use super::problem::{Parents, Problem};
use super::solution::{Solution, Stripe};

/// The exponent of each round. A low one sees every resource, and a high one only the fullest.
const COLD: &[u32] = &[4, 8, 16, 16, 32, 32, 64, 128, 256, 512];
const WARM: &[u32] = &[32, 128, 512];
/// How much lighter each first tree is than the one before, in each try from nothing.
const TAPERS: [f64; 4] = [0.88, 1.0, 0.82, 0.94];
/// Up to this many edges in a tree, a search from nothing takes milliseconds.
const SMALL: usize = 32;
/// A search from nothing is repeated while all its tries have no more edges than this.
const EDGES_TO_TRY: usize = 1200;
/// The share of the time that must be saved to move some branches, and to replace whole trees.
const WORTH_MOVING: f64 = 0.004;
const WORTH_REPLACING: f64 = 0.015;
/// A packing this near the bound is not tried for again.
const NEAR: f64 = 0.01;
/// A branch of a tree in use moves only if that, done for every receiver, would save this much.
const MOVE_MARGIN: f64 = 0.002;

/// A tree of the last packing: its number, its weight, and the edges between hosts that remain.
pub(super) type Inherited = (usize, f64, Parents);

pub(super) struct Found<'a> {
    pub(super) draft: Solution<'a>,
    /// How far above the bound the last thorough search ended.
    pub(super) gap: f64,
}

pub(super) fn begin<'a>(problem: &'a Problem, rng: &mut Rng) -> Found<'a> {
    let bound = problem.least_time().ln();
    let mut draft = from_nothing(problem, TAPERS[0], rng);
    for &taper in TAPERS.iter().take(EDGES_TO_TRY / problem.edges().max(1)).skip(1) {
        if draft.cost() - bound > NEAR {
            draft = better(draft, from_nothing(problem, taper, rng), 0.0);
        }
    }
    Found { gap: draft.cost() - bound, draft }
}

/// Tries ever larger changes, and keeps each only if it pays.
pub(super) fn resume<'a>(
    problem: &'a Problem,
    trees: Vec<Vec<Inherited>>,
    last_gap: f64,
    rng: &mut Rng,
) -> Found<'a> {
    let stripes = trees.into_iter().enumerate().map(|(push, trees)| salvage(problem, push, trees));
    let mut draft = Solution::new(problem, stripes.collect());
    if draft.stripes.iter().all(Vec::is_empty) {
        return begin(problem, rng);
    }
    draft.rework(NormExponent::new(WARM[0]), |_| {});
    plant(&mut draft, TAPERS[0], rng);
    let (bound, sharpnesses) =
        (problem.least_time().ln(), WARM.iter().map(|&q| NormExponent::new(q)));

    let mut reweighed = draft.clone();
    sharpnesses.clone().for_each(|sharpness| reweighed.reweigh(sharpness));
    let mut moved = draft.clone();
    draft = better(draft, reweighed, WORTH_MOVING / 4.0);
    for sharpness in sharpnesses {
        moved.rework(sharpness, |tree| tree.regraft(MOVE_MARGIN / problem.edges() as f64, rng));
        moved.reweigh(sharpness);
    }
    draft = better(draft, moved, WORTH_MOVING);

    // The bound may be out of reach, so a large packing is held to what was reached before.
    let is_small = problem.edges() <= SMALL;
    let aim = bound + WORTH_REPLACING + if is_small { 0.0 } else { last_gap };
    if draft.cost() <= aim {
        return Found { gap: last_gap.min(draft.cost() - bound), draft };
    }
    let mut replaced = draft.clone();
    improve(&mut replaced, WARM, rng);
    draft = better(draft, replaced, WORTH_REPLACING);
    if draft.cost() > aim + NEAR {
        let taper = if is_small { TAPERS[rng.usize(..TAPERS.len())] } else { TAPERS[0] };
        draft = better(draft, from_nothing(problem, taper, rng), WORTH_REPLACING);
    }
    Found { gap: draft.cost() - bound, draft }
}

/// A push's old trees, without the edges that it can no longer have.
fn salvage(problem: &Problem, push: usize, trees: Vec<Inherited>) -> Vec<Stripe> {
    let demand = &problem.demands[push];
    let receives = |host: usize| demand.shortest[host].is_some();
    let holds = |host: usize| receives(host) || demand.sources.binary_search(&host).is_ok();
    let stripe = |(number, weight, mut parents): Inherited| {
        for (child, parent) in parents.iter_mut().enumerate() {
            parent.take_if(|&mut it| !(receives(child) && holds(it) && problem.allows(it, child)));
        }
        Stripe::new(problem, number, weight, parents)
    };
    let stripes: Vec<_> = trees.into_iter().map(stripe).collect();
    if stripes.iter().all(|stripe| stripe.copies.is_empty()) { Vec::new() } else { stripes }
}

fn from_nothing<'a>(problem: &'a Problem, taper: f64, rng: &mut Rng) -> Solution<'a> {
    let mut draft = Solution::new(problem, vec![Vec::new(); problem.demands.len()]);
    plant(&mut draft, taper, rng);
    improve(&mut draft, COLD, rng);
    draft
}

/// Gives trees to the pushes that have none.
fn plant(draft: &mut Solution, taper: f64, rng: &mut Rng) {
    for (push, _) in draft.problem.active() {
        if draft.stripes[push].is_empty() {
            draft.plant(push, taper, NormExponent::new(COLD[0]), rng);
        }
    }
}

fn improve(draft: &mut Solution, schedule: &[u32], rng: &mut Rng) {
    for sharpness in schedule.iter().map(|&q| NormExponent::new(q)) {
        draft.replace(sharpness, rng);
        draft.rework(sharpness, |tree| tree.regraft(0.0, rng));
        draft.reweigh(sharpness);
    }
}

fn better<'a>(held: Solution<'a>, other: Solution<'a>, margin: f64) -> Solution<'a> {
    if other.cost() < held.cost() - margin { other } else { held }
}
