mod broadcasts;
mod pushes;

use tributary_daemon::text::TomlFile;

use super::{Fault, Simulation};
use crate::report::{LiveReport, Report};
use crate::run::{Engine, play};
use crate::scenario::Scenario;

const SWARM: &str = r#"seconds = 30
[[isp]]
name = "lossy"
loss = 0.01
[[title]]
name = "film"
rate = "1mbit"
seconds = 120
[[group]]
name = "viewers"
count = 8
uplink = "2mbit"
gap = 1.5
"#;

fn simulate(extra: &str, seed: u64) -> Report {
    let file = TomlFile::from_text("swarm.toml", format!("{SWARM}{extra}"));
    let plan = Scenario::read("swarm", &file).unwrap().plan(seed);
    let record = play(&plan, &mut Simulation::new(&plan).unwrap(), |_| Ok(())).unwrap();
    Report::new(&plan, Engine::Sim, record)
}

/// Runs a scenario with its symbols followed, in which these peers ail from the start.
fn audited(scenario: &str, faults: &[(u32, Fault)]) -> Report {
    let file = TomlFile::from_text("test.toml", scenario);
    let plan = Scenario::read("test", &file).unwrap().plan(1);
    let mut simulation = Simulation::new(&plan).unwrap();
    simulation.start_audit();
    faults.iter().for_each(|&(peer, fault)| simulation.afflict(peer, fault));
    let record = play(&plan, &mut simulation, |_| Ok(())).unwrap();
    assert_eq!(simulation.breaches(), [""; 0]);
    let report = Report::new(&plan, Engine::Sim, record);
    let live = plan.is_live().then(|| LiveReport::new(&plan, &simulation.into_trace()));
    live.into_iter().fold(report, Report::with_live)
}

#[test]
fn a_seed_fixes_the_run_byte_for_byte() {
    let churn = "arrive_every = 4\nlifetime = 20";
    let run = |seed| serde_json::to_string(&simulate(churn, seed)).unwrap();
    assert!(run(1) == run(1));
    assert!(run(1).replace("\"seed\":1", "\"seed\":2") != run(2));
}

#[test]
fn viewers_with_uplink_to_spare_play_mostly_from_each_other() {
    let summary = simulate("", 1).summary;
    assert_eq!(summary.never_started, 0);
    assert!(summary.origin_share.unwrap() < 0.5, "{summary:?}");
    assert!(summary.stall_seconds < 1.0, "{summary:?}");
}

#[test]
fn a_swarm_whose_origin_dies_runs_dry() {
    let summary = simulate("[[fault]]\nat = 5\nkill = \"origin\"", 1).summary;
    assert!(summary.stall_seconds > 10.0, "{summary:?}");
}

#[test]
fn seeds_take_load_off_the_origin() {
    let seeds = "[[group]]\nname = \"seeds\"\nrole = \"seed\"\ncount = 2\nuplink = \"5mbit\"";
    let share = |extra| simulate(extra, 1).summary.origin_share.unwrap();
    assert!(share(seeds) < share(""));
}
