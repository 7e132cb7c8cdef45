//! A viewer's place in a broadcast: what it hands to players next, and what it asks for again.

use std::ops::Range;

use bytes::Bytes;
use tracing::trace;
use tributary_coding::GenerationFlags;
use tributary_tuning::LiveTuning;
use tributary_wire::Time;
use tributary_wire::live::StreamNotice;

use super::generations::{GenerationBuffer, HISTORY, notice_in};
use super::lag::LagFilter;
use super::repair::ROOTS_TURN;

/// Requests that may be unanswered: for generations from before tuning in, from after it, and for
/// spoilt ones. Each of those costs the root a whole copy, and the first will name the liar.
const MOST_ASKED: [usize; 3] = [4, 8, 1];

#[derive(Debug)]
pub(super) struct Playout {
    tuning: &'static LiveTuning,
    /// The next generation to hand out.
    pub(super) next: u32,
    /// The first generation that came whole over the trees. Those before it are catching up.
    pub(super) joined: u32,
    /// Since when `next` has held a later generation up.
    blocked: Option<Time>,
    has_begun: bool,
    has_skipped: bool,
    pub(super) is_in_room: bool,
    /// The last generations that the root has said it will not send.
    pub(super) dropped: Range<u32>,
    /// While it fetches what came before the last key frame: that frame, and when to give up.
    history: Option<(u32, Time)>,
    pub(super) lag: LagFilter,
}

/// A generation to ask for.
pub(super) struct Overdue {
    pub(super) generation: u32,
    /// How often it has been asked for before.
    pub(super) attempt: u32,
    pub(super) is_spoilt: bool,
    /// Whether it is from before tuning in.
    pub(super) is_backlog: bool,
}

impl Playout {
    /// Starts at the last key frame, or else at the generation under way, which may have one.
    pub(super) fn new(now: Time, key: Option<u32>, next: u32, tuning: &'static LiveTuning) -> Self {
        Self {
            tuning,
            next: key.unwrap_or(next.saturating_sub(1)).min(next),
            joined: next,
            blocked: None,
            has_begun: false,
            has_skipped: false,
            is_in_room: false,
            dropped: 0..0,
            history: None,
            lag: LagFilter::new(now, tuning),
        }
    }

    /// Goes back to the last key frame, for a player that has just come.
    pub(super) fn rewind(&mut self, key: Option<u32>) {
        self.next = self.next.min(key.unwrap_or(self.next));
    }

    /// Goes back some seconds, as far as neighbours can send those quickly.
    pub(super) fn go_back(&mut self, now: Time, floor: u32) {
        self.history = Some((self.next, now.plus_seconds(self.tuning.history_seconds)));
        self.next = self.next.min(self.joined.saturating_sub(HISTORY).max(floor));
    }

    /// Whether a generation has yet to be played, and so will be asked for if it does not come.
    pub(super) fn awaits(&self, generation: u32) -> bool {
        generation >= self.next
    }

    /// For how long the stream has been coming without being playable.
    pub(super) fn held_up(&self, buffer: &GenerationBuffer) -> f64 {
        let waiting = buffer.next.saturating_sub(self.next.max(self.joined));
        f64::from(waiting) * self.tuning.generation_seconds
    }

    /// How long a generation that has ended is waited for, before it is asked for.
    fn patience(&self, now: Time) -> f64 {
        let extra = if self.is_in_room { self.tuning.room_patience_seconds } else { 0.0 };
        self.lag.seconds(now) * self.tuning.patience_margin
            + self.tuning.least_patience_seconds
            + extra
    }

    /// The next generation's packets, if it is whole or has been given up for a later one.
    pub(super) fn poll(
        &mut self,
        now: Time,
        buffer: &GenerationBuffer,
    ) -> Option<(Option<StreamNotice>, Bytes, GenerationFlags)> {
        if let Some((key, _)) = self.history.take_if(|it| now >= it.1).filter(|it| it.0 > self.next)
        {
            (self.next, self.blocked, self.has_skipped) = (key, None, true);
        }
        let first = buffer.first_whole(self.next)?;
        if first > self.next {
            let waited = now.seconds_since(*self.blocked.get_or_insert(now));
            // Once players have a picture, a newer key frame is not worth a gap.
            let is_overtaken =
                !self.has_begun && self.history.is_none() && buffer.key > Some(self.joined);
            let is_lost = self.dropped.contains(&self.next)
                || self.next < buffer.floor()
                || self.next < self.joined
                    && (waited > self.tuning.catch_up_seconds || is_overtaken)
                || self.held_up(buffer).max(waited) > self.tuning.give_up_seconds;
            if !is_lost {
                return None;
            }
            trace!(from = self.next, to = first, waited, "skipped: later generations are held up");
            self.has_skipped = true;
        }
        // With more gaps to come, the latest key frame is the place to go on from.
        let is_broken = |key: &u32| (first..*key).any(|it| buffer.first_whole(it) != Some(it));
        let key = buffer.key.filter(|key| {
            self.has_skipped
                && !self.dropped.contains(&self.next)
                && (self.next < self.joined || is_broken(key))
        });
        let number = key.unwrap_or(first).max(first);
        let whole = buffer.get(number)?.whole.as_ref()?;
        let (packets, mut flags) = whole.open();
        flags.follows_gap |= std::mem::take(&mut self.has_skipped);
        (self.next, self.blocked) = (number.saturating_add(1), None);
        self.has_begun |= !packets.is_empty();
        Some((notice_in(whole), packets, flags))
    }

    /// The generations to ask for now, which are noted as asked for.
    pub(super) fn overdue(
        &self,
        now: Time,
        buffer: &mut GenerationBuffer,
        round_trip: f64,
    ) -> Vec<Overdue> {
        let (mut overdue, mut asked, newest) = (Vec::new(), [0; 3], buffer.next.saturating_sub(1));
        let (patience, retry) = (self.patience(now), 1.5 * round_trip + self.tuning.retry_seconds);
        let awaited = self.next.max(buffer.floor())..buffer.next;
        for generation in awaited.filter(|generation| !self.dropped.contains(generation)) {
            let Some(slot) = buffer.slot(generation).filter(|slot| slot.whole.is_none()) else {
                continue;
            };
            if generation < newest {
                slot.closed.get_or_insert(now);
            }
            let is_backlog = generation.saturating_add(1) < self.joined;
            let is_due = match (slot.asked, slot.closed) {
                (Some((then, times)), _) => {
                    // A whole generation takes longer to come than a symbol or two.
                    let sending =
                        if slot.held() == 0 { self.tuning.most_repair_seconds } else { 0.0 };
                    now.seconds_since(then)
                        > self.lag.seconds(now).max(sending) + retry * f64::from(times.min(2))
                }
                (None, Some(closed)) => is_backlog || now.seconds_since(closed) > patience,
                (None, None) => false,
            };
            let kind = if slot.is_spoilt() { 2 } else { usize::from(!is_backlog) };
            if is_due && asked[kind] < MOST_ASKED[kind] {
                let first = if slot.is_lacked_by_others { ROOTS_TURN } else { 0 };
                let attempt = slot.asked.map_or(first, |asked| asked.1);
                slot.asked = Some((now, attempt + 1));
                overdue.push(Overdue {
                    generation,
                    attempt,
                    is_spoilt: slot.is_spoilt(),
                    is_backlog,
                });
            }
            asked[kind] += usize::from(slot.asked.is_some());
        }
        overdue
    }
}
