//! What Goal Attainment is compared with, at flow level on the same topology: Yang and Xu's
//! Weighted Sum and Even Allocation, and the whole curve of origin load against ISP cost.

use std::collections::BTreeSet;

use serde::Serialize;

use super::program::Terms;
use super::{Link, Model, Optimum, Store, Swarm, Unsolved};
use crate::record::mean;

/// The paper's weights on the origin's load (a) and on idle uplink (b).
const ORIGIN_WEIGHT: f64 = 1.0;
const IDLE_WEIGHT: f64 = 0.5;
/// The curve is convex and has few corners, so this many chords follow it closely.
const CURVE_STEPS: u32 = 12;
/// Bounds taken from other solutions get this much room, in media rates.
const ROOM: f64 = 1e-5;

/// What an allocation comes to.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Outcome {
    pub(crate) origin: f64,
    pub(crate) cost: f64,
    /// What peers feed a viewer, in its media rates.
    pub(crate) least_fed: f64,
    pub(crate) mean_fed: f64,
}

impl Outcome {
    pub(crate) fn new(origin: f64, cost: f64, fed: &[f64]) -> Self {
        let least_fed = fed.iter().copied().reduce(f64::min).unwrap_or_default();
        Self { origin, cost, least_fed, mean_fed: mean(fed.iter().copied()) }
    }
}

/// A point on the curve.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Frontier {
    pub(crate) cost: f64,
    pub(crate) origin: f64,
}

impl Swarm {
    /// Of the allocations that reach `best`, the one that feeds no more than it must.
    pub(crate) fn goal_attainment(&self, best: Optimum) -> Result<Outcome, Unsolved> {
        let model = Model::new(self);
        let mut program = model.program.clone();
        model.add_goals(&mut program, best.slack.map_or(0.0, |slack| slack + ROOM), None);
        program.at_most(model.load.clone(), best.origin / model.unit + ROOM);
        program.at_most(model.cost.clone(), best.cost / model.unit + ROOM);
        let everything = [model.fed.concat(), model.load.clone()].concat();
        Ok(model.outcome(&program.solve(&everything)?.1))
    }

    /// Minimises a weighted sum of origin load, idle uplink and ISP cost. It heeds no goals.
    pub(crate) fn weighted_sum(&self, cost_weight: f64) -> Result<Outcome, Unsolved> {
        let (model, mut objective) = (Model::new(self), Terms::new());
        for (terms, weight) in [
            (&model.load, ORIGIN_WEIGHT - IDLE_WEIGHT),
            (&model.fed.concat(), -IDLE_WEIGHT),
            (&model.cost, cost_weight),
        ] {
            objective.extend(terms.iter().map(|&(variable, by)| (variable, by * weight)));
        }
        Ok(model.outcome(&model.program.solve(&objective)?.1))
    }

    /// Each uploader gives its links equal shares, as far as it holds their videos. A helper
    /// keeps the same fraction of each video that its links want.
    pub(crate) fn even_allocation(&self) -> Outcome {
        let mut links = vec![Vec::new(); self.uploaders.len()];
        self.links.iter().for_each(|link| links[link.uploader].push(link));
        let video = |link: &&Link| self.viewers[link.viewer].video;
        let (mut fed, mut origin, mut cost) = (vec![0.0; self.viewers.len()], 0.0, 0.0);
        for (uploader, links) in self.uploaders.iter().zip(&links) {
            let wanted: BTreeSet<_> = links.iter().map(video).collect();
            let bytes: f64 = wanted.iter().map(|&video| self.videos[video].size.0 as f64).sum();
            for link in links {
                let held = match &uploader.store {
                    Store::Fixed(held) => held[video(link)],
                    Store::Chosen(disk) => (disk.0 as f64 / bytes).min(1.0),
                };
                let whole = self.videos[video(link)].rate.0;
                let rate = (uploader.uplink.0 / links.len() as f64).min(held * whole);
                fed[link.viewer] += rate / whole;
                cost += rate * link.cost;
            }
        }
        for (viewer, fed) in self.viewers.iter().zip(&fed) {
            let rest = (1.0 - fed).max(0.0) * self.videos[viewer.video].rate.0;
            (origin, cost) = (origin + rest, cost + rest * viewer.origin_cost);
        }
        Outcome::new(origin, cost, &fed)
    }

    /// The least origin load at each ISP cost, from the least cost to the least load.
    pub(crate) fn curve(&self) -> Result<Vec<Frontier>, Unsolved> {
        let model = Model::new(self);
        let least_within = |objective, bounded: &Terms, bound: f64| {
            let mut program = model.program.clone();
            program.at_most(bounded.clone(), bound + ROOM);
            program.minimise(objective)
        };
        let cheapest = model.program.minimise(&model.cost)?.max(0.0);
        let dearest = least_within(&model.cost, &model.load, model.program.minimise(&model.load)?)?;
        let steps = if dearest > cheapest + ROOM { CURVE_STEPS } else { 0 };
        let point = |step| {
            let cost = cheapest + (dearest - cheapest) * f64::from(step) / f64::from(CURVE_STEPS);
            let origin = least_within(&model.load, &model.cost, cost)?.max(0.0);
            Ok(Frontier { cost: cost * model.unit.0, origin: origin * model.unit.0 })
        };
        (0..=steps).map(point).collect()
    }
}

impl Model<'_> {
    fn outcome(&self, values: &[f64]) -> Outcome {
        let sum = |terms: &Terms| {
            let sum: f64 = terms.iter().map(|&(variable, by)| values[variable] * by).sum();
            sum.max(0.0) * self.unit.0
        };
        let rates = self.swarm.viewers.iter().map(|viewer| self.swarm.videos[viewer.video].rate.0);
        let fed: Vec<_> = self.fed.iter().zip(rates).map(|(fed, rate)| sum(fed) / rate).collect();
        Outcome::new(sum(&self.load), sum(&self.cost), &fed)
    }
}
