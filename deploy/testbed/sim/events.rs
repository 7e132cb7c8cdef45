//! What is going to happen, in order of virtual time.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use tributary_wire::tracker::{FromTracker, ToTracker};
use tributary_wire::{SymbolHeader, Time};

/// One run of a host's daemon, so that what was meant for an earlier run can be told apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Life {
    pub(super) host: u32,
    pub(super) number: u32,
}

/// Which of a link's two ordered queues a message is in.
#[derive(Debug, Clone, Copy)]
pub(super) enum Lane {
    Prompt,
    /// Bids and offers, when the scenario holds them up.
    Late,
}

/// Small, because a large run moves tens of millions through the heap. `end` is the receiving end
/// of a link.
#[derive(Debug)]
pub(super) enum Event {
    Wake {
        host: u32,
    },
    Symbols {
        end: u32,
        header: SymbolHeader,
        count: u8,
    },
    /// The next symbol on a tree is in the end's inbox.
    Parcel {
        end: u32,
    },
    Frame,
    Messages {
        end: u32,
        lane: Lane,
        count: u32,
    },
    Closed {
        end: u32,
    },
    /// A dial's handshake is over.
    Connect {
        from: Life,
        to: u32,
    },
    DialFailed {
        from: Life,
        to: u32,
    },
    Join(Life),
    /// The tracker notices that a daemon has gone.
    Left(Life),
    ToTracker(Life, Box<ToTracker>),
    FromTracker(Life, Box<FromTracker>),
    TrackerWakes,
    /// A player tries again.
    Retry(Life),
}

struct Entry {
    at: Time,
    /// Keeps events of one instant in the order of their making.
    serial: u64,
    event: Event,
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.at, other.serial).cmp(&(self.at, self.serial))
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

impl Eq for Entry {}

#[derive(Default)]
pub(super) struct EventQueue {
    entries: BinaryHeap<Entry>,
    made: u64,
}

impl EventQueue {
    pub(super) fn add(&mut self, at: Time, event: Event) {
        self.made += 1;
        self.entries.push(Entry { at, serial: self.made, event });
    }

    pub(super) fn next_until(&mut self, limit: Time) -> Option<(Time, Event)> {
        self.entries.peek().filter(|entry| entry.at <= limit)?;
        self.entries.pop().map(|entry| (entry.at, entry.event))
    }
}
