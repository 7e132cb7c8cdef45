//! The portal's network task: it answers the tracker from the current map.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use tributary_control::pricing::Portal;
use tributary_daemon::{
    clock::Clock,
    goal_log::GoalLog,
    member::{Event, Member},
    process::Shutdown,
};
use tributary_wire::{
    PeerId,
    pricing::{Locate, Located, MAX_LOCATED, MapChanged, PriceRequest},
    stats::LoadStats,
    tracker::FromTracker,
};

use crate::{
    map::IspMap,
    source::Current,
    status::{self, MapStatus, PortalStatus},
};

pub(crate) struct Service {
    member: Member,
    id: PeerId,
    clock: Clock,
    portal: Portal,
    maps: watch::Receiver<Current>,
    map: Arc<IspMap>,
    last_round: PriceRequest,
    goal_log: GoalLog,
}

impl Service {
    pub(crate) fn new(member: Member, id: PeerId, maps: watch::Receiver<Current>) -> Self {
        let map = maps.borrow().map.clone();
        let mut portal = Portal::default();
        portal.set_goal(map.goal, map.cost_scale);
        Self {
            member,
            id,
            clock: Clock::start(),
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
                () = self.member.wait(None) => {}
                Ok(()) = self.maps.changed() => self.take_map(),
                Some(reply) = questions.recv() => drop(reply.send(self.status())),
                () = &mut stopped => break,
            }
            while let Some(event) = self.member.poll_event()? {
                match event {
                    Event::Tracker(FromTracker::Locate(locate)) => self.locate(locate),
                    Event::Tracker(FromTracker::Round(round)) => self.price(round),
                    Event::Tracker(FromTracker::RollCall(_)) => {
                        self.member.tell(LoadStats::from(self.portal.status()))
                    }
                    Event::Joined => self.member.tell(self.map.trunks()),
                    Event::TrackerLost => self.last_round = PriceRequest::default(),
                    _ => {}
                }
            }
            self.member.flush();
        }
        self.member.leave();
        Ok(())
    }

    fn take_map(&mut self) {
        let map = self.maps.borrow().map.clone();
        if !Arc::ptr_eq(&map, &self.map) {
            self.portal.set_goal(map.goal, map.cost_scale);
            self.member.tell(MapChanged);
            self.member.tell(map.trunks());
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
        self.member.tell(Located { members });
    }

    fn price(&mut self, round: PriceRequest) {
        let pricing = self.portal.handle_round(self.clock.now(), &round);
        self.member.tell(pricing);
        self.last_round = round;
        self.goal_log.note(pricing.state);
    }

    fn status(&self) -> PortalStatus {
        let current = self.maps.borrow();
        PortalStatus {
            id: self.id.short(),
            tracker_connected: self.member.is_joined(),
            peers: self.last_round.usages.len(),
            map: MapStatus::of(&current),
            goal: self.portal.status(),
            traffic: status::traffic(&self.map, &self.last_round),
            isps: status::isps(&self.map),
            links: status::links(&self.map),
        }
    }
}
