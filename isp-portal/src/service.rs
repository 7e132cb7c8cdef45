//! The portal's network task: it answers the tracker from the current map.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use tributary_control::pricing::Portal;
use tributary_control::{Input, Output, SessionEvent};
use tributary_daemon::driver::Driver;
use tributary_daemon::goal_log::GoalLog;
use tributary_daemon::process::Shutdown;
use tributary_wire::PeerId;
use tributary_wire::pricing::{Locate, Located, MAX_LOCATED, MapChanged, PriceRequest};
use tributary_wire::stats::LoadStats;
use tributary_wire::tracker::{FromTracker, ToTracker};

use crate::map::IspMap;
use crate::source::Current;
use crate::status::{self, MapStatus, PortalStatus};

pub(crate) struct Service {
    driver: Driver,
    id: PeerId,
    portal: Portal,
    maps: watch::Receiver<Current>,
    map: Arc<IspMap>,
    last_round: PriceRequest,
    goal_log: GoalLog,
}

impl Service {
    pub(crate) fn new(driver: Driver, id: PeerId, maps: watch::Receiver<Current>) -> Self {
        let map = maps.borrow().map.clone();
        let mut portal = Portal::default();
        portal.set_goal(map.goal, map.cost_scale);
        Self {
            driver,
            id,
            portal,
            maps,
            map,
            last_round: PriceRequest::default(),
            goal_log: GoalLog::new("ISP cost"),
        }
    }

    pub(crate) async fn run(
        mut self,
        mut questions: mpsc::Receiver<oneshot::Sender<PortalStatus>>,
        shutdown: Shutdown,
    ) -> anyhow::Result<()> {
        let mut stopped = std::pin::pin!(shutdown.wait());
        loop {
            tokio::select! {
                () = self.driver.wait(None) => {}
                Ok(()) = self.maps.changed() => self.take_map(),
                Some(reply) = questions.recv() => drop(reply.send(self.status())),
                () = &mut stopped => break,
            }
            let mut events = Vec::new();
            self.driver.drive(|output| {
                events.extend(if let Output::Session(event) = output { Some(event) } else { None });
                None
            })?;
            events.into_iter().for_each(|event| self.handle(event));
        }
        self.driver.leave();
        Ok(())
    }

    fn handle(&mut self, event: SessionEvent) {
        match event {
            SessionEvent::Tracker(FromTracker::Locate(locate)) => self.locate(locate),
            SessionEvent::Tracker(FromTracker::Round(round)) => self.price(round),
            SessionEvent::Tracker(FromTracker::RollCall(_)) => {
                self.tell(LoadStats::from(self.portal.status()))
            }
            SessionEvent::Joined { .. } => self.tell(self.map.link_capacities()),
            SessionEvent::TrackerLost => self.last_round = PriceRequest::default(),
            _ => {}
        }
    }

    fn tell(&mut self, message: impl Into<ToTracker>) {
        self.driver.handle_input(Input::Tell(message.into()));
    }

    fn take_map(&mut self) {
        let map = self.maps.borrow().map.clone();
        if !Arc::ptr_eq(&map, &self.map) {
            self.portal.set_goal(map.goal, map.cost_scale);
            self.tell(MapChanged);
            self.tell(map.link_capacities());
            // Freeing a large map takes milliseconds.
            let old = std::mem::replace(&mut self.map, map);
            tokio::task::spawn_blocking(|| drop(old));
        }
    }

    fn locate(&mut self, locate: Locate) {
        let place = |(peer, address)| {
            let (length, placement) = self.map.place(address);
            (peer, length, placement.clone())
        };
        let members = locate.members.into_iter().take(MAX_LOCATED).map(place).collect();
        self.tell(Located { members });
    }

    fn price(&mut self, round: PriceRequest) {
        let pricing = self.portal.handle_round(self.driver.now(), &round);
        self.tell(pricing);
        self.last_round = round;
        self.goal_log.note(pricing.state);
    }

    fn status(&self) -> PortalStatus {
        let current = self.maps.borrow();
        PortalStatus {
            id: self.id.short(),
            tracker_connected: self.driver.is_joined(),
            peers: self.last_round.usages.len(),
            map: MapStatus::of(&current),
            goal: self.portal.status(),
            traffic: status::traffic(&self.map, &self.last_round),
            isps: status::isps(&self.map),
            links: status::links(&self.map),
        }
    }
}
