//! Relayed symbols that wait for the uplink, in queues of falling urgency.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use bytes::Bytes;
use tributary_wire::{Time, TreeHeader};

use super::PACKET_HEADER_BYTES;
use crate::LinkId;

/// Of all queues together.
const MAX_BYTES: usize = 16_000_000;
/// Tree packets are picked this many at a time, so that congested links cost little to skip.
const BATCH_TREE_PACKETS: usize = 256;
/// A title's tree packets leave for one link up to this many at a time, and so share an acknowledgement.
const RUN_TREE_PACKETS: usize = 8;
/// Tree packets leave in order, so a link that others are this far ahead of is itself too slow.
const OVERTAKEN_SECONDS: f64 = 0.15;

/// A symbol on its way down a tree.
#[derive(Debug, Clone)]
pub struct TreePacket {
    /// Which symbol it is.
    pub header: TreeHeader,
    /// At most [`SYMBOL_BYTES`](tributary_wire::SYMBOL_BYTES) long.
    pub symbol: Bytes,
}

impl TreePacket {
    /// Its size as an IPv4 packet.
    pub fn wire_bytes(&self) -> usize {
        Self::wire_bytes_of(&self.symbol)
    }

    pub(crate) fn wire_bytes_of(symbol: &[u8]) -> usize {
        symbol.len() + TreeHeader::BYTES + PACKET_HEADER_BYTES
    }
}

/// What a tree packet is for, most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Live,
    /// What a new viewer needs of a broadcast's recent past.
    CatchUp,
    Premiere,
    Push,
}

impl Priority {
    const ALL: [Self; 4] = [Self::Live, Self::CatchUp, Self::Premiere, Self::Push];

    /// After this long its receiver has got the symbol elsewhere, or has done without.
    fn patience_seconds(self) -> f64 {
        if self == Self::Live { 1.0 } else { 3.0 }
    }
}

#[derive(Debug, Default)]
pub(super) struct TreeQueues {
    lines: [ClassQueue; Priority::ALL.len()],
    next_ticket: u64,
}

#[derive(Debug, Default)]
struct ClassQueue {
    /// No queue is empty.
    links: BTreeMap<LinkId, VecDeque<Waiting>>,
    tree_packets: usize,
    bytes: usize,
    /// When the youngest tree packet that has left would have expired.
    front: Time,
}

#[derive(Debug)]
struct Waiting {
    /// Its place among all links' tree packets.
    ticket: u64,
    expires: Time,
    /// The wire bytes that its link's queue has taken, itself included.
    end: usize,
    packet: TreePacket,
}

impl TreeQueues {
    /// When the queues are full, the oldest of the least urgent tree packets make room.
    pub(super) fn push(&mut self, now: Time, priority: Priority, link: LinkId, packet: TreePacket) {
        while self.bytes_through(Priority::Push) + packet.wire_bytes() > MAX_BYTES {
            if !self.lines[priority as usize..].iter_mut().rev().any(ClassQueue::drop_oldest) {
                return;
            }
        }
        let line = &mut self.lines[priority as usize];
        (line.tree_packets, line.bytes) = (line.tree_packets + 1, line.bytes + packet.wire_bytes());
        let (ticket, expires) = (self.next_ticket, now.plus_seconds(priority.patience_seconds()));
        let queue = line.links.entry(link).or_default();
        let end = queue.back().map_or(0, |last| last.end).wrapping_add(packet.wire_bytes());
        queue.push_back(Waiting { ticket, expires, end, packet });
        self.next_ticket += 1;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.iter().all(|line| line.tree_packets == 0)
    }

    pub(super) fn count(&self, priority: Priority) -> usize {
        self.lines[priority as usize].tree_packets
    }

    /// Wire bytes in this priority and the more urgent ones.
    pub(super) fn bytes_through(&self, priority: Priority) -> usize {
        self.lines[..=priority as usize].iter().map(|line| line.bytes).sum()
    }

    /// Those of them that wait for the uplink, and not for a slow link.
    pub(super) fn bytes_for_uplink(&self, priority: Priority) -> usize {
        let bytes = |queue: &VecDeque<Waiting>| {
            let (first, last) = queue.front().zip(queue.back())?;
            Some(last.end.wrapping_sub(first.end) + first.packet.wire_bytes())
        };
        let queues = self.lines[..=priority as usize].iter().flat_map(|line| &line.links);
        queues.filter(|(link, _)| !self.is_slow(**link)).filter_map(|it| bytes(it.1)).sum()
    }

    /// Whether a link cannot take a broadcast as fast as others do.
    pub(super) fn is_slow(&self, link: LinkId) -> bool {
        let line = &self.lines[Priority::Live as usize];
        let oldest = line.links.get(&link).and_then(VecDeque::front);
        oldest.is_some_and(|it| it.expires.plus_seconds(OVERTAKEN_SECONDS) < line.front)
    }

