//! The simulated portal, which stands beside the tracker and knows every host's ISP.

use tributary_control::pricing::Portal;
use tributary_wire::pricing::{IspId, Located, NetworkLocation};
use tributary_wire::push::LinkCapacities;
use tributary_wire::tracker::{Contact, FromTracker};
use tributary_wire::{Identity, NodeKind, PeerCertificate, Price, Role};

use super::Simulation;

pub(super) struct PortalHost {
    pub(super) identity: Identity,
    /// `None` while it is down.
    pub(super) machine: Option<Portal>,
}

impl Simulation<'_> {
    pub(super) fn start_portal(&mut self) {
        self.portal.machine = Some(Portal::default());
        self.apply_goals();
        self.join_portal();
    }

    pub(super) fn kill_portal(&mut self) {
        self.portal.machine = None;
        self.tracker
            .iter_mut()
            .for_each(|tracker| tracker.handle_left(self.now, self.portal.identity.id()));
    }

    pub(super) fn join_portal(&mut self) {
        if let (Some(tracker), Some(_)) = (&mut self.tracker, &self.portal.machine) {
            let (peer, kind) = (self.portal.identity.id(), NodeKind::Portal);
            let pass = self.tracker_identity.sign(PeerCertificate {
                peer,
                role: Role::Portal,
                kind,
                expires: u64::MAX,
            });
            tracker.handle_joined(self.now, Contact { peer, kind, addresses: Vec::new() }, pass);
            let isps = || self.plan.isps.iter().map(|name| IspId::of(name));
            let links = isps().zip(&self.plan.routes).flat_map(|(from, routes)| {
                isps().zip(routes).filter_map(move |(to, route)| {
                    Some((from, to, route.capacity.filter(|_| route.is_declared)?))
                })
            });
            tracker
                .handle_message(self.now, peer, LinkCapacities { links: links.collect() }.into())
                .ok();
        }
    }

    /// Hands the goals that hold now to the owners that are running.
    pub(super) fn apply_goals(&mut self) {
        let (now, goals) = (self.now, self.goals);
        self.portal.machine.iter_mut().for_each(|portal| portal.set_goal(goals.isp_cost, 1.0));
        self.tracker.iter_mut().for_each(|tracker| tracker.set_viewer_goal(goals.viewer_rate));
        if let Some(origin) = self.daemon(self.origin()).and_then(|daemon| daemon.machine.origin())
        {
            origin.set_goal(now, goals.origin_load);
        }
    }

    pub(super) fn portal_hears(&mut self, message: FromTracker) {
        let answer = match (message, &mut self.portal.machine) {
            (FromTracker::Round(round), Some(portal)) => {
                portal.handle_round(self.now, &round).into()
            }
            (FromTracker::Locate(locate), Some(_)) => {
                let place = |&(peer, _)| {
                    Some((peer, Some(16), self.placement(*self.addresses.get(&peer)?)))
                };
                Located { members: locate.members.iter().filter_map(place).collect() }.into()
            }
            _ => return,
        };
        if let Some(tracker) = &mut self.tracker {
            tracker.handle_message(self.now, self.portal.identity.id(), answer).ok();
        }
    }

    fn placement(&self, host: u32) -> NetworkLocation {
        let home =
            self.plan.peers.get(host as usize).map_or(self.plan.origin_isp, |member| member.isp);
        let from = self.plan.isps.iter().zip(&self.plan.routes);
        let costs =
            from.map(|(name, routes)| (IspId::of(name), Price(routes[home].cost))).collect();
        let name = self.plan.isps[home].clone();
        NetworkLocation { isp: Some(IspId::of(&name)), name, costs, foreign: Price(1.0) }
    }
}
