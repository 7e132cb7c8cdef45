//! `tributary chaos`: small simulated swarms, each with faults drawn from its seed. The faults
//! heal, and then every viewer must play on.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{anyhow, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;
use tributary_daemon::process::{Shutdown, say};
use tributary_daemon::text::TomlFile;

use crate::record::{Sample, Viewing};
use crate::run::{Backend, play};
use crate::scenario::{Scenario, Step};
use crate::sim::{Fault, Simulation};

/// Faults start after the first moment and are healed by the second.
const STORMY: (u32, u32) = (2, 45);
/// A vanished daemon is forgotten after 12 s, and a failed dial repeated after 10 s.
const RECOVERED: u32 = STORMY.1 + 25;
const SECONDS: u32 = RECOVERED + 15;
/// What others' faults may cost a viewer in all, while the tracker and the origin are up.
const BYSTANDER_STALL_SECONDS: f64 = 1.0;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How many seeds to run
    #[arg(long, value_name = "N", default_value_t = 1000)]
    seeds: u64,
    /// The first of them. With --seeds 1, its swarm and its faults are printed
    #[arg(long, value_name = "N", default_value_t = 1)]
    first: u64,
}

/// A swarm and what befalls it. Only the group "fragile" is killed, and only the others, which
/// are numbered first, have faults.
struct ChaosRun {
    scenario: String,
    /// When a peer's fault starts (`true`) or is healed, in order.
    faults: VecDeque<(f64, u32, Fault, bool)>,
    spares_the_servers: bool,
}

impl ChaosRun {
    fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (viewers, helpers) = (rng.u32(3..=6), rng.u32(0..=2));
        let mut scenario = swarm(viewers, helpers, &mut rng);
        let spell = |rng: &mut Rng| {
            let start = rng.u32(STORMY.0..STORMY.1 - 1);
            (f64::from(start) + rng.f64(), f64::from(rng.u32(start + 1..=STORMY.1)))
        };
        let spares_the_servers = rng.bool();
        for victim in ["fragile", "origin", "tracker", "portal"] {
            let (at, healed) = spell(&mut rng);
            let is_spared = spares_the_servers && matches!(victim, "origin" | "tracker");
            if rng.u8(..3) > 0 && !is_spared {
                let pause = healed - at;
                scenario += &format!(
                    "[[fault]]\nat = {at:.3}\nkill = \"{victim}\"\nrestart_after = {pause:.3}\n"
                );
            }
        }
        let mut faults = Vec::new();
        for fault in {
            use Fault::*;
            [Sleeps, DiskIsFull, DiskRots, RouterIsClosed, Withholds, Lies]
        } {
            let odds = if fault == Fault::RouterIsClosed { 2 } else { 6 };
            for peer in 0..viewers + helpers {
                let (at, healed) = spell(&mut rng);
                if rng.u8(..odds) == 0 {
                    faults.extend([(at, peer, fault, true), (healed, peer, fault, false)]);
                }
            }
        }
        faults.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { scenario, faults: faults.into(), spares_the_servers }
    }

    /// Runs it, and fails with what went wrong.
    fn undergo(self, seed: u64) -> anyhow::Result<()> {
        let file = TomlFile::from_text("chaos.toml", self.scenario);
        let plan = Scenario::read("chaos", &file)?.plan(seed);
        let sleepers = self.faults.iter().filter(|it| it.2 == Fault::Sleeps);
        let sleepers: Vec<_> = sleepers.map(|it| it.1 as usize).collect();
        let (simulation, faults) = (Simulation::new(&plan)?, self.faults);
        let mut backend = FaultySim { simulation, faults, seconds: Vec::new() };

        play(&plan, &mut backend, |_| Ok(()))?;

        let [recovered, last] = [RECOVERED, SECONDS].map(|at| &backend.seconds[at as usize - 1]);
        for (before, after) in recovered.iter().zip(last).filter(|pair| pair.1.is_open) {
            let (peer, stalled) = (after.peer, after.stall_seconds);
            ensure!(
                after.playing > before.playing && stalled == before.stall_seconds,
                "peer {peer} is stalled after all has healed"
            );
            let is_bystander = self.spares_the_servers && !sleepers.contains(&peer);
            ensure!(
                !is_bystander || stalled < BYSTANDER_STALL_SECONDS && after.failures == 0,
                "peer {peer} stalled for {stalled:.1} s, though the origin was there"
            );
        }
        Ok(())
    }
}

