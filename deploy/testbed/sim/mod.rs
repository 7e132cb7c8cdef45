//! The `sim` engine: the daemons' own state machines in virtual time, with symbols counted instead
//! of coded. This file runs the timeline; the others drive one kind of event each.

mod audit;
mod disk;
mod drive;
mod events;
mod faults;
mod host;
mod library;
mod line;
mod links;
mod live;
mod network;
mod player;
mod portal;
#[cfg(test)]
mod tests;
mod tracking;

use std::collections::BTreeMap;

use fastrand::Rng;
use tributary_control::{Origin, Peer};
use tributary_tracking::Tracker;
use tributary_wire::{Identity, NodeKind, PeerId, Time};

use self::audit::Audit;
use self::events::{Event, Life};
pub(crate) use self::faults::Fault;
use self::host::{Daemon, Host, Machine};
use self::library::Volume;
use self::live::LiveEndpoints;
use self::network::Network;
use self::portal::PortalHost;
use crate::record::{Sample, Viewing};
use crate::run::Backend;
use crate::scenario::{Goals, Node, Plan, Role, Step};

/// How long the transport waits before it gives a silent peer up.
const SILENCE_SECONDS: f64 = 12.0;

pub(crate) struct Simulation<'a> {
    plan: &'a Plan,
    now: Time,
    library: Vec<Volume>,
    network: Network<'a>,
    /// The plan's peers, then the origin.
    hosts: Vec<Host>,
    addresses: BTreeMap<PeerId, u32>,
    tracker: Option<Tracker>,
    tracker_identity: Identity,
    portal: PortalHost,
    goals: Goals,
    viewings: Vec<Viewing>,
    live: LiveEndpoints,
    audit: Option<Audit>,
}

impl<'a> Simulation<'a> {
    pub(crate) fn new(plan: &'a Plan) -> anyhow::Result<Self> {
        let mut rng = Rng::with_seed(plan.seed);
        let kinds = plan.peers.iter().map(|member| match member.role {
            Role::Viewer => NodeKind::Viewer,
            Role::Helper | Role::Seed => NodeKind::Helper,
        });
        let hosts: Vec<_> =
            kinds.chain([NodeKind::Origin]).map(|k| Host::new(k, &mut rng)).collect();
        let library = plan.titles.iter().enumerate().map(|(n, title)| Volume::new(title, n));
        let mut simulation = Self {
            plan,
            now: Time::ZERO,
            library: library.collect::<Result<_, _>>()?,
            addresses: hosts.iter().map(|host| host.id).zip(0..).collect(),
            hosts,
            tracker: None,
            portal: PortalHost { identity: Identity::from_seed([1; 32]), machine: None },
            goals: plan.goals_at(0.0),
            tracker_identity: Identity::from_seed([0; 32]),
            network: Network::new(plan, rng),
            viewings: Vec::new(),
            live: LiveEndpoints::default(),
            audit: None,
        };
        simulation.start_tracker();
        if plan.portal {
            simulation.start_portal();
        }
        simulation.after(0.0, Event::TrackerWakes);
        if plan.is_live() {
            simulation.after(0.0, Event::Frame);
        }
        let origin = simulation.start(simulation.origin());
        simulation.join(origin);
        Ok(simulation)
    }

    fn origin(&self) -> u32 {
        self.plan.peers.len() as u32
    }

    fn seconds(&self) -> f64 {
        self.now.seconds_since(Time::ZERO)
    }

    fn after(&mut self, seconds: f64, event: Event) {
        self.network.events.add(self.now.plus_seconds(seconds), event);
    }

    fn life(&self, host: u32) -> Life {
        Life { host, number: self.hosts[host as usize].lives }
    }

    fn daemon(&mut self, host: u32) -> Option<&mut Daemon> {
        self.hosts[host as usize].daemon.as_mut()
    }

    fn is_alive(&self, life: Life) -> bool {
        self.life(life.host) == life && self.hosts[life.host as usize].daemon.is_some()
    }