    /// How long a link's oldest tree packet has waited.
    pub(super) fn wait(&self, now: Time, link: LinkId) -> f64 {
        let waited = |priority: Priority| {
            let oldest = self.lines[priority as usize].links.get(&link)?.front()?;
            Some(priority.patience_seconds() - oldest.expires.seconds_since(now))
        };
        Priority::ALL.into_iter().filter_map(waited).fold(0.0, f64::max)
    }

    /// The wire bytes of the largest tree packet that is next on its link.
    pub(super) fn largest_next(&self) -> Option<usize> {
        let queues = self.lines.iter().flat_map(|line| line.links.values());
        queues.filter_map(|queue| Some(queue.front()?.packet.wire_bytes())).max()
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.drop_while(|_, waiting| waiting.expires < now);
    }

    pub(super) fn remove_link(&mut self, gone: LinkId) {
        self.drop_while(|link, _| link == gone);
    }

    /// Offers `forward` the oldest tree packets that fit in `room` bytes, a link at a time. A link that
    /// refuses one keeps its place. Returns the size of the tree packet that did not fit, if one did not.
    pub(super) fn drain(
        &mut self,
        priority: Priority,
        mut room: usize,
        mut forward: impl FnMut(LinkId, &TreePacket) -> bool,
    ) -> Option<usize> {
        let (line, mut congested) = (&mut self.lines[priority as usize], Vec::new());
        loop {
            let run = if priority >= Priority::Premiere { RUN_TREE_PACKETS } else { 1 };
            let (batch, too_large) = line.pick(room, run, &congested);
            if batch.is_empty() {
                return too_large;
            }
            for (link, count) in batch {
                for _ in 0..count {
                    let Some(bytes) = line.pop_if(link, |next| forward(link, &next.packet)) else {
                        congested.push(link);
                        break;
                    };
                    room -= bytes;
                }
            }
        }
    }

    fn drop_while(&mut self, unwanted: impl Fn(LinkId, &Waiting) -> bool) {
        let in_use = self.lines.iter_mut().filter(|line| line.tree_packets > 0);
        for ClassQueue { links, tree_packets, bytes, .. } in in_use {
            links.retain(|&link, queue| {
                while let Some(dropped) = queue.pop_front_if(|next| unwanted(link, next)) {
                    (*tree_packets, *bytes) =
                        (*tree_packets - 1, *bytes - dropped.packet.wire_bytes());
                }
                !queue.is_empty()
            });
        }
    }
}

impl ClassQueue {
    /// How many tree packets of each link are among the oldest that fit, and the size of the next.
    fn pick(
        &self,
        mut room: usize,
        run: usize,
        skipped: &[LinkId],
    ) -> (Vec<(LinkId, usize)>, Option<usize>) {
        let mut queues: Vec<_> = (self.links.iter().filter(|(link, _)| !skipped.contains(link)))
            .map(|(&link, queue)| (link, queue, 0))
            .collect();
        queues.sort_unstable_by_key(|(_, queue, _)| queue[0].ticket);
        let mut heads: BinaryHeap<_> =
            (0..queues.len()).map(|index| Reverse((queues[index].1[0].ticket, index))).collect();
        let mut too_large = None;
        for _ in 0..BATCH_TREE_PACKETS {
            let Some(Reverse((ticket, index))) = heads.pop() else { break };
            let (_, queue, count) = &mut queues[index];
            let bytes = queue[*count].packet.wire_bytes();
            if bytes > room {
                too_large = Some(bytes);
                break;
            }
            (room, *count) = (room - bytes, *count + 1);
            let place = |next: &Waiting| if *count % run == 0 { next.ticket } else { ticket };
            heads.extend(queue.get(*count).map(|next| Reverse((place(next), index))));
        }
        let counts = queues.into_iter().map(|(link, _, count)| (link, count));
        (counts.filter(|&(_, count)| count > 0).collect(), too_large)
    }

    /// Returns the wire bytes of the link's first tree packet, if it was `taken`.
    fn pop_if(&mut self, link: LinkId, taken: impl FnOnce(&mut Waiting) -> bool) -> Option<usize> {
        let queue = self.links.get_mut(&link)?;
        let Waiting { expires, packet, .. } = queue.pop_front_if(taken)?;
        let bytes = packet.wire_bytes();
        self.front = self.front.max(expires);
        if queue.is_empty() {
            self.links.remove(&link);
        }
        (self.tree_packets, self.bytes) = (self.tree_packets - 1, self.bytes - bytes);
        Some(bytes)
    }

    fn drop_oldest(&mut self) -> bool {
        let oldest = self.links.iter().min_by_key(|(_, queue)| queue[0].ticket);
        oldest.map(|(&link, _)| link).and_then(|link| self.pop_if(link, |_| true)).is_some()
    }
}
