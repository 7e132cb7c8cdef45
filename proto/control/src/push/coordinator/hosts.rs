//! The hosts that report to a coordinator, by the numbers that plans know them by.

use std::collections::BTreeMap;

use tributary_wire::pricing::IspId;
use tributary_wire::push::Progress;
use tributary_wire::tracker::Contact;
use tributary_wire::{NodeKind, PeerId, Rate, Time};

use crate::LinkId;
use crate::links::table::LinkTable;
use crate::links::trust::{Offence, TrustLedger};

/// The coordinator's own number.
pub(super) const COORDINATOR: u32 = 0;
const MAX_HOSTS: usize = 20_000;
/// A host is forgotten after this long without a word of it or from it.
const FORGET_SECONDS: f64 = 15.0;
/// Two hosts that could not connect are tried together again after this.
const APART_SECONDS: f64 = 60.0;
const MAX_APART: usize = 64;

#[derive(Debug)]
pub(super) struct HostTable {
    numbers: BTreeMap<PeerId, u32>,
    hosts: BTreeMap<u32, Host>,
    last_number: u32,
}

#[derive(Debug)]
pub(super) struct Host {
    pub(super) contact: Contact,
    pub(super) isp: usize,
    /// `None` if it knows of no limit.
    pub(super) uplink: Option<Rate>,
    /// Bytes that wait to be relayed.
    pub(super) backlog: f64,
    /// Those that it cannot reach, and when it last said so.
    pub(super) apart: BTreeMap<u32, Time>,
    /// Whether it has said that it got false symbols.
    accuses: bool,
    heard: Time,
}

/// Hosts that no portal has placed are all in ISP 0.
pub(super) fn isp_number(isp: Option<IspId>) -> usize {
    isp.map_or(0, |isp| isp.0 as usize)
}

impl Host {
    fn new(now: Time, contact: Contact) -> Self {
        let (isp, uplink, backlog, apart, accuses) = Default::default();
        Self { contact, isp, uplink, backlog, apart, accuses, heard: now }
    }
}

impl HostTable {
    pub(super) fn new(me: PeerId) -> Self {
        // Everyone in a plan is linked to the coordinator already, and so needs no address for it.
        let contact = Contact { peer: me, kind: NodeKind::Origin, addresses: Vec::new() };
        let hosts = [(COORDINATOR, Host::new(Time::ZERO, contact))].into();
        Self { numbers: BTreeMap::new(), hosts, last_number: COORDINATOR }
    }

    pub(super) fn get(&self, number: u32) -> Option<&Host> {
        self.hosts.get(&number)
    }

    pub(super) fn link(&self, number: u32, links: &LinkTable) -> Option<LinkId> {
        links.link(self.get(number)?.contact.peer)
    }

    pub(super) fn isp(&self, number: u32) -> usize {
        self.get(number).map_or(0, |host| host.isp)
    }

    /// Whether a host is in no ISP, though a portal has placed the coordinator.
    pub(super) fn is_unplaced(&self, number: u32) -> bool {
        self.isp(number) == isp_number(None) && self.isp(COORDINATOR) != isp_number(None)
    }

    pub(super) fn number(&self, peer: PeerId) -> Option<u32> {
        self.numbers.get(&peer).copied()
    }

    pub(super) fn add_member(&mut self, now: Time, contact: Contact) {
        if let Some(host) = self.number(contact.peer).and_then(|it| self.hosts.get_mut(&it)) {
            (host.contact, host.heard) = (contact, now);
        } else if self.hosts.len() < MAX_HOSTS {
            self.last_number = self.last_number.wrapping_add(1).max(COORDINATOR + 1);
            self.numbers.insert(contact.peer, self.last_number);
            self.hosts.insert(self.last_number, Host::new(now, contact));
        }
    }

    pub(super) fn update_coordinator(
        &mut self,
        isp: Option<IspId>,
        uplink: Option<Rate>,
        backlog: usize,
    ) {
        if let Some(coordinator) = self.hosts.get_mut(&COORDINATOR) {
            (coordinator.isp, coordinator.uplink, coordinator.backlog) =
                (isp_number(isp), uplink, backlog as f64);
        }
    }

    /// Returns whether the host has found another that it cannot reach, or that seems to lie.
    pub(super) fn update(
        &mut self,
        now: Time,
        number: u32,
        progress: &Progress,
        trust: &mut TrustLedger,
    ) -> bool {
        let mut has_news = false;
        for other in progress.accused.iter().filter(|&&other| other != COORDINATOR) {
            if let Some(other) = self.hosts.get(other).filter(|other| !other.accuses) {
                has_news |= !trust.holds(now, other.contact.peer, Offence::Accused);
                trust.record(now, other.contact.peer, Offence::Accused, 1);
            }
        }
        let Some(host) = self.hosts.get_mut(&number) else { return false };
        (host.isp, host.heard) = (isp_number(progress.isp), now);
        host.uplink = progress.uplink.map(|rate| Rate(rate.0.clamp(0.0, 1e11)));
        host.backlog = host.backlog.midpoint(progress.backlog.into());
        host.accuses |=
            progress.accused.iter().any(|&other| other != COORDINATOR && other != number);
        has_news |= host.accuses && trust.pardon(now, host.contact.peer, Offence::Accused);
        let known = host.apart.len();
        for &other in progress.unreached.iter().take(MAX_APART - known) {
            host.apart.insert(other, now);
        }
        has_news || host.apart.len() > known
    }

    pub(super) fn tidy(&mut self, now: Time) {
        self.hosts.retain(|&number, host| {
            host.apart.retain(|_, since| now.seconds_since(*since) < APART_SECONDS);
            number == COORDINATOR || now.seconds_since(host.heard) < FORGET_SECONDS
        });
        self.numbers.retain(|_, number| self.hosts.contains_key(number));
    }
}
