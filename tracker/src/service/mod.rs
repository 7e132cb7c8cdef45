//! The tracker's network task: it hears callers, and drives the state machine.

mod admission;
mod punch_requests;
mod sharing;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::sync::watch;
use tracing::{debug, warn};
use tributary_daemon::{
    clock::Clock, data_dir::random_bytes, goal_log::GoalLog, process::Shutdown,
    rate_limit::RateLimit,
};
use tributary_tracking::{Tracker, Violation};
use tributary_transport::{CloseCode, ConnectionId, Endpoint, Event};
use tributary_wire::{
    Frame, Identity, Message, PeerCertificate, PeerId, Role,
    nat::MAX_OWN_ADDRESSES,
    pricing::ViewerGoal,
    stats::StatsRequest,
    tracker::{FromTracker, Revoked, ToTracker},
};

use crate::{
    cluster::RedisBus,
    location::Location,
    stats::Stats,
    status::Registry,
    tickets::{Secrets, unix_seconds},
};

/// A connection that shows no ticket within this is closed.
const JOIN_PATIENCE: Duration = Duration::from_secs(5);
const SWEEP_PERIOD: Duration = Duration::from_secs(2);
/// What a viewer's ticket may send, each second and at once: twice what `peerd` allows itself.
const MESSAGES: (u32, u32) = (2000, 20_000);
/// The same for punch requests, each of which has another daemon send packets. The excess is ignored.
const PUNCH_REQUESTS: (u32, u32) = (50, 500);

pub(crate) struct Service {
    endpoint: Endpoint,
    identity: Identity,
    secrets: Secrets,
    /// How often wrong tickets may have the secrets read again.
    rereads: RateLimit,
    clock: Clock,
    /// Unix seconds at the clock's start. A wall clock that jumps later expires no passes.
    epoch: u64,
    /// At most one for each role.
    revoked: Vec<Revoked>,
    tracker: Tracker,
    /// Set if other trackers share the deployment.
    bus: Option<RedisBus>,
    stats: Stats,
    callers: HashMap<ConnectionId, Caller>,
    by_peer: HashMap<PeerId, ConnectionId>,
    registry: Arc<Registry>,
}

struct Caller {
    peer: PeerId,
    location: Location,
    /// Whether it named the addresses to be dialled at.
    advertises: bool,
    messages: RateLimit,
    punch_requests: RateLimit,
    pass: Option<PeerCertificate>,
    /// When to renew its pass, or to give up on it if it has none.
    due: Instant,
}

impl Service {
    pub(crate) fn new(
        endpoint: Endpoint,
        identity: Identity,
        secrets: Secrets,
        registry: Arc<Registry>,
    ) -> Self {
        let tracker = Tracker::new(u64::from_le_bytes(random_bytes()));
        let (callers, by_peer) = Default::default();
        Self {
            endpoint,
            identity,
            secrets,
            rereads: RateLimit::new(10, 100),
            clock: Clock::start(),
            epoch: unix_seconds(),
            revoked: Vec::new(),
            tracker,
            bus: None,
            stats: Stats::default(),
            callers,
            by_peer,
            registry,
        }
    }

