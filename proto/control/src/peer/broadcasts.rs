//! A peer's side of live broadcasts: sending one, and watching others.

use tributary_wire::{Identity, Rate, Time};

use super::Peer;
use crate::live::{Broadcast, GenerationFlags, LiveEvent};

impl Peer {
    /// Goes on air, or changes the broadcast's weight. `identity` is this peer's own.
    pub fn broadcast(&mut self, now: Time, broadcast: Broadcast, identity: Identity) {
        self.trees.live.broadcast(now, broadcast, identity, self.rng.u64(..));
    }

    /// Takes the broadcast's next packets. `marks` are about the first of them.
    pub fn write_live(&mut self, now: Time, packets: &[u8], marks: GenerationFlags) {
        let (trees, mut cx) = self.trees(now);
        trees.live.write(&mut cx, packets, marks);
    }

    /// The rate that the broadcast's input should keep to, once it has viewers.
    pub fn allowed_rate(&self, now: Time) -> Option<Rate> {
        self.trees.live.allowed_rate(now)
    }

    /// The broadcast has a better rendition of this rate, so room for it is worth probing for.
    pub fn set_probe_rate(&mut self, rate: Option<Rate>) {
        self.trees.live.set_probe_rate(rate);
    }

    /// Starts to watch a broadcast from its last key frame.
    pub fn subscribe(&mut self, now: Time, name: &str) {
        self.trees.live.subscribe(now, name);
    }

    /// No player watches a broadcast any more.
    pub fn unsubscribe(&mut self, now: Time, name: &str) {
        let (trees, mut cx) = self.trees(now);
        trees.live.unsubscribe(&mut cx, name);
    }

    /// The next thing that has happened to a broadcast, with its name.
    pub fn poll_live(&mut self) -> Option<(String, LiveEvent)> {
        self.trees.live.poll_event()
    }
}
