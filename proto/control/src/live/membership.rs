//! A member of a group: relaying the root's symbols, and telling the root what can be spared.

use std::collections::BTreeMap;

use bytes::Bytes;
use tributary_tuning::LiveTuning;
use tributary_wire::live::{Heartbeat, Holding};
use tributary_wire::{PeerId, Rate, Time, TreeHeader};

use super::group::{Group, bit, tree, watches};
use crate::LinkId;
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// The groups of one broadcast that a peer is in. It watches in at most one, and relays in the others.
#[derive(Debug, Default)]
pub(super) struct Memberships(BTreeMap<u32, Membership>);

impl Memberships {
    /// The group in which it watches.
    pub(super) fn seat(&self) -> Option<&Membership> {
        self.iter().find(|membership| membership.watches())
    }

    pub(super) fn seat_mut(&mut self) -> Option<&mut Membership> {
        self.iter_mut().find(|membership| membership.watches())
    }

    pub(super) fn get(&self, group: u32) -> Option<&Membership> {
        self.0.get(&group)
    }

    pub(super) fn get_mut(&mut self, group: u32) -> Option<&mut Membership> {
        self.0.get_mut(&group)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Membership> {
        self.0.values()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Membership> {
        self.0.values_mut()
    }

    pub(super) fn insert(&mut self, membership: Membership) {
        // A restarted tracker does not know of the old seat.
        self.retain(|other| !(other.watches() && membership.watches()));
        self.0.insert(membership.group.id(), membership);
    }

    pub(super) fn remove(&mut self, group: u32) -> Option<Membership> {
        self.0.remove(&group)
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Membership) -> bool) {
        self.0.retain(|_, membership| keep(membership));
    }

    pub(super) fn handle_holding(&mut self, from: PeerId, holding: Holding) {
        if let Some(membership) = self.get_mut(holding.group).filter(|it| it.group.includes(from)) {
            membership.holdings.insert(from, holding.from);
        }
    }
}

#[derive(Debug)]
pub(super) struct Membership {
    tuning: &'static LiveTuning,
    pub(super) group: Group,
    pub(super) number: u8,
    pub(super) heartbeat: Option<Heartbeat>,
    /// When the root will have been silent for too long.
    pub(super) expires: Time,
    pub(super) next_report: Time,
    /// The members that it last said it could not hear.
    pub(super) unreachable: u32,
    /// When it next tells of its audience and of the past that it holds.
    pub(super) next_summary: Time,
    /// Until when it keeps a link to the origin, because neighbours and the root have left it short.
    pub(super) needs_origin_until: Time,
    /// The root before this one, and until when it may still be sending.
    former_root: Option<(PeerId, Time)>,
    /// The generation from which each neighbour holds the past.
    holdings: BTreeMap<PeerId, u32>,
}

impl Membership {
    pub(super) fn new(
        now: Time,
        group: Group,
        number: u8,
        before: Option<Self>,
        tuning: &'static LiveTuning,
    ) -> Self {
        let (heartbeat, unreachable, next_summary, needs_origin_until, holdings) =
            Default::default();
        let (expires, next_report) = (now.plus_seconds(tuning.introduction_seconds), now);
        match before {
            Some(mut before) if before.group.root() == group.root() => {
                before.holdings.retain(|&peer, _| group.includes(peer));
                Self { group, number, next_report, unreachable, ..before }
            }
            _ => Self {
                former_root: before
                    .map(|it| (it.group.root(), now.plus_seconds(tuning.most_backlog_seconds))),
                tuning,
                group,
                number,
                heartbeat,
                expires,
                next_report,
                unreachable,
                next_summary,
                needs_origin_until,
                holdings,
            },
        }
    }

    pub(super) fn watches(&self) -> bool {
        watches(self.number)
    }

    /// Whether a peer is handing the group over, and its symbols count as the root's.
    pub(super) fn is_former_root(&self, now: Time, peer: PeerId) -> bool {
        self.former_root.is_some_and(|(former, until)| former == peer && now < until)
    }

