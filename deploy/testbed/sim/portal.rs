//! The simulated portal, which stands beside the tracker and knows every host's ISP.

use tributary_control::pricing::Portal;
use tributary_control::{Input, OriginCommand};
use tributary_tracking::Membership;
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
        self.portal.machine = Some(Portal::with_tuning(self.plan.tuning));
        self.apply_goals();
        self.join_portal();
    }

    pub(super) fn kill_portal(&mut self) {
        self.portal.machine = None;
        let (now, portal) = (self.now, self.portal.identity.id());
        self.tracker().into_iter().for_each(|tracker| tracker.handle_left(now, portal));
    }

    pub(super) fn join_portal(&mut self) {
        let issuer = &self.hosts[self.tracker_host() as usize].identity;
        if let (Some(Membership { tracker, .. }), Some(_)) =
            (&mut self.membership, &self.portal.machine)
        {
            let (peer, kind) = (self.portal.identity.id(), NodeKind::Portal);
            let pass =
                issuer.sign(PeerCertificate { peer, role: Role::Portal, kind, expires: u64::MAX });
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
        let goals = self.goals;
        self.portal.machine.iter_mut().for_each(|portal| portal.set_goal(goals.isp_cost, 1.0));
        self.tracker().into_iter().for_each(|tracker| tracker.set_viewer_goal(goals.viewer_rate));
        self.input(self.origin(), Input::Origin(OriginCommand::SetGoal(goals.origin_load)));
    }

    pub(super) fn portal_hears(&mut self, message: FromTracker) {
        let answer = match (message, &mut self.portal.machine) {
            (FromTracker::Round(round), Some(portal)) => {
                portal.handle_round(self.now, &round).into()
            }
            (FromTracker::Locate(locate), Some(_)) => {
                let place = |&(peer, _)| {
                    Some((peer, Some(16), self.placement(*self.hosts_by_id.get(&peer)?)))
                };
                Located { members: locate.members.iter().filter_map(place).collect() }.into()
            }
            _ => return,
        };
        if let Some(Membership { tracker, .. }) = &mut self.membership {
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
