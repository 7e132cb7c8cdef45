//! A member of a group: relaying the root's symbols, and telling the root what can be spared.

use bytes::Bytes;
use tributary_tuning::LiveTuning;
use tributary_wire::live::Heartbeat;
use tributary_wire::{Rate, Time, TreeHeader};

use super::group::{Group, bit, tree, watches};
use crate::LinkId;
use crate::trees::TreeContext;
use crate::uplink::Priority;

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
}

impl Membership {
    pub(super) fn new(
        now: Time,
        group: Group,
        number: u8,
        before: Option<Self>,
        tuning: &'static LiveTuning,
    ) -> Self {
        let before = before.filter(|before| before.group.root() == group.root());
        let (heartbeat, expires) = before
            .map_or((None, now.plus_seconds(tuning.introduction_seconds)), |before| {
                (before.heartbeat, before.expires)
            });
        Self { tuning, group, number, heartbeat, expires, next_report: now, unreachable: 0 }
    }

    pub(super) fn watches(&self) -> bool {
        watches(self.number)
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
        let period = f64::from(heartbeat.period_ms.clamp(100, 1000)) / 1e3;
        self.expires = now.plus_seconds(self.tuning.root_silence * period);
    }

    /// Keeps the links that the group needs. A viewer dials its root, those who joined before
    /// it, and helpers. Returns the members from which nothing can come.
    pub(super) fn connect(&self, cx: &mut TreeContext) -> u32 {
        cx.pin(&self.group.assignment.head, self.watches());
        if !self.watches() && !self.is_fed(cx.now) {
            return 0;
        }
        let needs_origin = self.heartbeat.is_some_and(|heartbeat| heartbeat.needs_origin);
        let mut unreachable = 0;
        for (member, contact) in self.group.members().filter(|&(member, _)| member != self.number) {
            let dials = self.watches() && (member < self.number || !watches(member));
            let is_wanted = needs_origin || !self.group.is_origin(member);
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

    /// A viewer that has watched for a while, and can spare the root a newcomer's catching up.
    pub(super) fn catch_up_source(&self, cx: &TreeContext, generation: u32) -> Option<LinkId> {
        let established = self.heartbeat?.seasoned & !self.unreachable & !bit(self.number);
        let sources =
            self.group.viewers(cx.links).filter(|&(member, _)| established & bit(member) != 0);
        let sources: Vec<_> = sources.map(|(_, link)| link).collect();
        sources.get((generation as usize).checked_rem(sources.len())?).copied()
    }
}