fn swarm(viewers: u32, helpers: u32, rng: &mut Rng) -> String {
    let (loss, delay) = ([0.0, 0.01, 0.05][rng.usize(..3)], [10, 30, 100][rng.usize(..3)]);
    let (gap, declared) = (rng.u8(..3), rng.bool());
    let uplinks = r#"uplink = ["0bit", "300kbit", "1mbit", "3mbit"]"#;
    format!(
        r#"seconds = {SECONDS}
portal = true
isp = [{{ name = "east" }}, {{ name = "west" }}]
link = [{{ between = ["east", "west"], delay_ms = {delay}, loss = {loss} }}]
title = [{{ name = "film", rate = "500kbit", seconds = 600 }}]
group = [
    {{ name = "viewers", count = {viewers}, {uplinks}, gap = {gap}, position = [0, 20] }},
    {{ name = "helpers", count = {helpers}, role = "helper", uplink = "2mbit", storage = "20MB" }},
    {{ name = "fragile", count = 2, uplink = "2mbit", declared = {declared}, position = [0, 20] }},
]
"#
    )
}

/// A simulation with faults woven into its timeline.
struct FaultySim<'a> {
    simulation: Simulation<'a>,
    faults: VecDeque<(f64, u32, Fault, bool)>,
    /// The players at the end of each second.
    seconds: Vec<Vec<Viewing>>,
}

impl Backend for FaultySim<'_> {
    fn advance(&mut self, seconds: f64) -> anyhow::Result<()> {
        while let Some((at, peer, fault, starts)) = self.faults.pop_front_if(|it| it.0 < seconds) {
            self.simulation.advance(at)?;
            if starts {
                self.simulation.afflict(peer, fault);
            } else {
                self.simulation.heal(peer, fault);
            }
        }
        self.simulation.advance(seconds)
    }

    fn perform(&mut self, step: Step) -> anyhow::Result<()> {
        self.simulation.perform(step)
    }

    fn sample(&mut self) -> Sample {
        let sample = self.simulation.sample();
        self.seconds.push(sample.viewings.clone());
        sample
    }
}

pub(crate) fn run(Options { seeds, first }: Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    if seeds == 1 {
        let ChaosRun { scenario, faults, .. } = ChaosRun::draw(first);
        say(scenario);
        for (at, peer, fault, starts) in faults {
            say(format_args!(
                "# {at:.1} s, peer {peer}: {fault:?} {}",
                if starts { "" } else { "ends" }
            ));
        }
    }
    let (taken, failed, bar) = (AtomicU64::new(0), AtomicU64::new(0), ProgressBar::new(seeds));
    let work = || {
        let numbers = std::iter::repeat_with(|| taken.fetch_add(1, Relaxed));
        for number in numbers.take_while(|&number| number < seeds && !shutdown.is_requested()) {
            let seed = first.wrapping_add(number);
            let outcome = std::panic::catch_unwind(|| ChaosRun::draw(seed).undergo(seed));
            if let Err(cause) =
                outcome.unwrap_or_else(|_| Err(anyhow!("a node panicked, or broke a rule")))
            {
                failed.fetch_add(1, Relaxed);
                bar.suspend(|| say(format_args!("seed {seed}: {cause}")));
            }
            bar.inc(1);
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    bar.finish_and_clear();
    let (ran, failed) = (bar.position(), failed.into_inner());
    ensure!(failed == 0, "{failed} of {ran} seeds failed: replay one with --first N --seeds 1");
    say(format_args!("{ran} seeds passed"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swarms_come_through_their_faults() {
        for seed in 1..=24 {
            ChaosRun::draw(seed)
                .undergo(seed)
                .unwrap_or_else(|cause| panic!("seed {seed}: {cause}"));
        }
    }

    #[test]
    fn an_origin_that_never_returns_is_noticed() {
        let fault = "[[fault]]\nat = 5\nkill = \"origin\"";
        let scenario = swarm(3, 0, &mut Rng::with_seed(1)) + fault;
        let run = ChaosRun { scenario, faults: VecDeque::new(), spares_the_servers: false };
        assert!(run.undergo(1).unwrap_err().to_string().contains("is stalled"));
    }
}