    /// Whether its root has been heard from lately.
    pub(super) fn is_fed(&self, now: Time) -> bool {
        self.heartbeat.is_some() && now < self.expires
    }

    pub(super) fn rate(&self) -> Rate {
        self.heartbeat.map_or(Rate::ZERO, |heartbeat| Rate(heartbeat.rate.0.clamp(0.0, 1e10)))
    }

    pub(super) fn handle_heartbeat(&mut self, now: Time, heartbeat: Heartbeat) {
        if self.heartbeat.replace(heartbeat).is_none() {
            self.next_report = now;
        }
        self.hear_root(now);
    }

    /// The root has spoken, or its symbols have come while its heartbeat is held up by a loss.
    pub(super) fn hear_root(&mut self, now: Time) {
        if let Some(heartbeat) = self.heartbeat {
            let period = f64::from(heartbeat.period_ms.clamp(100, 1000)) / 1e3;
            self.expires = now.plus_seconds(self.tuning.root_silence * period);
        }
    }

    /// Keeps the links that the group needs. A viewer dials its root, those who joined before
    /// it, and helpers. Returns the members from which nothing can come.
    pub(super) fn connect(&self, cx: &mut TreeContext) -> u32 {
        cx.pin(&self.group.assignment.head, self.watches());
        if !self.watches() && !self.is_fed(cx.now) {
            return 0;
        }
        let needs_origin = self.heartbeat.is_some_and(|heartbeat| heartbeat.needs_origin)
            || cx.now < self.needs_origin_until;
        let is_origin = self.group.is_origin(self.number);
        let mut unreachable = 0;
        for (member, contact) in self.group.members().filter(|&(member, _)| member != self.number) {
            let is_dialled =
                member < self.number || !watches(member) || self.group.is_origin(member);
            let dials = self.watches() && is_dialled && !is_origin;
            let is_wanted = needs_origin || !self.group.is_standby(member);
            let link = if is_wanted { cx.pin(contact, dials) } else { None };
            if link.is_none() || !cx.links.trust.trusts(cx.now, contact.peer) {
                unreachable |= bit(member);
            }
        }
        unreachable
    }

    /// Forwards one of the root's symbols to the other viewers, a different one first each time.
    pub(super) fn relay(&self, cx: &mut TreeContext, header: TreeHeader, symbol: &Bytes) {
        let others = self.group.viewers(cx.links).filter(|&(member, _)| member != self.number);
        let mut links: Vec<_> = others.map(|(_, link)| link).collect();
        let turn = usize::from(header.id) % links.len().max(1);
        links.rotate_left(turn);
        for link in links {
            cx.send(Priority::Live, link, TreeHeader { tree: tree::LEAF, ..header }, symbol);
        }
    }

    /// A viewer that has watched for a while and has uplink to spare. Each `turn` gives another.
    pub(super) fn established_neighbour(&self, cx: &TreeContext, turn: u32) -> Option<LinkId> {
        self.neighbour(cx, turn, |_| true)
    }

    /// Such a viewer that has said that it holds a generation of the past.
    pub(super) fn holder(&self, cx: &TreeContext, generation: u32, turn: u32) -> Option<LinkId> {
        self.neighbour(cx, generation.wrapping_add(turn), |peer| {
            self.holdings.get(&peer).is_some_and(|&from| from <= generation)
        })
    }

    fn neighbour(
        &self,
        cx: &TreeContext,
        turn: u32,
        suits: impl Fn(PeerId) -> bool,
    ) -> Option<LinkId> {
        let established = self.heartbeat?.seasoned & !self.unreachable & !bit(self.number);
        let members = self.group.members().filter(|it| established & bit(it.0) != 0);
        let peers = members.map(|(_, contact)| contact.peer).filter(|&peer| suits(peer));
        let links: Vec<_> = peers.filter_map(|peer| cx.links.link(peer)).collect();
        links.get((turn as usize + usize::from(self.number)).checked_rem(links.len())?).copied()
    }
}
