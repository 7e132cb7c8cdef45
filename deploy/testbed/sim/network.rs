//! Carries symbols and control messages over links, with queues, delay and loss, and counts their
//! bytes as QUIC would send them.

use std::collections::VecDeque;

use bytes::Bytes;
use fastrand::Rng;
use tributary_control::{BlockRef, Burst, DatagramSink, LinkId, SYMBOL_WIRE_BYTES, TreePacket};
use tributary_wire::peer::PeerMessage;
use tributary_wire::{MAX_BLOCK_SYMBOLS, Message, Rate, SYMBOL_BYTES, SymbolHeader, Time};

use super::events::{Event, EventQueue, Lane};
use super::line::Line;
use crate::record::Gauge;
use crate::scenario::{Plan, Route};

/// IP, UDP and QUIC around a packet's frames.
const HEADER_BYTES: usize = 53;
/// What fits in QUIC's smallest packet.
const PACKET_FRAME_BYTES: usize = 1175;
const ACK_BYTES: usize = 55;
/// An acknowledgement waits this long for a packet to ride on.
const ACK_DELAY_SECONDS: f64 = 0.025;
/// An estimate of each side's handshake: two flights, padded to 1,200 bytes.
const HANDSHAKE_BYTES: usize = 2400;
/// What one call of the kernel's segmentation offload takes.
const BURST_SYMBOLS: u32 = 56;

/// A host's place on the network.
struct Port {
    isp: usize,
    uplink: Line,
    /// Bytes on the wire since the run began.
    sent: u64,
    /// Those of them that are neither symbols nor acknowledgements of symbols.
    control: u64,
    /// Those that are symbols on trees.
    relayed: u64,
}

impl Port {
    fn send(&mut self, now: Time, bytes: usize, is_control: bool) -> Time {
        self.sent += bytes as u64;
        self.control += if is_control { bytes as u64 } else { 0 };
        self.uplink.carry(now, bytes)
    }
}

/// One host's end of a link. Its number is that host's `LinkId`, and the two ends of a link differ
/// in their lowest bit.
#[derive(Default)]
pub(super) struct End {
    pub(super) host: u32,
    pub(super) is_open: bool,
    pub(super) since: Time,
    /// Messages on their way to this end, by [`Lane`].
    inbox: [VecDeque<PeerMessage>; 2],
    /// Symbols on trees on their way to this end, with their stamps, and when the last arrives.
    tree_packets: (VecDeque<(TreePacket, u32)>, Time),
    /// Messages, by lane, and their bytes, that this end has yet to put in a packet.
    unsent: ([u32; 2], usize),
    /// When its last control packet arrives, which no later one may overtake.
    clear: Time,
    law_delay_seconds: f64,
    /// Bytes on the wire.
    sent: u64,
    /// Since when it owes an acknowledgement, and whether for control.
    owes_ack: Option<(Time, bool)>,
}

pub(super) struct Network<'a> {
    plan: &'a Plan,
    pub(super) events: EventQueue,
    pub(super) rng: Rng,
    ports: Vec<Port>,
    /// From each ISP to each ISP.
    trunks: Vec<Vec<Line>>,
    pub(super) ends: Vec<End>,
    /// Ends with unsent messages.
    writing: Vec<u32>,
    scratch: Vec<u8>,
    /// Bytes on the wire between ISPs.
    crossed: u64,
}

impl<'a> Network<'a> {
    /// Peers are hosts by their numbers in the plan, and the origin comes after them.
    pub(super) fn new(plan: &'a Plan, rng: Rng) -> Self {
        let places = plan.peers.iter().map(|member| (member.isp, member.line()));
        let ports = places.chain([(plan.origin_isp, plan.origin_uplink)]).map(|(isp, rate)| Port {
            isp,
            uplink: Line::new(rate),
            sent: 0,
            control: 0,
            relayed: 0,
        });
        let trunks = |row: &Vec<Route>| row.iter().map(|to| Line::new(to.capacity)).collect();
        let (events, ends, writing, scratch) = Default::default();
        let (ports, trunks) = (ports.collect(), plan.routes.iter().map(trunks).collect());
        Self { plan, events, rng, ports, trunks, ends, writing, scratch, crossed: 0 }
    }

    pub(super) fn crossed(&self) -> u64 {
        self.crossed
    }

    pub(super) fn gauge(&self, now: Time, host: u32) -> Gauge {
        let Port { uplink, sent, relayed, .. } = self.ports[host as usize];
        Gauge { queue_seconds: uplink.queue_seconds(now) as f32, sent, relayed }
    }

    pub(super) fn set_cross_traffic(&mut self, now: Time, host: u32, rate: Rate) {
        self.ports[host as usize].uplink.set_cross_traffic(now, rate);
    }

    /// Takes the next symbol on a tree that has arrived at an end, with its stamp.
    pub(super) fn unpack(&mut self, end: u32) -> Option<(TreePacket, u32)> {
        self.ends[end as usize].tree_packets.0.pop_front()
    }

