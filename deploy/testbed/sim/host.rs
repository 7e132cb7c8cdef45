//! A simulated host: its identity and disk, and the state machine that runs on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tributary_control::{Action, BlockRef, DatagramSink, LinkId, Origin, Peer, PeerConfig};
use tributary_wire::peer::{HaveRange, PeerMessage};
use tributary_wire::{Identity, NodeKind, PeerId, Time, TitleId, TitleInfo};

use super::disk::Disk;
use super::faults::Health;
use super::library::Volume;
use crate::scenario::{Member, Plan, Role};

/// A free share shrinks only when f is this many symbols below it, so that it does not flap.
const SHRINK_MARGIN: f64 = 0.25;

pub(super) struct Host {
    pub(super) identity: Identity,
    pub(super) id: PeerId,
    pub(super) kind: NodeKind,
    pub(super) disk: Disk,
    pub(super) health: Health,
    /// How often its daemon has started.
    pub(super) lives: u32,
    pub(super) daemon: Option<Daemon>,
}

/// What a host has only while it runs.
pub(super) struct Daemon {
    pub(super) machine: Machine,
    /// The host's bytes on the wire before this daemon started.
    pub(super) wire_before: u64,
    /// Its live timer. Others on the agenda are stale.
    pub(super) wakes: Option<Time>,
    /// Its end of the link to each other host.
    pub(super) links: BTreeMap<u32, u32>,
    /// When it last dialled each host that has yet to answer.
    pub(super) dials: BTreeMap<u32, Time>,
    pub(super) has_joined: bool,
    /// Unfinished blocks that have repair symbols, whose decoding may fail.
    pub(super) repaired: BTreeSet<BlockRef>,
    /// The viewing that its player has open, and whether that has a reader in the machine.
    pub(super) player: Option<(usize, bool)>,
    /// The depth of each title that it was given for nothing.
    gifts: BTreeMap<TitleId, u16>,
}

pub(super) enum Machine {
    Peer(Box<Peer>),
    Origin(Box<Origin>),
}

impl Host {
    pub(super) fn new(kind: NodeKind, rng: &mut fastrand::Rng) -> Self {
        let identity = Identity::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let (disk, health) = Default::default();
        Self { id: identity.id(), identity, kind, disk, health, lives: 0, daemon: None }
    }

    pub(super) fn peer(&mut self) -> Option<&mut Peer> {
        self.daemon.as_mut()?.machine.peer()
    }
}

impl Daemon {
    pub(super) fn new(machine: Machine, wire_before: u64) -> Self {
        let (wakes, links, dials, repaired, player, gifts) = Default::default();
        Self {
            machine,
            wire_before,
            wakes,
            links,
            dials,
            has_joined: false,
            repaired,
            player,
            gifts,
        }
    }

    /// Gives a helper the fractions that it has chosen, as if filling cost nothing.
    pub(super) fn fill_for_free(&mut self, now: Time) {
        let Some(peer) = self.machine.peer() else { return };
        for (head, fraction) in peer.fractions().collect::<Vec<_>>() {
            let held = self.gifts.entry(head.id()).or_default();
            let (wanted, depth) = (fraction * f64::from(head.block_symbols), f64::from(*held));
            if !(depth - SHRINK_MARGIN..depth + 1.0).contains(&wanted) {
                *held = wanted as u16;
                peer.restore(now, head, &[every_block(&head, *held)]);
            }
        }
    }
}

fn every_block(head: &TitleInfo, depth: u16) -> HaveRange {
    HaveRange { start: 0, end: head.blocks(), depth }
}

pub(super) fn config(plan: &Plan, member: &Member) -> PeerConfig {
    let mut config = PeerConfig::default();
    config.helper = member.role != Role::Viewer;
    config.upload = member.cap();
    config.storage = match member.role {
        // With room to spare, the storage law never argues with what a seed holds.
        Role::Seed => plan.titles.iter().map(|title| 2 * title.bytes()).sum(),
        _ => member.storage.0,
    };
    config.neighbours = member.neighbours.map_or(config.neighbours, usize::from);
    config.choking = plan.choking;
    config.relay_worth = member.live.worth.unwrap_or(config.relay_worth);
    config.fills = match member.role {
        Role::Viewer => true,
        Role::Helper => !plan.free_filling,
        Role::Seed => false,
    };
    // As in the ISP paper, it is viewers that choose among seeds.
    config.canvasses = member.role != Role::Seed;
    config.tick = member.tick_seconds.map_or(config.tick, Duration::from_secs_f64);
    config
}

/// Tells a new machine what its disk holds, or what it holds as a seed.
pub(super) fn restore(
    now: Time,
    peer: &mut Peer,
    member: &Member,
    disk: &Disk,
    library: &[Volume],
) {
    for (number, volume) in library.iter().enumerate() {
        let head = volume.listing.head;
        let share = |fraction: &f64| (fraction * f64::from(head.block_symbols)).round() as u16;
        let runs = match member.holds.get(number).map(share) {
            Some(depth @ 1..) => vec![every_block(&head, depth)],
            _ => disk.runs(volume.id),
        };
        if !runs.is_empty() {
            peer.restore(now, head, &runs);
        }
    }
}

impl Machine {
    pub(super) fn peer(&mut self) -> Option<&mut Peer> {
        match self {
            Self::Peer(peer) => Some(peer),
            Self::Origin(_) => None,
        }
    }

    pub(super) fn origin(&mut self) -> Option<&mut Origin> {
        match self {
            Self::Peer(_) => None,
            Self::Origin(origin) => Some(origin),
        }
    }

    pub(super) fn handle_message(&mut self, now: Time, link: LinkId, message: PeerMessage) {
        match self {
            Self::Peer(peer) => peer.handle_message(now, link, message),
            Self::Origin(origin) => origin.handle_message(now, link, message),
        }
    }

    pub(super) fn handle_disconnected(&mut self, now: Time, link: LinkId) {
        match self {
            Self::Peer(peer) => peer.handle_disconnected(now, link),
            Self::Origin(origin) => origin.handle_disconnected(link),
        }
    }

    pub(super) fn poll(&mut self, now: Time, wire_total: u64, outlet: &mut impl DatagramSink) {
        match self {
            Self::Peer(peer) => peer.poll(now, wire_total, outlet),
            Self::Origin(origin) => origin.poll(now, wire_total, outlet),
        }
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        match self {
            Self::Peer(peer) => peer.poll_action(),
            Self::Origin(origin) => origin.poll_action(),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match self {
            Self::Peer(peer) => Some(peer.deadline()),
            Self::Origin(origin) => origin.deadline(),
        }
    }
}