    pub(crate) async fn run(
        mut self,
        mut goal: watch::Receiver<Option<ViewerGoal>>,
        shutdown: Shutdown,
    ) {
        let mut logs = ["origin load", "ISP cost", "viewers' rates"].map(GoalLog::new);
        let mut next_sweep = Instant::now();
        let mut stopped = std::pin::pin!(shutdown.wait());
        let revocations = self.secrets.revocations().into_iter();
        self.revoked = revocations.map(|(role, at)| self.revoked_at(role, at)).collect();
        // Without a goal of its own, a tracker takes the others'.
        if goal.borrow().is_some() {
            goal.mark_changed();
        }
        loop {
            let round = self.clock.instant(self.tracker.deadline());
            let deadline = round.into_iter().chain(self.bus.as_ref().map(|bus| bus.next)).min();
            tokio::select! {
                () = self.endpoint.wait(deadline) => {}
                () = &mut stopped => break,
            }
            while let Some(event) = self.endpoint.poll_event() {
                self.handle(event);
                self.send_answers();
            }
            self.exchange_batches();
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_PERIOD;
                self.sweep();
            }
            if self.clock.now() >= self.tracker.deadline() {
                if goal.has_changed().unwrap_or(false) {
                    self.tracker.set_viewer_goal(*goal.borrow_and_update());
                }
                self.tracker.poll(self.clock.now());
                let goals = self.tracker.goals_status();
                logs.iter_mut()
                    .zip([goals.origin_load, goals.isp_cost, goals.viewer_rate])
                    .for_each(|(log, state)| log.note(state));
                self.registry.goals.send_replace(Some(goals));
                self.registry.cluster.send_replace(self.tracker.cluster_status(self.clock.now()));
                self.take_stats();
            }
            self.send_answers();
            self.registry.paths.store(self.tracker.catalogue().paths() as u64, Relaxed);
            self.registry.swarms.store(self.tracker.swarms() as u64, Relaxed);
            self.endpoint.flush();
        }
        self.endpoint.close_all();
    }

    fn take_stats(&mut self) {
        let Some((called, snapshot)) = self.stats.poll(self.clock.now(), &self.tracker) else {
            return;
        };
        for connection in called.iter().filter_map(|peer| self.by_peer.get(peer)) {
            self.endpoint.send(*connection, &FromTracker::from(StatsRequest));
        }
        self.registry.show(snapshot);
    }

    fn send_answers(&mut self) {
        while let Some((peer, message)) = self.tracker.poll_message() {
            if let Some(&connection) = self.by_peer.get(&peer) {
                self.endpoint.send(connection, &message);
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Connected { connection, peer, remote } => {
                let caller = Caller {
                    peer,
                    location: Location { seen: remote, own: Vec::new() },
                    advertises: false,
                    messages: RateLimit::new(MESSAGES.0, MESSAGES.1),
                    punch_requests: RateLimit::new(PUNCH_REQUESTS.0, PUNCH_REQUESTS.1),
                    pass: None,
                    due: Instant::now() + JOIN_PATIENCE,
                };
                self.callers.insert(connection, caller);
            }
            Event::Frame { connection, frame } => {
                if let Err((code, words)) = self.hear(connection, &frame) {
                    self.refuse(connection, code, words);
                }
            }
            Event::Closed { connection, reason } => {
                debug!("connection {} ended: {reason}", connection.0);
                self.forget(connection);
            }
            Event::Datagram { .. } => {}
        }
    }

    fn hear(
        &mut self,
        connection: ConnectionId,
        frame: &Frame,
    ) -> Result<(), (CloseCode, &'static str)> {
        self.follow(connection);
        let Some(caller) = self.callers.get_mut(&connection) else { return Ok(()) };
        self.registry.messages.fetch_add(1, Relaxed);
        let is_viewer = caller.pass.is_some_and(|pass| pass.role == Role::Viewer);
        if is_viewer && !caller.messages.allows(Instant::now()) {
            return Err((CloseCode::Violation, "a viewer may send 2,000 messages a second"));
        }
        let (peer, seen) = (caller.peer, caller.location.seen);
        match (ToTracker::read(frame), caller.pass) {
            (Err(_), _) => Err((CloseCode::Violation, "a message is malformed")),
            (Ok(Some(ToTracker::Join(join))), None) => self.admit(connection, peer, seen, join),
            (Ok(_), None) => Err((CloseCode::NotAdmitted, "a ticket must come first")),
            (Ok(None), _) => Ok(()),
            (Ok(Some(ToTracker::Whereabouts(own))), _) => {
                caller.location.own = own.addresses.into_iter().take(MAX_OWN_ADDRESSES).collect();
                Ok(())
            }
            (Ok(Some(ToTracker::Knock(punch_request))), _) => {
                if caller.punch_requests.allows(Instant::now()) {
                    self.handle_punch_request(connection, punch_request);
                }
                Ok(())
            }
            (Ok(Some(message)), Some(pass)) => {
                self.stats.hear(pass.peer, pass.kind, &message);
                let outcome = self.tracker.handle_message(self.clock.now(), pass.peer, message);
                outcome.map_err(|Violation(words)| (CloseCode::Violation, words))
            }
        }
    }

    /// Notices if a caller's packets have come to arrive from another address.
    fn follow(&mut self, connection: ConnectionId) {
        if let Some(caller) = self.callers.get_mut(&connection)
            && let Some(seen) = self.endpoint.remote_address(connection)
            && std::mem::replace(&mut caller.location.seen, seen) != seen
            && let Some(pass) = caller.pass.filter(|_| !caller.advertises)
        {
            self.registry.members.insert(pass.peer, (pass.kind, seen));
            self.tracker.handle_moved(pass.peer, seen);
        }
    }

    fn refuse(&mut self, connection: ConnectionId, code: CloseCode, words: &str) {
        // A flood of strangers must not flood the log.
        let count = self.registry.refused.fetch_add(1, Relaxed) + 1;
        if let Some(caller) =
            self.callers.get(&connection).filter(|_| count <= 100 || count.is_power_of_two())
        {
            warn!("refused {}: {words}", caller.location.seen);
        }
        self.endpoint.close(connection, code, words);
        self.forget(connection);
    }

    fn forget(&mut self, connection: ConnectionId) {
        if let Some(pass) = self.callers.remove(&connection).and_then(|caller| caller.pass) {
            self.by_peer.remove(&pass.peer);
            self.registry.members.remove(&pass.peer);
            self.tracker.handle_left(self.clock.now(), pass.peer);
        }
    }
}
