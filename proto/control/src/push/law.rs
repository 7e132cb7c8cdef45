//! The tree-packing law, after Zheng, Cho and Xia: a norm of utilisations prices every resource,
//! and weight moves towards the cheapest tree. `docs/laws/push.md` derives it in these names.

use super::packing::problem::{IspLink, Problem};
use super::packing::solution::Stripe;

// Prices: what a load costs, and what one more copy on a resource would add.

/// 10% more traffic between ISPs must save 2% of the time.
const TOLL: f64 = 0.2;

/// The exponent of the norm that stands in for the largest utilisation (q).
#[derive(Clone, Copy)]
pub(super) struct NormExponent {
    pub(super) q: f64,
    squarings: u32,
    /// The power of a smaller number is as good as 0, and that of a larger might overflow.
    least: f64,
    most: f64,
}

impl NormExponent {
    /// `q` is a power of two.
    pub(super) fn new(q: u32) -> Self {
        let root = |value: f64| (0..q.ilog2()).fold(value, |value, _| value.sqrt());
        Self { q: q.into(), squarings: q.ilog2(), least: root(1e-14), most: root(1e100) }
    }

    /// `value` to the power of q. Past what a float holds it keeps the order, but not the size.
    pub(super) fn raise(self, value: f64) -> f64 {
        if value < self.least {
            0.0
        } else if value > self.most {
            1e100 * value / self.most
        } else {
            (0..self.squarings).fold(value, |value, _| value * value)
        }
    }
}

/// The copies that each resource carries, and that cross between ISPs, for each bit pushed.
#[derive(Clone)]
pub(super) struct Load {
    pub(super) on: Vec<f64>,
    pub(super) crossings: f64,
}

impl Load {
    pub(super) fn none(problem: &Problem) -> Self {
        Self { on: vec![0.0; problem.capacity.len()], crossings: 0.0 }
    }

    /// The seconds for each bit pushed that the fullest resource takes.
    pub(super) fn time(&self, problem: &Problem) -> f64 {
        self.times(problem).fold(0.0, f64::max)
    }

    /// The q-norm of the resources' times (N).
    pub(super) fn smooth_time(&self, problem: &Problem, sharpness: NormExponent) -> f64 {
        let time = self.time(problem);
        let powers = self.times(problem).map(|each| sharpness.raise(each / time));
        time * (0..sharpness.squarings).fold(powers.sum(), |sum: f64, _| sum.sqrt())
    }

    /// What the search lowers.
    pub(super) fn smooth_cost(&self, problem: &Problem, sharpness: NormExponent) -> f64 {
        self.smooth_time(problem, sharpness).ln() + self.tolls(problem)
    }

    /// What packings are judged by.
    pub(super) fn cost(&self, problem: &Problem) -> f64 {
        self.time(problem).ln() + self.tolls(problem)
    }

    /// What one more copy between ISPs costs.
    pub(super) fn toll(&self, problem: &Problem) -> f64 {
        TOLL / self.crossings.max(problem.needed_crossings).max(1.0)
    }

    /// The integral of [`Self::toll`] from the crossings that are needed.
    fn tolls(&self, problem: &Problem) -> f64 {
        let knee = problem.needed_crossings.max(1.0);
        let below = (self.crossings.min(knee) - problem.needed_crossings) / knee;
        TOLL * (below + (self.crossings / knee).max(1.0).ln())
    }

    fn times(&self, problem: &Problem) -> impl Iterator<Item = f64> {
        let times = self.on.iter().zip(&problem.capacity).map(|(on, rate)| on / rate.max(1.0));
        times.chain([problem.downlink_time])
    }
}

/// The prices that one tree sees, which follow each edge that it gains or loses.
pub(super) struct Prices<'a> {
    problem: &'a Problem,
    sharpness: NormExponent,
    /// The load of one edge of this tree.
    copy: f64,
    time: f64,
    toll: f64,
    load: Vec<f64>,
    /// Of the next copy on each resource.
    next: Vec<f64>,
}

impl<'a> Prices<'a> {
    /// `load` is that of the other trees. A resource is full if it takes `time`.
    pub(super) fn new(
        problem: &'a Problem,
        sharpness: NormExponent,
        load: Vec<f64>,
        copy: f64,
        time: f64,
        toll: f64,
    ) -> Self {
        let next = vec![0.0; load.len()];
        let mut prices = Self { problem, sharpness, copy, time, toll: toll * copy, load, next };
        (0..prices.load.len()).for_each(|resource| prices.shift(resource, 0.0));
        prices
    }

    pub(super) fn uplink(&self, host: usize) -> f64 {
        self.next[host]
    }

    pub(super) fn edge(&self, parent: usize, child: usize) -> f64 {
        self.next[parent]
            + match self.problem.way(parent, child) {
                IspLink::Inside => 0.0,
                IspLink::Free => self.toll,
                IspLink::Limited(link) => self.toll + self.next[link as usize],
                IspLink::Closed => f64::INFINITY,
            }
    }

