//! The symbols that a root holds back while its trees fall short. Holding them in one place makes
//! the stream late; overloading the relays would lose a little of every generation.

use std::collections::VecDeque;

use tributary_wire::{Rate, Time, TokenBucket};

use crate::TreePacket;

/// About twenty megabytes in each lane. Only a stream with no key frames gets this far.
const MAX_SYMBOLS: usize = 20_000;

/// Why a symbol is sent, most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::live) enum Lane {
    /// Its generation holds players up.
    Repair,
    Stream,
}

#[derive(Debug)]
pub(super) struct Backlog {
    lanes: [VecDeque<(Time, TreePacket)>; 2],
    /// The bytes that may leave.
    bucket: TokenBucket,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { lanes: Default::default(), bucket: TokenBucket::FULL }
    }
}

impl Backlog {
    pub(super) fn push(&mut self, now: Time, lane: Lane, packet: TreePacket) {
        let lane = &mut self.lanes[lane as usize];
        if lane.len() == MAX_SYMBOLS {
            lane.pop_front();
        }
        lane.push_back((now, packet));
    }

    /// The next symbol, if `pace` lets it leave: a rate, and the bytes that may go at once.
    pub(super) fn pop(&mut self, now: Time, pace: Option<(Rate, f64)>) -> Option<TreePacket> {
        if pace.is_some_and(|it| self.bucket.refill(now, it.0.bytes_in(1.0), it.1) < 0.0) {
            return None;
        }
        let (_, packet) = self.lanes.iter_mut().find_map(VecDeque::pop_front)?;
        self.bucket.spend(packet.wire_bytes() as f64, packet.wire_bytes() as f64);
        Some(packet)
    }

    /// The generation of the stream's symbol that has waited longest, and since when.
    pub(super) fn oldest(&self) -> Option<(u32, Time)> {
        let first = self.lanes[Lane::Stream as usize].front();
        first.map(|(since, packet)| (packet.header.block, *since))
    }

    pub(super) fn bytes(&self, lane: Lane) -> f64 {
        self.lanes[lane as usize].iter().map(|(_, packet)| packet.wire_bytes() as f64).sum()
    }

    pub(super) fn count_of(&self, generation: u32) -> usize {
        self.lanes.iter().flatten().filter(|(_, packet)| packet.header.block == generation).count()
    }

    pub(super) fn drop_before(&mut self, generation: u32) {
        self.lanes.iter_mut().for_each(|lane| lane.retain(|it| it.1.header.block >= generation));
    }
}