    /// All bytes that a host has put on the wire.
    pub(super) fn sent(&self, host: u32) -> u64 {
        self.ports[host as usize].sent
    }

    pub(super) fn peers_control_bytes(&self) -> u64 {
        self.ports[..self.plan.peers.len()].iter().map(|port| port.control).sum()
    }

    pub(super) fn route(&self, from: u32, to: u32) -> Route {
        self.plan.routes[self.ports[from as usize].isp][self.ports[to as usize].isp]
    }

    /// Makes a link, and returns the first host's end.
    pub(super) fn connect(&mut self, now: Time, hosts: [u32; 2]) -> u32 {
        for host in hosts {
            self.shake_hands(now, host);
            let law_delay_seconds = self.plan.law_delay.map_or(0.0, |d| d.draw(&mut self.rng));
            let end = End { host, is_open: true, since: now, law_delay_seconds, ..End::default() };
            self.ends.push(end);
        }
        self.ends.len() as u32 - 2
    }

    pub(super) fn shake_hands(&mut self, now: Time, host: u32) {
        self.ports[host as usize].send(now, HANDSHAKE_BYTES, true);
    }

    /// Stops an end from receiving. The other learns of it after whatever was sent before, and
    /// not before `earliest`.
    pub(super) fn close(&mut self, now: Time, end: u32, earliest: Time) {
        self.flush(now);
        let arrives = self.transmit(now, end, HEADER_BYTES, true);
        let closed = &mut self.ends[end as usize];
        (closed.is_open, closed.inbox, closed.tree_packets) = Default::default();
        self.events.add(arrives.max(closed.clear).max(earliest), Event::Closed { end: end ^ 1 });
    }

    /// Adds a message to the packet that [`flush`](Self::flush) will send.
    pub(super) fn write(&mut self, end: u32, message: PeerMessage) {
        let bytes = self.measure(&message);
        let writer = &mut self.ends[end as usize];
        if !writer.is_open {
            return;
        }
        let is_law = matches!(message, PeerMessage::Bid(_) | PeerMessage::Offer(_));
        let lane = if is_law && writer.law_delay_seconds > 0.0 { Lane::Late } else { Lane::Prompt };
        if writer.unsent.1 == 0 {
            self.writing.push(end);
        }
        writer.unsent.0[lane as usize] += 1;
        writer.unsent.1 += bytes;
        let reader = &mut self.ends[end as usize ^ 1];
        if reader.is_open {
            reader.inbox[lane as usize].push_back(message);
        }
    }

    pub(super) fn flush(&mut self, now: Time) {
        while let Some(end) = self.writing.pop() {
            let (counts, bytes) = std::mem::take(&mut self.ends[end as usize].unsent);
            let mut arrives = self.transmit(now, end, with_headers(bytes), true);
            let route = self.route_of(end);
            if route.loss > 0.0 && self.rng.f64() < route.loss {
                arrives = arrives.plus_seconds(2.0 * route.delay_seconds);
            }
            let writer = &mut self.ends[end as usize];
            writer.clear = writer.clear.max(arrives);
            for (lane, delay) in [(Lane::Prompt, 0.0), (Lane::Late, writer.law_delay_seconds)] {
                let count = counts[lane as usize];
                if count > 0 {
                    let event = Event::Messages { end: end ^ 1, lane, count };
                    self.events.add(writer.clear.plus_seconds(delay), event);
                }
            }
        }
    }

    /// Takes the next message that has arrived at an end.
    pub(super) fn read(&mut self, end: u32, lane: Lane) -> Option<PeerMessage> {
        self.ends[end as usize].inbox[lane as usize].pop_front()
    }

    /// Notes that a packet has arrived, which its receiver must acknowledge.
    pub(super) fn acknowledge(&mut self, now: Time, end: u32, is_control: bool) {
        let owed = self.pay_overdue_ack(now, end);
        self.ends[end as usize].owes_ack = owed.or(Some((now, is_control)));
    }

    /// Sends a message to the tracker, which stands beside the origin, and says when it arrives.
    pub(super) fn tell_tracker(&mut self, now: Time, host: u32, message: &impl Message) -> Time {
        let bytes = with_headers(self.measure(message));
        let leaves = self.ports[host as usize].send(now, bytes, true);
        leaves.plus_seconds(self.tracker_delay(host))
    }

    pub(super) fn tracker_delay(&self, host: u32) -> f64 {
        self.plan.routes[self.ports[host as usize].isp][self.plan.origin_isp].delay_seconds
    }

    fn measure(&mut self, message: &impl Message) -> usize {
        self.scratch.clear();
        message.write(&mut self.scratch);
        self.scratch.len()
    }

    fn hosts(&self, end: u32) -> [u32; 2] {
        [end, end ^ 1].map(|end| self.ends[end as usize].host)
    }

    fn route_of(&self, end: u32) -> Route {
        let [from, to] = self.hosts(end);
        self.route(from, to)
    }

