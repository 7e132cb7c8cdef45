//! Which parents a host's false symbols came from. A relay cannot check what it forwards, so only
//! the coordinator, which hears everybody, can tell the liar from those who passed the lie on.

use std::collections::BTreeMap;

use tributary_wire::{PeerId, Time};

/// A spoilt block may take this long to be fetched again, and so to name its false symbols.
const PARENT_SECONDS: f64 = 600.0;
/// An accusation is repeated for this long.
const ACCUSING_SECONDS: f64 = 10.0;
const MAX_PARENTS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct CorruptionTracker(BTreeMap<PeerId, Parent>);

#[derive(Debug)]
struct Parent {
    number: u32,
    heard: Time,
    accused: Option<Time>,
}

impl CorruptionTracker {
    pub(super) fn note_symbol(&mut self, now: Time, peer: PeerId, number: u32) {
        if let Some(parent) = self.0.get_mut(&peer) {
            (parent.number, parent.heard) = (number, now);
        } else if self.0.len() < MAX_PARENTS {
            self.0.insert(peer, Parent { number, heard: now, accused: None });
        }
    }

    /// Returns whether the peer has been a parent.
    pub(super) fn accuse(&mut self, now: Time, peer: PeerId) -> bool {
        self.0.get_mut(&peer).map(|parent| parent.accused = Some(now)).is_some()
    }

    pub(super) fn accused(&mut self, now: Time) -> Vec<u32> {
        self.0.retain(|_, parent| now.seconds_since(parent.heard) < PARENT_SECONDS);
        let is_accused =
            |it: &&Parent| it.accused.is_some_and(|at| now.seconds_since(at) < ACCUSING_SECONDS);
        self.0.values().filter(is_accused).map(|parent| parent.number).collect()
    }
}