    /// The copies that a host could still send in the time.
    pub(super) fn spare(&self, host: usize) -> f64 {
        (self.problem.capacity[host] * self.time - self.load[host]) / self.copy
    }

    /// Adds an edge's load, or with -1 takes it away.
    pub(super) fn charge(&mut self, parent: usize, child: usize, copies: f64) {
        self.shift(parent, copies);
        if let IspLink::Limited(link) = self.problem.way(parent, child) {
            self.shift(link as usize, copies);
        }
    }

    fn shift(&mut self, resource: usize, copies: f64) {
        self.load[resource] += copies * self.copy;
        let (load, room) = (self.load[resource], self.problem.capacity[resource].max(1.0));
        let power = |load: f64| self.sharpness.raise(load / (room * self.time));
        self.next[resource] = (power(load + self.copy) - power(load)) / self.sharpness.q;
    }
}

// Weights: diagonally scaled gradient projection.

const MOST_STEPS: usize = 96;
const MOST_HALVINGS: usize = 10;
/// A step that saves less than this much of the time is the last.
const SETTLED: f64 = 1e-7;

/// Changes the weights of a push of `size`. `others` is the load of every other push.
pub(super) fn descend(
    problem: &Problem,
    sharpness: NormExponent,
    others: &Load,
    size: f64,
    stripes: &mut [Stripe],
) {
    let load_at = |weights: &[f64]| {
        let mut load = others.clone();
        stripes.iter().zip(weights).for_each(|(it, weight)| it.add_to(&mut load, size * weight));
        let cost = load.smooth_cost(problem, sharpness);
        (load, cost)
    };
    let mut weights: Vec<_> = stripes.iter().map(|stripe| stripe.weight).collect();
    let ((mut load, mut cost), mut step) = (load_at(&weights), 1.0f64);
    for _ in 0..MOST_STEPS {
        let Some((cheapest, shifts)) = shifts(problem, sharpness, &load, size, stripes) else {
            break;
        };
        let steps = std::iter::successors(Some((2.0 * step).min(1.0)), |step| Some(step / 2.0));
        let mut trials = steps.take(MOST_HALVINGS).map(|step| {
            let lowered = weights.iter().zip(&shifts).map(|(weight, by)| weight - step * by);
            let mut trial: Vec<_> = lowered.map(|weight| weight.max(0.0)).collect();
            trial[cheapest] += (1.0 - trial.iter().sum::<f64>()).max(0.0);
            (load_at(&trial), trial, step)
        });
        let Some(better) = trials.find(|((_, after), ..)| *after < cost) else { break };
        let before = cost;
        ((load, cost), weights, step) = better;
        if before - cost < SETTLED {
            break;
        }
    }
    stripes.iter_mut().zip(weights).for_each(|(stripe, weight)| stripe.weight = weight);
}

/// The cheapest tree, and the weight that a Newton step would move to it from each tree alone.
fn shifts(
    problem: &Problem,
    sharpness: NormExponent,
    load: &Load,
    size: f64,
    stripes: &[Stripe],
) -> Option<(usize, Vec<f64>)> {
    let (time, toll) = (load.smooth_time(problem, sharpness), load.toll(problem));
    // The cost's first and second derivatives by each resource's load.
    let derive = |(&load, capacity): (&f64, &f64)| match load / (capacity * time) {
        used if load > 0.0 => {
            let price = sharpness.raise(used) / load;
            (price, price * (sharpness.q - 1.0) / load)
        }
        _ => (0.0, 0.0),
    };
    let (price, bend): (Vec<_>, Vec<_>) = load.on.iter().zip(&problem.capacity).map(derive).unzip();
    let slope = |stripe: &Stripe| {
        let resources = stripe.copies.iter().map(|&(resource, copies)| copies * price[resource]);
        resources.sum::<f64>() + toll * stripe.crossings
    };
    let slopes: Vec<_> = stripes.iter().map(slope).collect();
    let cheapest = (0..slopes.len()).min_by(|&a, &b| slopes[a].total_cmp(&slopes[b]))?;
    let (mut of_cheapest, mut own_curve) = (vec![0.0; price.len()], 0.0);
    for &(resource, copies) in &stripes[cheapest].copies {
        of_cheapest[resource] = copies;
        own_curve += copies * copies * bend[resource];
    }
    let shift = |(stripe, slope): (&Stripe, &f64)| {
        let terms = stripe.copies.iter().map(|&(resource, copies)| {
            copies * (copies - 2.0 * of_cheapest[resource]) * bend[resource]
        });
        let curve = size * (own_curve + terms.sum::<f64>());
        ((slope - slopes[cheapest]) / curve.max(1e-12)).min(1.0)
    };
    Some((cheapest, stripes.iter().zip(&slopes).map(shift).collect()))
}