    /// Acknowledgements are charged when their link next stirs, which saves a timer for each.
    /// Returns the one that is owed and still waiting.
    fn pay_overdue_ack(&mut self, now: Time, end: u32) -> Option<(Time, bool)> {
        let end = &mut self.ends[end as usize];
        let (since, is_control) = end.owes_ack.take()?;
        if now.seconds_since(since) <= ACK_DELAY_SECONDS {
            return Some((since, is_control));
        }
        end.sent += ACK_BYTES as u64;
        self.ports[end.host as usize].send(now, ACK_BYTES, is_control);
        None
    }

    /// Says when the bytes arrive. They join both queues at once and wait for the longer, so
    /// that the way between ISPs needs no event of its own.
    fn transmit(&mut self, now: Time, end: u32, bytes: usize, is_control: bool) -> Time {
        self.pay_overdue_ack(now, end);
        self.ends[end as usize].sent += bytes as u64;
        let [from, to] = self.hosts(end).map(|host| host as usize);
        let leaves = self.ports[from].send(now, bytes, is_control);
        let (from, to) = (self.ports[from].isp, self.ports[to].isp);
        self.crossed += if from == to { 0 } else { bytes as u64 };
        let crosses = self.trunks[from][to].carry(now, bytes);
        leaves.max(crosses).plus_seconds(self.plan.routes[from][to].delay_seconds)
    }
}

fn with_headers(frame_bytes: usize) -> usize {
    frame_bytes + frame_bytes.div_ceil(PACKET_FRAME_BYTES) * HEADER_BYTES
}

/// A machine's outlet for one poll. A full queue holds symbols back, as congestion control would.
pub(super) struct Socket<'n, 'a> {
    pub(super) network: &'n mut Network<'a>,
    /// When to poll again, if a queue was full.
    pub(super) reopens: Option<Time>,
}

impl Socket<'_, '_> {
    /// The symbols that the queues on a link's way take now.
    fn room(&mut self, now: Time, end: u32) -> u32 {
        let [from, to] = self.network.hosts(end).map(|host| &self.network.ports[host as usize]);
        let (uplink, trunk) = (from.uplink, self.network.trunks[from.isp][to.isp]);
        let room = uplink.room(now).min(trunk.room(now));
        if room == 0 {
            let reopens = uplink.reopens().max(trunk.reopens());
            self.reopens = Some(self.reopens.map_or(reopens, |other| other.min(reopens)));
        }
        room
    }
}

impl DatagramSink for Socket<'_, '_> {
    fn forward(&mut self, now: Time, link: LinkId, tree_packet: &TreePacket) -> bool {
        let end = link.0 as u32;
        if self.room(now, end) == 0 {
            return false;
        }
        let network = &mut *self.network;
        let arrives = network.transmit(now, end, tree_packet.wire_bytes(), false);
        network.ports[network.ends[end as usize].host as usize].relayed +=
            tree_packet.wire_bytes() as u64;
        let (route, jitter) = (network.route_of(end), network.plan.jitter_seconds);
        // Twelve uniform numbers add up to nearly a normal one.
        let noise = if jitter > 0.0 { (0..12).map(|_| network.rng.f64() - 0.5).sum() } else { 0.0 };
        let reader = &mut network.ends[end as usize ^ 1];
        if reader.is_open && (route.loss == 0.0 || network.rng.f64() >= route.loss) {
            let arrives = arrives.plus_seconds((noise * jitter).max(-route.delay_seconds));
            reader.tree_packets.1 = reader.tree_packets.1.max(arrives);
            reader.tree_packets.0.push_back((tree_packet.clone(), now.stamp()));
            network.events.add(reader.tree_packets.1, Event::Parcel { end: end ^ 1 });
        }
        true
    }

    fn content(&mut self, _: BlockRef) -> Option<Bytes> {
        static ZEROS: [u8; MAX_BLOCK_SYMBOLS as usize * SYMBOL_BYTES] = [0; _];
        Some(Bytes::from_static(&ZEROS))
    }

    fn traffic(&self, link: LinkId) -> (u64, u64) {
        [link.0, link.0 ^ 1].map(|end| self.network.ends[end as usize].sent).into()
    }
    fn send(&mut self, now: Time, burst: &Burst) -> u32 {
        let end = burst.link.0 as u32;
        let count = self.room(now, end).min(BURST_SYMBOLS).min(burst.ids.len() as u32);
        if count == 0 {
            return 0;
        }
        let network = &mut *self.network;
        let arrives = network.transmit(now, end, count as usize * SYMBOL_WIRE_BYTES, false);
        let (loss, last) = (network.route_of(end).loss, burst.ids.start + count);
        let mut id = burst.ids.start;
        while id < last {
            let lost = (id..last).find(|_| loss > 0.0 && network.rng.f64() < loss).unwrap_or(last);
            if lost > id {
                let header = SymbolHeader { grant: burst.grant, id, stamp: now.stamp() };
                let count = (lost - id) as u8;
                network.events.add(arrives, Event::Symbols { end: end ^ 1, header, count });
            }
            id = lost + 1;
        }
        count
    }
}
