//! Relayed symbols that wait for the uplink, in lanes of falling urgency.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque},
};

use bytes::Bytes;
use tributary_wire::{Time, TreeHeader};

use super::PACKET_HEADER_BYTES;
use crate::LinkId;

/// Of all lanes together.
const MAX_BYTES: usize = 16_000_000;
/// Parcels are picked this many at a time, so that congested links cost little to skip.
const BATCH_PARCELS: usize = 256;
/// A title's parcels leave for one link up to this many at a time, and so share an acknowledgement.
const RUN_PARCELS: usize = 8;

/// A symbol on its way down a tree.
#[derive(Debug, Clone)]
pub struct Parcel {
    /// Which symbol it is.
    pub header: TreeHeader,
    /// At most [`SYMBOL_BYTES`](tributary_wire::SYMBOL_BYTES) long.
    pub symbol: Bytes,
}

impl Parcel {
    /// Its size as an IPv4 packet.
    pub fn wire_bytes(&self) -> usize {
        Self::wire_bytes_of(&self.symbol)
    }

    pub(crate) fn wire_bytes_of(symbol: &[u8]) -> usize {
        symbol.len() + TreeHeader::BYTES + PACKET_HEADER_BYTES
    }
}

/// What a parcel is for, most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    Live,
    /// What a new viewer needs of a broadcast's recent past.
    CatchUp,
    Premiere,
    Push,
}

impl Lane {
    const ALL: [Self; 4] = [Self::Live, Self::CatchUp, Self::Premiere, Self::Push];

    /// After this long its receiver has got the symbol elsewhere, or has done without.
    fn patience_seconds(self) -> f64 {
        if self == Self::Live { 0.5 } else { 3.0 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Lanes {
    lines: [Line; Lane::ALL.len()],
    next_ticket: u64,
}

#[derive(Debug, Default)]
struct Line {
    /// No queue is empty.
    links: BTreeMap<LinkId, VecDeque<Waiting>>,
    parcels: usize,
    bytes: usize,
}

#[derive(Debug)]
struct Waiting {
    /// Its place among all links' parcels.
    ticket: u64,
    expires: Time,
    parcel: Parcel,
}

impl Lanes {
    /// When the lanes are full, the oldest of the least urgent parcels make room.
    pub(super) fn push(&mut self, now: Time, lane: Lane, link: LinkId, parcel: Parcel) {
        while self.bytes_through(Lane::Push) + parcel.wire_bytes() > MAX_BYTES {
            if !self.lines[lane as usize..].iter_mut().rev().any(Line::drop_oldest) {
                return;
            }
        }
        let line = &mut self.lines[lane as usize];
        (line.parcels, line.bytes) = (line.parcels + 1, line.bytes + parcel.wire_bytes());
        let (ticket, expires) = (self.next_ticket, now.plus_seconds(lane.patience_seconds()));
        line.links.entry(link).or_default().push_back(Waiting { ticket, expires, parcel });
        self.next_ticket += 1;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lines.iter().all(|line| line.parcels == 0)
    }

    pub(super) fn parcels(&self, lane: Lane) -> usize {
        self.lines[lane as usize].parcels
    }

    /// Wire bytes in this lane and the more urgent ones.
    pub(super) fn bytes_through(&self, lane: Lane) -> usize {
        self.lines[..=lane as usize].iter().map(|line| line.bytes).sum()
    }

    /// How long a link's oldest parcel has waited.
    pub(super) fn wait(&self, now: Time, link: LinkId) -> f64 {
        let waited = |lane: Lane| {
            let oldest = self.lines[lane as usize].links.get(&link)?.front()?;
            Some(lane.patience_seconds() - oldest.expires.seconds_since(now))
        };
        Lane::ALL.into_iter().filter_map(waited).fold(0.0, f64::max)
    }

    /// The wire bytes of the largest parcel that is next on its link.
    pub(super) fn largest_next(&self) -> Option<usize> {
        let queues = self.lines.iter().flat_map(|line| line.links.values());
        queues.filter_map(|queue| Some(queue.front()?.parcel.wire_bytes())).max()
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.drop_while(|_, waiting| waiting.expires < now);
    }

    pub(super) fn remove_link(&mut self, gone: LinkId) {
        self.drop_while(|link, _| link == gone);
    }

    /// Offers `forward` the oldest parcels that fit in `room` bytes, a link at a time. A link that
    /// refuses one keeps its place. Returns the size of the parcel that did not fit, if one did not.
    pub(super) fn drain(
        &mut self,
        lane: Lane,
        mut room: usize,
        mut forward: impl FnMut(LinkId, &Parcel) -> bool,
    ) -> Option<usize> {
        let (line, mut congested) = (&mut self.lines[lane as usize], Vec::new());
        loop {
            let run = if lane >= Lane::Premiere { RUN_PARCELS } else { 1 };
            let (batch, too_large) = line.pick(room, run, &congested);
            if batch.is_empty() {
                return too_large;
            }
            for (link, count) in batch {
                for _ in 0..count {
                    let Some(bytes) = line.pop_if(link, |next| forward(link, &next.parcel)) else {
                        congested.push(link);
                        break;
                    };
                    room -= bytes;
                }
            }
        }
    }

    fn drop_while(&mut self, unwanted: impl Fn(LinkId, &Waiting) -> bool) {
        for Line { links, parcels, bytes } in &mut self.lines {
            links.retain(|&link, queue| {
                while let Some(dropped) = queue.pop_front_if(|next| unwanted(link, next)) {
                    (*parcels, *bytes) = (*parcels - 1, *bytes - dropped.parcel.wire_bytes());
                }
                !queue.is_empty()
            });
        }
    }
}

impl Line {
    /// How many parcels of each link are among the oldest that fit, and the size of the next.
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
        for _ in 0..BATCH_PARCELS {
            let Some(Reverse((ticket, index))) = heads.pop() else { break };
            let (_, queue, count) = &mut queues[index];
            let bytes = queue[*count].parcel.wire_bytes();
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

    /// Returns the wire bytes of the link's first parcel, if it was `taken`.
    fn pop_if(&mut self, link: LinkId, taken: impl FnOnce(&mut Waiting) -> bool) -> Option<usize> {
        let queue = self.links.get_mut(&link)?;
        let bytes = queue.pop_front_if(taken)?.parcel.wire_bytes();
        if queue.is_empty() {
            self.links.remove(&link);
        }
        (self.parcels, self.bytes) = (self.parcels - 1, self.bytes - bytes);
        Some(bytes)
    }

    fn drop_oldest(&mut self) -> bool {
        let oldest = self.links.iter().min_by_key(|(_, queue)| queue[0].ticket);
        oldest.map(|(&link, _)| link).and_then(|link| self.pop_if(link, |_| true)).is_some()
    }
}
