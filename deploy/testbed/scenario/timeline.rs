//! Orders arrivals, departures, switches and faults, and settles whom each one strikes.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::plan::{Daemon, Step};
use super::population::title_named;
use super::spec::{FaultSpec, Spec, SwitchSpec};

/// One peer's time in the swarm, faults and switches aside.
pub(super) struct Session {
    pub(super) group: usize,
    pub(super) arrives: f64,
    pub(super) leaves: Option<f64>,
    /// A title, and a position in it.
    pub(super) watches: Option<(usize, f64)>,
}

enum Event<'a> {
    Start(Daemon),
    Leave(usize),
    Switch(&'a SwitchSpec),
    Fault(&'a FaultSpec),
}

struct Scheduler<'a> {
    spec: &'a Spec,
    stays: &'a [Session],
    /// By microsecond, then by order of writing.
    cues: BTreeMap<(u64, usize), Event<'a>>,
    written: usize,
    running: BTreeSet<Daemon>,
    /// Each viewer's title, and the time at which it would have played that title's start.
    watching: Vec<Option<(usize, f64)>>,
    steps: Vec<(f64, Step)>,
}

pub(super) fn build(spec: &Spec, stays: &[Session], rng: &mut Rng) -> Vec<(f64, Step)> {
    let watching = |stay: &Session| stay.watches.map(|(title, from)| (title, stay.arrives - from));
    let mut director = Scheduler {
        spec,
        stays,
        cues: BTreeMap::new(),
        written: 0,
        running: [Daemon::Tracker, Daemon::Origin, Daemon::Portal].into(),
        watching: stays.iter().map(watching).collect(),
        steps: Vec::new(),
    };
    for (peer, stay) in stays.iter().enumerate() {
        director.cue(stay.arrives, Event::Start(Daemon::Peer(peer)));
        stay.leaves.into_iter().for_each(|at| director.cue(at, Event::Leave(peer)));
    }
    spec.switches.iter().for_each(|switch| director.cue(switch.at.0, Event::Switch(switch)));
    spec.faults.iter().for_each(|fault| director.cue(fault.at.0, Event::Fault(fault)));
    while let Some(((microsecond, _), cue)) = director.cues.pop_first() {
        let now = microsecond as f64 / 1e6;
        match cue {
            Event::Start(node) => director.start(now, node),
            Event::Leave(peer) => director.end(now, Daemon::Peer(peer), Step::Stop(peer)),
            Event::Switch(switch) => director.switch(now, switch, rng),
            Event::Fault(fault) => director.fault(now, fault, rng),
        }
    }
    director.steps
}

impl<'a> Scheduler<'a> {
    fn cue(&mut self, at: f64, cue: Event<'a>) {
        if at < f64::from(*self.spec.seconds.get_ref()) {
            self.cues.insert(((at * 1e6) as u64, self.written), cue);
            self.written += 1;
        }
    }

    fn start(&mut self, now: f64, node: Daemon) {
        let peer = if let Daemon::Peer(peer) = node { Some(peer) } else { None };
        if peer.and_then(|peer| self.stays[peer].leaves).is_some_and(|leaves| leaves <= now) {
            return;
        }
        self.running.insert(node);
        self.steps.push((now, Step::Start(node)));
        if let Some(peer) = peer
            && let Some((title, began)) = self.watching[peer]
        {
            self.watch(now, peer, title, now - began);
        }
    }

    fn end(&mut self, now: f64, node: Daemon, step: Step) {
        if self.running.remove(&node) {
            self.steps.push((now, step));
        }
    }

    fn watch(&mut self, now: f64, peer: usize, title: usize, position: f64) {
        // A position past the end plays the last second, so that a viewer always watches something.
        let position = position.min(self.spec.titles[title].seconds.get_ref().0 - 1.0).max(0.0);
        self.watching[peer] = Some((title, now - position));
        self.steps.push((now, Step::Watch { peer, title, position }));
    }

    fn running_peers(&self, wanted: impl Fn(usize) -> bool, rng: &mut Rng) -> Vec<usize> {
        let is_running = |&peer: &usize| self.running.contains(&Daemon::Peer(peer)) && wanted(peer);
        let mut peers: Vec<_> = (0..self.stays.len()).filter(is_running).collect();
        rng.shuffle(&mut peers);
        peers
    }

    fn switch(&mut self, now: f64, switch: &SwitchSpec, rng: &mut Rng) {
        let from = title_named(self.spec, switch.from.get_ref());
        let audience = self.running_peers(|p| self.watching[p].is_some_and(|w| w.0 == from), rng);
        let count = (audience.len() as f64 * switch.share.0).round() as usize;
        for (peer, to) in audience.into_iter().zip(switch.to.get_ref().deal(count, rng)) {
            self.watch(now, peer, title_named(self.spec, to), switch.position.draw(rng));
        }
    }

    fn fault(&mut self, now: f64, fault: &FaultSpec, rng: &mut Rng) {
        let victims = match fault.kill.get_ref().as_str() {
            "origin" => vec![Daemon::Origin],
            "tracker" => vec![Daemon::Tracker],
            "portal" => vec![Daemon::Portal],
            name => {
                let is_in = |p: usize| self.spec.groups[self.stays[p].group].name.get_ref() == name;
                let count = fault.count.map_or(usize::MAX, |count| count as usize);
                self.running_peers(is_in, rng).into_iter().take(count).map(Daemon::Peer).collect()
            }
        };
        for node in victims {
            if let Some(pause) = fault.restart_after.filter(|_| self.running.contains(&node)) {
                self.cue(now + pause.0, Event::Start(node));
            }
            self.end(now, node, Step::Kill(node));
        }
    }
}
