//! Sitting in a group: relaying the head's symbols, and telling the head what can be spared.

use bytes::Bytes;
use tributary_wire::{PeerId, Rate, Time, TreeHeader, live::Pulse};

use super::group::{Group, bit, tree, watches};
use crate::{LinkId, trees::Reach, upload::Lane};

/// A head is given up after this many of its periods in silence.
const HEAD_SILENCE: f64 = 3.0;
/// A new head has this long to connect and speak.
const INTRODUCTION_SECONDS: f64 = 2.0;

#[derive(Debug)]
pub(super) struct Seat {
    pub(super) group: Group,
    pub(super) number: u8,
    pub(super) pulse: Option<Pulse>,
    /// When the head will have been silent for too long.
    pub(super) expires: Time,
    pub(super) next_share: Time,
    /// The seats that it last said it could not hear.
    pub(super) deaf: u32,
}

impl Seat {
    pub(super) fn new(now: Time, group: Group, number: u8, before: Option<Self>) -> Self {
        let before = before.filter(|before| before.group.head() == group.head());
        let (pulse, expires) = before
            .map_or((None, now.plus_seconds(INTRODUCTION_SECONDS)), |before| {
                (before.pulse, before.expires)
            });
        Self { group, number, pulse, expires, next_share: now, deaf: 0 }
    }

    pub(super) fn watches(&self) -> bool {
        watches(self.number)
    }

    /// Whether its head has been heard from lately.
    pub(super) fn is_fed(&self, now: Time) -> bool {
        self.pulse.is_some() && now < self.expires
    }

    pub(super) fn rate(&self) -> Rate {
        self.pulse.map_or(Rate::ZERO, |pulse| Rate(pulse.rate.0.clamp(0.0, 1e10)))
    }

    pub(super) fn handle_pulse(&mut self, now: Time, pulse: Pulse) {
        if self.pulse.replace(pulse).is_none() {
            self.next_share = now;
        }
        let period = f64::from(pulse.period_ms.clamp(100, 1000)) / 1e3;
        self.expires = now.plus_seconds(HEAD_SILENCE * period);
    }

    /// Keeps the links that the group needs. A viewer dials its head, those who were seated before
    /// it, and helpers. Returns the seats from which nothing can come.
    pub(super) fn connect(&self, reach: &mut Reach, is_distrusted: impl Fn(PeerId) -> bool) -> u32 {
        reach.pin(&self.group.lineup.head, self.watches());
        if !self.watches() && !self.is_fed(reach.now) {
            return 0;
        }
        let needs_origin = self.pulse.is_some_and(|pulse| pulse.needs_origin);
        let mut deaf = 0;
        for (seat, contact) in self.group.seats().filter(|&(seat, _)| seat != self.number) {
            let dials = self.watches() && (seat < self.number || !watches(seat));
            let is_wanted = needs_origin || !self.group.is_origin(seat);
            let link = if is_wanted { reach.pin(contact, dials) } else { None };
            if link.is_none() || is_distrusted(contact.peer) {
                deaf |= bit(seat);
            }
        }
        deaf
    }

    /// Forwards one of the head's symbols to the other viewers, a different one first each time.
    pub(super) fn relay(&self, reach: &mut Reach, header: TreeHeader, symbol: &Bytes) {
        let others = self.group.viewers(reach.links).filter(|&(seat, _)| seat != self.number);
        let mut links: Vec<_> = others.map(|(_, link)| link).collect();
        let turn = usize::from(header.id) % links.len().max(1);
        links.rotate_left(turn);
        for link in links {
            reach.send(Lane::Live, link, TreeHeader { tree: tree::LEAF, ..header }, symbol);
        }
    }

    /// A viewer that has watched for a while, and can spare the head a newcomer's catching up.
    pub(super) fn elder(&self, reach: &Reach, generation: u32) -> Option<LinkId> {
        let seasoned = self.pulse?.seasoned & !self.deaf & !bit(self.number);
        let elders = self.group.viewers(reach.links).filter(|&(seat, _)| seasoned & bit(seat) != 0);
        let elders: Vec<_> = elders.map(|(_, link)| link).collect();
        elders.get((generation as usize).checked_rem(elders.len())?).copied()
    }
}
