//! The swarm's settled point beside Goal Attainment's optimum and the baselines, as figures, as a
//! table and as a plot.

use std::collections::BTreeMap;

use serde::Serialize;
use tributary_wire::Rate;

use super::chart::{Axis, Frame};
use crate::optimum::{Frontier, Outcome, Swarm, Unsolved};
use crate::record::{Second, mean};

/// The paper's range for Weighted Sum's weight on cost (c). At 0.5 and 1 it has no one answer.
const COST_WEIGHTS: [f64; 7] = [0.2, 0.4, 0.6, 0.8, 1.2, 1.6, 2.0];
const MEGA: f64 = 1e6;

/// All but `swarm` are exact, on the topology of one moment. Rates are payload.
#[derive(Debug, Serialize)]
pub(super) struct TradeOff {
    at: u32,
    origin_goal: Option<f64>,
    cost_goal: Option<f64>,
    /// Means over the run's last third.
    swarm: Outcome,
    /// `None` if the hard goals cannot all be met.
    goal_attainment: Option<Outcome>,
    weighted_sum: Vec<Weighted>,
    even_allocation: Outcome,
    curve: Vec<Frontier>,
}

#[derive(Debug, Serialize)]
struct Weighted {
    cost_weight: f64,
    #[serde(flatten)]
    outcome: Outcome,
}

impl TradeOff {
    pub(super) fn of(at: u32, swarm: &Swarm, seconds: &[Second]) -> Result<Self, Unsolved> {
        let weighted =
            |cost_weight| Ok(Weighted { cost_weight, outcome: swarm.weighted_sum(cost_weight)? });
        let best = swarm.solve().ok();
        Ok(Self {
            at,
            origin_goal: swarm.origin_goal.map(|goal| goal.bound.0),
            cost_goal: swarm.cost_goal.map(|goal| goal.bound.0),
            swarm: settled(&seconds[seconds.len() * 2 / 3..]),
            goal_attainment: best.map(|best| swarm.goal_attainment(best)).transpose()?,
            weighted_sum: COST_WEIGHTS.into_iter().map(weighted).collect::<Result<_, _>>()?,
            even_allocation: swarm.even_allocation(),
            curve: swarm.curve()?,
        })
    }

    pub(super) fn plot(&self) -> String {
        let point = |outcome: &Outcome| (outcome.cost / MEGA, outcome.origin / MEGA);
        // The sizes differ so that marks in one place all show.
        let marks = [
            (
                "Weighted Sum",
                "c2 ring",
                8.5,
                self.weighted_sum.iter().map(|w| point(&w.outcome)).collect(),
            ),
            ("Even Allocation", "c3", 3.5, vec![point(&self.even_allocation)]),
            ("Goal Attainment", "c1 ring", 5.5, self.goal_attainment.iter().map(point).collect()),
            ("this swarm", "c0", 3.5, vec![point(&self.swarm)]),
        ];
        let curve: Vec<_> =
            self.curve.iter().map(|it| (it.cost / MEGA, it.origin / MEGA)).collect();
        let [cost_goal, origin_goal] =
            [self.cost_goal, self.origin_goal].map(|it| Some(it? / MEGA));
        let all = || marks.iter().flat_map(|mark| &mark.3).chain(&curve);
        let x = Axis::around(all().map(|point| point.0).chain(cost_goal));
        let y = Axis::around(all().map(|point| point.1).chain(origin_goal));
        let mut frame = Frame::new(x, y, "");
        frame.line("c5", &curve);
        frame.key("c5", "exact curve");
        cost_goal.iter().for_each(|&at| frame.line("c4 dashed", &[(at, 0.0), (at, y.most)]));
        origin_goal.iter().for_each(|&at| frame.line("c4 dashed", &[(0.0, at), (x.most, at)]));
        if cost_goal.or(origin_goal).is_some() {
            frame.key("c4 dashed", "goals");
        }
        for (label, class, radius, points) in marks.iter().filter(|mark| !mark.3.is_empty()) {
            frame.dots(class, *radius, points);
            frame.key(&format!("{class} dot"), label);
        }
        frame.finish("The trade-off", "origin load (up) against ISP cost (across), Mbit/s")
    }

    pub(super) fn table(&self) -> String {
        let mut rows = vec![("This swarm, last third".to_owned(), cells(&self.swarm))];
        rows.extend(self.goal_attainment.map(|best| ("Goal Attainment".into(), cells(&best))));
        for same in self.weighted_sum.chunk_by(|a, b| loads(&a.outcome) == loads(&b.outcome)) {
            let last = same[1..].last().map(|last| format!("–{}", last.cost_weight));
            let label =
                format!("Weighted Sum, c {}{}", same[0].cost_weight, last.unwrap_or_default());
            rows.push((label, cells(&same[0].outcome)));
        }
        rows.push(("Even Allocation".into(), cells(&self.even_allocation)));
        let rows = rows.iter().map(|(label, cells)| format!("<tr><th>{label}</th>{cells}</tr>\n"));
        format!(
            "<figure><figcaption>Baselines <small>exact, on the topology at {} s; fed by peers, in \
             media rates</small></figcaption><table class=\"plain\"><tr><th></th><th>origin</th>\
             <th>ISP cost</th><th>least fed</th><th>mean fed</th></tr>\n{}</table></figure>\n",
            self.at,
            rows.collect::<String>()
        )
    }
}

fn settled(seconds: &[Second]) -> Outcome {
    let mut fed = BTreeMap::<_, Vec<_>>::new();
    for &(viewer, share) in seconds.iter().flat_map(|second| &second.fed) {
        fed.entry(viewer).or_default().push(share);
    }
    let of = |rate: fn(&Second) -> f64| mean(seconds.iter().map(rate));
    let fed: Vec<_> = fed.into_values().map(mean).collect();
    Outcome::new(of(|second| second.origin), of(|second| second.cost), &fed)
}

/// Origin load and cost, without the solver's noise.
fn loads(outcome: &Outcome) -> [Rate; 2] {
    [outcome.origin, outcome.cost].map(|rate| Rate((rate / 1e3).round() * 1e3))
}

fn cells(outcome: &Outcome) -> String {
    let ([origin, cost], Outcome { least_fed, mean_fed, .. }) = (loads(outcome), outcome);
    format!("<td>{origin}</td><td>{cost}</td><td>{least_fed:.2}</td><td>{mean_fed:.2}</td>")
}