    fn start(&mut self, number: u32) -> Life {
        let (now, host) = (self.now, &mut self.hosts[number as usize]);
        let machine = match self.plan.peers.get(number as usize) {
            Some(member) => {
                let config = host::config(self.plan, member);
                let mut peer = Peer::new(now, host.id, config, self.network.rng.u64(..));
                host::restore(now, &mut peer, member, &host.disk, &self.library);
                Machine::Peer(Box::new(peer))
            }
            None => {
                let mut origin = Origin::new(now, self.plan.origin_cap());
                origin.join_trees(host.id);
                self.library.iter().for_each(|volume| origin.add_title(volume.listing.head));
                Machine::Origin(Box::new(origin))
            }
        };
        self.audit.iter_mut().for_each(|audit| audit.restart(number));
        host.lives += 1;
        host.daemon = Some(Daemon::new(machine, self.network.sent(number)));
        self.apply_goals();
        self.take_part(number);
        self.drive(number);
        self.life(number)
    }

    /// Ends a daemon. Others learn of it after `silence` seconds, or as soon as word gets there.
    fn end(&mut self, host: u32, silence: f64) {
        self.close_player(host);
        let Some(daemon) = self.hosts[host as usize].daemon.take() else { return };
        for &end in daemon.links.values() {
            self.network.close(self.now, end, self.now.plus_seconds(silence));
        }
        self.after(silence.max(self.network.tracker_delay(host)), Event::Left(self.life(host)));
    }

    fn launch(&mut self, host: u32) {
        let life = self.start(host);
        self.seek_tracker(life, 0.0);
    }

    fn fill_for_free(&mut self) {
        let helpers = self.plan.peers.iter().zip(0..).filter(|peer| peer.0.role == Role::Helper);
        for (_, host) in helpers {
            let now = self.now;
            self.daemon(host).into_iter().for_each(|daemon| daemon.fill_for_free(now));
            self.drive(host);
        }
    }
}

impl Backend for Simulation<'_> {
    fn advance(&mut self, seconds: f64) -> anyhow::Result<()> {
        let limit = Time::ZERO.plus_seconds(seconds);
        while let Some((at, event)) = self.network.events.next_until(limit) {
            self.now = at;
            self.handle(event);
        }
        self.now = limit;
        Ok(())
    }

    fn perform(&mut self, step: Step) -> anyhow::Result<()> {
        match step {
            Step::Start(Node::Tracker) => self.start_tracker(),
            Step::Start(Node::Portal) => self.start_portal(),
            Step::Kill(Node::Portal) => self.kill_portal(),
            Step::SetGoals(goals) => {
                self.goals = goals;
                self.apply_goals();
            }
            Step::Start(Node::Origin) => self.launch(self.origin()),
            Step::Start(Node::Peer(peer)) => self.launch(peer as u32),
            Step::Cue(peer, cue) => self.cue(peer as u32, cue),
            Step::Stop(peer) => self.end(peer as u32, 0.0),
            Step::Kill(Node::Tracker) => self.kill_tracker(),
            Step::Kill(Node::Origin) => self.end(self.origin(), SILENCE_SECONDS),
            Step::Kill(Node::Peer(peer)) => self.end(peer as u32, SILENCE_SECONDS),
            Step::Watch { peer, title, position } => self.watch(peer, title, position),
        }
        Ok(())
    }

    fn sample(&mut self) -> Sample {
        if self.plan.free_filling {
            self.fill_for_free();
        }
        let seconds = self.seconds();
        self.viewings.iter_mut().for_each(|viewing| viewing.advance(seconds));
        let mut sample = Sample {
            origin_sent: None,
            origin_wire: Some(self.network.sent(self.origin())),
            control_bytes: Some(self.network.peers_control_bytes()),
            peers: BTreeMap::new(),
            viewings: self.viewings.clone(),
        };
        for (number, host) in self.hosts.iter().enumerate() {
            match host.daemon.as_ref().map(|daemon| &daemon.machine) {
                Some(Machine::Peer(peer)) => {
                    drop(sample.peers.insert(number, peer.status().into()))
                }
                Some(Machine::Origin(origin)) => sample.origin_sent = Some(origin.sent()),
                None => {}
            }
        }
        sample
    }
}
