//! A packing scenario's results, as `report.json` and `report.html`.

use std::path::Path;

use serde::Serialize;

use super::world::World;
use super::{Outcome, Spec};
use crate::report::{self, Axis, Frame, Sheet};
use crate::scenario::Loaded;

/// Goes up when a field of `report.json` is removed or changes its meaning.
const FORMAT: u32 = 1;
const NOTES: [&str; 3] = [
    "These are fluid rates over known capacities. Headers, delay and the time to fill the trees are left out.",
    "The bound is the longest time that the downlinks, the uplinks or the links between ISPs need by themselves. Where two of those bind at once, it may be out of reach.",
    "The arborescences are the best iterate of Zheng, Cho and Xia’s algorithm, with no limit on trees or depth. FastReplica has the best sizes for its pieces, and may pass through other ISPs.",
];

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    format: u32,
    scenario: String,
    about: String,
    /// What `--set` changed.
    pub(crate) settings: Vec<String>,
    seed: u64,
    notes: [&'static str; 3],
    pub(crate) hosts: usize,
    isps: usize,
    pub(super) phases: Vec<Phase>,
}

#[derive(Debug, Serialize)]
pub(super) struct Phase {
    pub(super) phase: u32,
    pub(super) transfers: Vec<String>,
    pub(super) bound_seconds: f64,
    pub(super) planner: Outcome,
    /// By the wall clock.
    pub(super) planning_seconds: f64,
    pub(super) arborescences: Outcome,
    /// Iterations of that baseline, and its time after each.
    pub(super) descent_seconds: Vec<(usize, f64)>,
    pub(super) fast_replica: Outcome,
}

impl Report {
    pub(super) fn new(
        scenario: &Loaded<Spec>,
        seed: u64,
        world: &World,
        phases: Vec<Phase>,
    ) -> Self {
        Self {
            format: FORMAT,
            scenario: scenario.name().into(),
            about: scenario.spec().about.clone(),
            settings: Vec::new(),
            seed,
            notes: NOTES,
            hosts: world.isp.len(),
            isps: world.isps,
            phases,
        }
    }

    /// The figures, each with its label, for people.
    pub(crate) fn lines(&self) -> Vec<(String, String)> {
        let mut lines = Vec::new();
        for phase in &self.phases {
            if self.phases.len() > 1 {
                lines.push((format!("Phase {}", phase.phase), phase.transfers.join(", ")));
            }
            let planning = format!(", planned in {:.0} ms", phase.planning_seconds * 1e3);
            let figures = [
                ("Bound", duration(phase.bound_seconds)),
                ("Planner", phase.describe(phase.planner) + &planning),
                ("Arborescences", phase.describe(phase.arborescences)),
                ("FastReplica", phase.describe(phase.fast_replica)),
            ];
            lines.extend(figures.map(|(label, text)| (label.to_owned(), text)));
        }
        lines
    }

    pub(crate) fn write(&self, folder: &Path) -> anyhow::Result<()> {
        let sheet = Sheet {
            name: &self.scenario,
            about: &self.about,
            command: format!("run {} --seed {}", self.scenario, self.seed),
            settings: &self.settings,
            lines: self.lines(),
            figures: self.phases.iter().map(|it| it.figure(self.phases.len() > 1)).collect(),
            notes: self.notes.into(),
        };
        report::write(folder, self, sheet.render())
    }
}

impl Phase {
    fn describe(&self, Outcome { seconds, trees, depth, cross_isp }: Outcome) -> String {
        let (time, over) = (duration(seconds), seconds / self.bound_seconds);
        let plural = if trees == 1 { "" } else { "s" };
        let cross_isp = cross_isp.map(|it| format!(", cross-ISP {it:.2}")).unwrap_or_default();
        format!("{time}, {over:.3} of the bound, {trees} tree{plural}, depth {depth}{cross_isp}")
    }

    fn figure(&self, is_one_of_many: bool) -> String {
        let share = |seconds: f64| 100.0 * self.bound_seconds / seconds;
        let curve: Vec<_> =
            self.descent_seconds.iter().map(|it| (it.0 as f64, share(it.1))).collect();
        let x = Axis::around(curve.iter().map(|point| point.0));
        let mut frame = Frame::new(x, Axis::around([100.0].into_iter()), "");
        let level = |seconds| vec![(0.0, share(seconds)), (x.most, share(seconds))];
        let lines = [
            ("c0", "planner", level(self.planner.seconds)),
            ("c1", "arborescences, by iteration", curve),
            ("c2", "adaptive FastReplica", level(self.fast_replica.seconds)),
            ("c5 dashed", "bound", level(self.bound_seconds)),
        ];
        lines.iter().rev().for_each(|(class, _, points)| frame.line(class, points));
        lines.iter().for_each(|(class, label, _)| frame.key(class, label));
        let phase =
            if is_one_of_many { format!(" in phase {}", self.phase) } else { String::new() };
        frame.finish(&format!("Rate{phase}"), "percent of the bound")
    }
}

fn duration(seconds: f64) -> String {
    if seconds < 120.0 { format!("{seconds:.2} s") } else { format!("{:.2} min", seconds / 60.0) }
}
