//! `tributary chaos`: small swarms, each with faults drawn from its seed. The faults heal, and then
//! every viewer must play on.

mod draw;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{anyhow, ensure};
use indicatif::ProgressBar;
use tributary_daemon::process::{Shutdown, UsageError, say};
use tributary_daemon::text::TomlFile;

use self::draw::{ChaosRun, FaultStep, OF_THE_HOST, RECOVERED, SECONDS};
use crate::real::{Interrupted, Testbed};
use crate::record::{Sample, Viewing};
use crate::run::{Backend, Engine, play};
use crate::scenario::{Daemon, Plan, Scenario, Step};
use crate::sim::Simulation;

/// What others' faults may cost a viewer in all, while the tracker and the origin are up.
const BYSTANDER_STALL_SECONDS: f64 = 1.0;
/// Real daemons mostly wait.
const REAL_RUNS_A_CORE: usize = 2;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// How many seeds to run
    #[arg(long, value_name = "N", default_value_t = 1000)]
    seeds: u64,
    /// The first of them. With --seeds 1, its swarm and its faults are printed
    #[arg(long, value_name = "N", default_value_t = 1)]
    first: u64,
    /// What runs the swarms: sim, or netns for real daemons, which take 90 s a seed
    #[arg(long, value_enum, ignore_case = true, hide_possible_values = true, default_value_t = Engine::Sim)]
    engine: Engine,
}

/// Runs a swarm, on real daemons if it is given their `Shutdown`, and fails with what went wrong.
fn undergo(run: ChaosRun, seed: u64, real: Option<&Shutdown>) -> anyhow::Result<()> {
    let file = TomlFile::from_text("chaos.toml", run.scenario.clone());
    let plan = Scenario::read("chaos", &file)?.plan(seed);
    let Some(shutdown) = real else { return judge(run, &plan, Simulation::new(&plan)?) };
    let out = tempfile::TempDir::with_prefix("tributary-chaos-")?;
    let outcome = judge(run, &plan, Testbed::new(&plan, Engine::Netns, out.path(), shutdown)?);
    outcome.map_err(|cause| match cause.is::<Interrupted>() {
        true => cause,
        false => anyhow!("{cause}. The logs are in {}", out.keep().display()),
    })
}

fn judge(run: ChaosRun, plan: &Plan, backend: impl Fallible) -> anyhow::Result<()> {
    let mut faulty = Faulty { backend, faults: run.faults.clone(), seconds: Vec::new() };
    play(plan, &mut faulty, |_| Ok(()))?;

    let [recovered, last] = [RECOVERED, SECONDS].map(|at| &faulty.seconds[at as usize - 1]);
    for (before, after) in recovered.iter().zip(last).filter(|pair| pair.1.is_open) {
        let (peer, stalled) = (after.peer, after.stall_seconds);
        ensure!(
            after.playing > before.playing && stalled == before.stall_seconds,
            "peer {peer} is stalled after all has healed"
        );
        let is_own =
            |it: &FaultStep| it.victim == Daemon::Peer(peer) && OF_THE_HOST.contains(&it.fault);
        let is_bystander = run.spares_the_servers && !run.faults.iter().any(is_own);
        ensure!(
            !is_bystander || stalled < BYSTANDER_STALL_SECONDS && after.failures == 0,
            "peer {peer} stalled for {stalled:.1} s, though the origin was there"
        );
    }
    Ok(())
}

/// An engine whose hosts can be given faults.
trait Fallible: Backend {
    fn apply(&mut self, step: FaultStep) -> anyhow::Result<()>;
}

impl Fallible for Simulation<'_> {
    fn apply(&mut self, FaultStep { victim, fault, starts, .. }: FaultStep) -> anyhow::Result<()> {
        let change = if starts { Self::afflict } else { Self::heal };
        change(self, self.host_of(victim), fault);
        Ok(())
    }
}

impl Fallible for Testbed<'_> {
    fn apply(&mut self, step: FaultStep) -> anyhow::Result<()> {
        self.set_fault(step.victim, step.fault, step.starts)
    }
}

/// An engine with faults woven into its timeline.
struct Faulty<B> {
    backend: B,
    faults: VecDeque<FaultStep>,
    /// The players at the end of each second.
    seconds: Vec<Vec<Viewing>>,
}

impl<B: Fallible> Backend for Faulty<B> {
    fn advance(&mut self, seconds: f64) -> anyhow::Result<()> {
        while let Some(step) = self.faults.pop_front_if(|it| it.at < seconds) {
            self.backend.advance(step.at)?;
            self.backend.apply(step)?;
        }
        self.backend.advance(seconds)
    }

    fn perform(&mut self, step: Step) -> anyhow::Result<()> {
        self.backend.perform(step)
    }

    fn sample(&mut self) -> Sample {
        let sample = self.backend.sample();
        self.seconds.push(sample.viewings.clone());
        sample
    }
}

pub(crate) fn run(
    Options { seeds, first, engine }: Options,
    shutdown: &Shutdown,
) -> anyhow::Result<()> {
    let remedy = "processes share one address and one link: use --engine netns";
    ensure!(engine != Engine::Processes, UsageError(remedy.into()));
    let real = (engine == Engine::Netns).then_some(shutdown);
    if seeds == 1 {
        let ChaosRun { scenario, faults, .. } = ChaosRun::draw(first, engine);
        say(scenario);
        for FaultStep { at, victim, fault, starts } in faults {
            say(format_args!(
                "# {at:.1} s, {victim:?}: {fault:?} {}",
                if starts { "" } else { "ends" }
            ));
        }
    }
    let (taken, failed, bar) = (AtomicU64::new(0), AtomicU64::new(0), ProgressBar::new(seeds));
    let work = || {
        let numbers = std::iter::repeat_with(|| taken.fetch_add(1, Relaxed));
        for number in numbers.take_while(|&number| number < seeds && !shutdown.is_requested()) {
            let seed = first.wrapping_add(number);
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                undergo(ChaosRun::draw(seed, engine), seed, real)
            }));
            if let Err(cause) =
                outcome.unwrap_or_else(|_| Err(anyhow!("a node panicked, or broke a rule")))
                && !cause.is::<Interrupted>()
            {
                failed.fetch_add(1, Relaxed);
                bar.suspend(|| say(format_args!("seed {seed}: {cause}")));
            }
            bar.inc(1);
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let threads = threads * if real.is_some() { REAL_RUNS_A_CORE } else { 1 };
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
    use crate::sim::Fault;

    #[test]
    fn swarms_come_through_their_faults() {
        // In the last, a viewer restarts over a lossy link with a sliver of a block in its cache.
        for seed in (1..=24).chain([941]) {
            undergo(ChaosRun::draw(seed, Engine::Sim), seed, None)
                .unwrap_or_else(|cause| panic!("seed {seed}: {cause}"));
        }
    }

    #[test]
    fn an_origin_that_never_returns_is_noticed() {
        let step = |fault| FaultStep { at: 5.0, victim: Daemon::Origin, fault, starts: true };
        for (kill, fault) in [
            ("[[fault]]\nat = 5\nkill = \"origin\"", None),
            ("", Some(Fault::Sleeps)),
            ("", Some(Fault::LinkIsDead)),
        ] {
            let scenario = draw::swarm(3, 0, &mut fastrand::Rng::with_seed(1)) + kill;
            let run = ChaosRun {
                scenario,
                faults: fault.map(step).into_iter().collect(),
                spares_the_servers: false,
            };
            assert!(
                undergo(run, 1, None).unwrap_err().to_string().contains("is stalled"),
                "{fault:?}"
            );
        }
    }
}
