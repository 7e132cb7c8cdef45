//! The tracker's network task: it hears callers, and drives the state machine.

mod admission;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tracing::warn;
use tributary_daemon::clock::Clock;
use tributary_daemon::data_dir::random_bytes;
use tributary_daemon::goal_log::GoalLog;
use tributary_daemon::process::Shutdown;
use tributary_tracking::{Membership, MembershipOutput, Tracker};
use tributary_transport::{Endpoint, LinkEvent, Links, QuicLinks};
use tributary_wire::pricing::ViewerGoal;
use tributary_wire::stats::StatsRequest;
use tributary_wire::tracker::FromTracker;
use tributary_wire::{Identity, PeerCertificate, PeerId, TokenBucket};

use crate::cluster::RedisBus;
use crate::origins::OriginsFile;
use crate::stats::Stats;
use crate::status::Registry;
use crate::tickets::{Secrets, unix_seconds};

const SWEEP_PERIOD: Duration = Duration::from_secs(2);

pub(crate) struct Service {
    links: QuicLinks,
    membership: Membership,
    secrets: Secrets,
    rereads: TokenBucket,
    clock: Clock,
    /// Set if other trackers share the deployment.
    bus: Option<RedisBus>,
    stats: Stats,
    registry: Arc<Registry>,
}

impl Service {
    pub(crate) fn new(
        endpoint: Endpoint,
        identity: Identity,
        secrets: Secrets,
        registry: Arc<Registry>,
    ) -> Self {
        let tracker = Tracker::new(u64::from_le_bytes(random_bytes()));
        Self {
            links: QuicLinks::new(endpoint),
            membership: Membership::new(tracker, identity, unix_seconds()),
            secrets,
            rereads: TokenBucket::FULL,
            clock: Clock::start(),
            bus: None,
            stats: Stats::default(),
            registry,
        }
    }

    pub(crate) async fn run(
        mut self,
        mut goal: watch::Receiver<Option<ViewerGoal>>,
        mut origins: OriginsFile,
        shutdown: Shutdown,
    ) {
        let mut logs = ["origin load", "ISP cost", "viewers' rates"].map(GoalLog::new);
        let mut next_sweep = Instant::now();
        let mut stopped = std::pin::pin!(shutdown.wait());
        let revocations = self.secrets.revocations().into_iter();
        let revoked = revocations.map(|(role, at)| self.revoked_at(role, at)).collect();
        self.membership.set_revoked(revoked);
        self.membership.tracker.await_origins(self.clock.now(), origins.origins.clone());
        // Without a goal of its own, a tracker takes the others'.
        if goal.borrow().is_some() {
            goal.mark_changed();
        }
        loop {
            let round = self.clock.instant(self.membership.tracker.deadline());
            let deadline = round.into_iter().chain(self.bus.as_ref().map(|bus| bus.next)).min();
            tokio::select! {
                () = self.links.endpoint.wait(deadline) => {}
                () = &mut stopped => break,
            }
            while let Some(event) = self.links.poll_event() {
                self.handle(event);
                self.carry_out();
            }
            self.exchange_batches();
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_PERIOD;
                self.take_up_revocations();
                self.membership.sweep(self.clock.now());
            }
            if self.clock.now() >= self.membership.tracker.deadline() {
                if goal.has_changed().unwrap_or(false) {
                    self.membership.tracker.set_viewer_goal(*goal.borrow_and_update());
                }
                self.membership.tracker.poll(self.clock.now());
                let goals = self.membership.tracker.goals_status();
                logs.iter_mut()
                    .zip([goals.origin_load, goals.isp_cost, goals.viewer_rate])
                    .for_each(|(log, state)| log.note(state));
                self.registry.goals.send_replace(Some(goals));
                self.registry
                    .cluster
                    .send_replace(self.membership.tracker.cluster_status(self.clock.now()));
                self.take_stats();
                origins.save(self.membership.tracker.known_origins());
            }
            self.carry_out();
            self.registry.paths.store(self.membership.tracker.catalogue().paths() as u64, Relaxed);
            self.registry.swarms.store(self.membership.tracker.swarms() as u64, Relaxed);
            self.links.endpoint.flush();
        }
        origins.save(self.membership.tracker.known_origins());
        self.links.endpoint.close_all();
    }

    fn take_stats(&mut self) {
        let Some((called, snapshot)) = self.stats.poll(self.clock.now(), &self.membership.tracker)
        else {
            return;
        };
        called.into_iter().for_each(|member| self.send(member, StatsRequest));
        self.registry.show(snapshot);
    }

    fn handle(&mut self, event: LinkEvent) {
        self.registry.messages.fetch_add(matches!(event, LinkEvent::Frame { .. }).into(), Relaxed);
        let observe =
            |pass: &PeerCertificate, message: &_| self.stats.hear(pass.peer, pass.kind, message);
        if let Some((link, join)) =
            self.membership.handle_link(self.clock.now(), event, &self.links, observe)
        {
            self.admit(link, join);
        }
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.membership.poll_output() {
            match output {
                MembershipOutput::Send(member, message) => self.send(member, message),
                MembershipOutput::Close(link, code, words) => {
                    self.links.endpoint.close(link, code, words)
                }
                MembershipOutput::Refused(address, words) => {
                    // A flood of strangers must not flood the log.
                    let count = self.registry.refused.fetch_add(1, Relaxed) + 1;
                    if count <= 100 || count.is_power_of_two() {
                        warn!("refused {address}: {words}");
                    }
                }
                MembershipOutput::Located(peer, kind, address) => {
                    self.registry.members.insert(peer, (kind, address));
                }
                MembershipOutput::Left(peer) => drop(self.registry.members.remove(&peer)),
            }
        }
    }

    fn send(&mut self, member: PeerId, message: impl Into<FromTracker>) {
        if let Some(link) = self.membership.link(member) {
            self.links.endpoint.send(link, &message.into());
        }
    }
}
