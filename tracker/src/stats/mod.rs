//! Calls the roll of the swarm, a bounded number of members a second, and draws a picture from
//! their answers. It has no I/O, and nothing that the swarm does depends on it.

mod history;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use tributary_tracking::Tracker;
use tributary_wire::stats::{LoadStats, PeerStats};
use tributary_wire::tracker::ToTracker;
use tributary_wire::{NodeKind, Number, PeerId, Price, Rate, Time};

pub(crate) use self::history::{History, HistoryPoint, Span};
pub(crate) use self::snapshot::Snapshot;
use self::snapshot::Totals;

/// A little under a second, so that a timer of one second never just misses it.
const BEAT_SECONDS: f64 = 0.9;
/// Peers that are called in one beat. A larger swarm takes longer to go round.
const MAX_CALLS: usize = 500;
/// No peer is called more often than once in this many beats.
const LEAST_BEATS: u64 = 2;
/// The most that one answer is believed to cover, to hold, to move and to charge.
const ANSWER_SECONDS: (f64, f64) = (0.1, 3600.0);
const MAX_STORAGE: u64 = 1 << 48;
const MAX_RATE: Rate = Rate(1e10);
const MAX_PRICE: f64 = 1e3;

#[derive(Debug, Default)]
pub(crate) struct Stats {
    next: Time,
    beat: u64,
    members: BTreeMap<PeerId, Entry>,
    totals: Totals,
}

#[derive(Debug, Default)]
struct Entry {
    /// The beats in which it was last on the roll, and last called.
    seen: u64,
    called: u64,
    owes_answer: bool,
    peer_stats: Option<PeerStats>,
    load_stats: Option<LoadStats>,
}

impl Stats {
    /// Once a beat, gives the members to call, and the swarm as their last answers show it.
    pub(crate) fn poll(&mut self, now: Time, tracker: &Tracker) -> Option<(Vec<PeerId>, Snapshot)> {
        if now < self.next {
            return None;
        }
        (self.next, self.beat) = (now.plus_seconds(BEAT_SECONDS), self.beat + 1);
        let (mut called, mut due) = (Vec::new(), Vec::new());
        for (contact, _) in tracker.roll() {
            let entry = self.members.entry(contact.peer).or_default();
            entry.seen = self.beat;
            match contact.kind {
                NodeKind::Origin | NodeKind::Portal => called.push(contact.peer),
                _ if entry.called == 0 || entry.called + LEAST_BEATS <= self.beat => {
                    due.push((entry.called, contact.peer))
                }
                _ => {}
            }
        }
        self.members.retain(|_, entry| entry.seen == self.beat);
        due.sort_by_key(|&(last_called, _)| last_called);
        called.extend(due.into_iter().take(MAX_CALLS).map(|(_, peer)| peer));
        for peer in &called {
            let entry = self.members.entry(*peer).or_default();
            entry.peer_stats.take_if(|_| entry.owes_answer);
            (entry.called, entry.owes_answer) = (self.beat, true);
        }
        Some((called, Snapshot::draw(now, self, tracker)))
    }

    /// Takes a member's message, if it is the answer to a call.
    pub(crate) fn hear(&mut self, from: PeerId, kind: NodeKind, message: &ToTracker) {
        if !matches!(message, ToTracker::Vitals(_) | ToTracker::Burden(_)) {
            return;
        }
        let Some(entry) = self.members.get_mut(&from).filter(|it| it.owes_answer) else { return };
        entry.owes_answer = false;
        match (message, kind) {
            (&ToTracker::Vitals(peer_stats), NodeKind::Viewer | NodeKind::Helper) => {
                self.totals.add(kind, entry.peer_stats.insert(believable(peer_stats)))
            }
            (&ToTracker::Burden(load_stats), NodeKind::Origin | NodeKind::Portal) => {
                entry.load_stats = Some(load_stats)
            }
            _ => {}
        }
    }
}

/// Cuts an answer down to what one peer can be.
fn believable(peer_stats: PeerStats) -> PeerStats {
    let seconds = peer_stats.seconds.0.clamp(ANSWER_SECONDS.0, ANSWER_SECONDS.1);
    let bytes = |count: u64| count.min(MAX_RATE.bytes_in(seconds) as u64);
    let price = |price: Price| Price(price.0.min(MAX_PRICE));
    PeerStats {
        seconds: Number(seconds),
        received: peer_stats.received.map(bytes),
        sent: bytes(peer_stats.sent),
        stalls: peer_stats.stalls.min(seconds.ceil() as u64 * 5),
        stalled_seconds: Number(peer_stats.stalled_seconds.0.clamp(0.0, seconds)),
        stored: peer_stats.stored.min(MAX_STORAGE),
        storage: peer_stats.storage.min(MAX_STORAGE),
        uplink_price: price(peer_stats.uplink_price),
        storage_price: price(peer_stats.storage_price),
        ..peer_stats
    }
}
