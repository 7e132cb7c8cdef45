//! Draws a small swarm and its faults from a seed.

use std::collections::VecDeque;

use fastrand::Rng;

use crate::run::Engine;
use crate::scenario::Daemon;
use crate::sim::Fault;

/// Faults start after the first moment and are healed by the second.
const STORMY: (u32, u32) = (2, 45);
/// A vanished daemon is forgotten after 12 s, and a failed dial repeated after 10 s.
pub(super) const RECOVERED: u32 = STORMY.1 + 25;
pub(super) const SECONDS: u32 = RECOVERED + 15;
/// The faults that stop a host's own player. Real daemons can be given these.
pub(super) const OF_THE_HOST: [Fault; 3] = [Fault::Sleeps, Fault::LinkIsDead, Fault::Moves];
const SIMULATED: [Fault; 5] =
    [Fault::DiskIsFull, Fault::DiskRots, Fault::RouterIsClosed, Fault::Withholds, Fault::Lies];

/// The start or the end of a fault.
#[derive(Debug, Clone, Copy)]
pub(super) struct FaultStep {
    pub(super) at: f64,
    pub(super) victim: Daemon,
    pub(super) fault: Fault,
    pub(super) starts: bool,
}

/// A swarm and what befalls it. Of the peers, only the group "fragile" is killed, and only the
/// others, which are numbered first, have faults.
pub(super) struct ChaosRun {
    pub(super) scenario: String,
    /// In order of time.
    pub(super) faults: VecDeque<FaultStep>,
    pub(super) spares_the_servers: bool,
}

impl ChaosRun {
    pub(super) fn draw(seed: u64, engine: Engine) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (viewers, helpers) = (rng.u32(3..=6), rng.u32(0..=2));
        let (scenario, spares_the_servers) = (swarm(viewers, helpers, rng), rng.bool());
        let mut run = Self { scenario, faults: VecDeque::new(), spares_the_servers };
        run.maybe_kill("fragile", rng);
        // A real portal is not ready until it has joined, which may have to wait for the healing.
        if engine == Engine::Sim {
            run.maybe_kill("portal", rng);
        }
        for (name, server) in [("origin", Daemon::Origin), ("tracker", Daemon::Tracker)] {
            match rng.u8(..3) > 0 {
                _ if spares_the_servers => {}
                true => run.kill(name, spell(rng)),
                false => run.disturb(server, rng),
            }
        }
        for peer in (0..(viewers + helpers) as usize).map(Daemon::Peer) {
            if rng.u8(..3) == 0 {
                run.disturb(peer, rng);
            }
            for fault in SIMULATED.into_iter().filter(|_| engine == Engine::Sim) {
                if rng.u8(..if fault == Fault::RouterIsClosed { 2 } else { 6 }) == 0 {
                    run.add(peer, fault, spell(rng));
                }
            }
        }
        run.faults.make_contiguous().sort_by(|a, b| a.at.total_cmp(&b.at));
        run
    }

    fn maybe_kill(&mut self, victim: &str, rng: &mut Rng) {
        let spell = spell(rng);
        if rng.u8(..3) > 0 {
            self.kill(victim, spell);
        }
    }

    fn kill(&mut self, victim: &str, (at, healed): (f64, f64)) {
        let pause = healed - at;
        self.scenario +=
            &format!("[[fault]]\nat = {at:.3}\nkill = \"{victim}\"\nrestart_after = {pause:.3}\n");
    }

    /// Any mix of a pause, a dead link and a new address. A host that has all three is a laptop
    /// that is closed in one place, and opened in another before its link is up.
    fn disturb(&mut self, victim: Daemon, rng: &mut Rng) {
        // Tickets name the tracker's address.
        let mix = rng.u8(1..if victim == Daemon::Tracker { 4 } else { 8 });
        let (start, end) = spell(rng);
        let between = start + rng.f64() * (end - start);
        let spells =
            [(start, if mix & 2 == 0 { end } else { between }), (start, end), (start, start)];
        for (bit, (fault, spell)) in OF_THE_HOST.into_iter().zip(spells).enumerate() {
            if mix >> bit & 1 == 1 {
                self.add(victim, fault, spell);
            }
        }
    }

    fn add(&mut self, victim: Daemon, fault: Fault, (start, end): (f64, f64)) {
        self.faults.extend([(start, true), (end, false)].map(|(at, starts)| FaultStep {
            at,
            victim,
            fault,
            starts,
        }));
    }
}

fn spell(rng: &mut Rng) -> (f64, f64) {
    let start = rng.u32(STORMY.0..STORMY.1 - 1);
    (f64::from(start) + rng.f64(), f64::from(rng.u32(start + 1..=STORMY.1)))
}

pub(super) fn swarm(viewers: u32, helpers: u32, rng: &mut Rng) -> String {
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
