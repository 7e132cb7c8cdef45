//! The playback clock: where a player must be, however fast it reads.

use tributary_wire::Time;

use super::timeline::Timeline;
use super::{PlayerState, Playhead, Stalls};

/// The clock runs this much fast until it leads by `CUSHION_SECONDS`, which gives a player that
/// starts on its first bytes a buffer.
const EARLY_HASTE: f64 = 0.05;
const CUSHION_SECONDS: f64 = 1.5;
/// After that it only stays ahead of a player whose own clock is fast.
const STEADY_HASTE: f64 = 0.002;
/// A player starts with a little in hand, so the clock may wait this much more than it has gained
/// before the player is taken to have stalled.
const GRACE_SECONDS: f64 = 0.5;
/// A player's word that it is paused holds this long, in case it never speaks again.
const PAUSE_SECONDS: f64 = 5.0;

#[derive(Debug, Clone)]
pub(super) struct Clock {
    /// In blocks, with a fraction.
    position: f64,
    pub(super) speed: f64,
    /// Seconds gained on real time.
    lead: f64,
    /// Seconds of that which waiting for blocks has used up.
    waited: f64,
    is_stalled: bool,
    paused_until: Time,
    updated: Time,
}

impl Clock {
    pub(super) fn new(now: Time, position: f64, speed: f64) -> Self {
        let (lead, waited, is_stalled) = Default::default();
        Self { position, speed, lead, waited, is_stalled, paused_until: now, updated: now }
    }

    /// Puts the clock its cushion ahead of a player. `position_at` turns media time into blocks.
    pub(super) fn follow(
        &mut self,
        now: Time,
        Playhead { seconds, speed, motion }: Playhead,
        position_at: impl Fn(f64) -> f64,
    ) {
        (self.lead, self.waited) = match motion {
            PlayerState::Seeking => (0.0, 0.0),
            PlayerState::Stalled => (CUSHION_SECONDS, CUSHION_SECONDS + GRACE_SECONDS),
            PlayerState::Playing | PlayerState::Paused => (CUSHION_SECONDS, 0.0),
        };
        self.is_stalled &= motion == PlayerState::Stalled;
        let pause = if motion == PlayerState::Paused { PAUSE_SECONDS } else { 0.0 };
        (self.position, self.speed) = (position_at(seconds + self.lead * speed), speed);
        (self.paused_until, self.updated) = (now.plus_seconds(pause), now);
    }

    pub(super) fn block(&self) -> u32 {
        self.position as u32
    }

    /// Runs until `now`, but not past `limit`: a player that is paused or stalled does not play.
    /// Returns the seconds that it stood at the limit.
    pub(super) fn advance(&mut self, now: Time, timeline: &Timeline, limit: f64) -> f64 {
        let since = std::mem::replace(&mut self.updated, now).max(self.paused_until).min(now);
        let elapsed = now.seconds_since(since);
        let mut media = elapsed * self.pace();
        if self.position < limit {
            self.lead += elapsed * self.haste();
            self.is_stalled = false;
        }
        while self.position < limit {
            let block = self.block();
            let (length, stop) =
                (timeline.seconds_between(block, block + 1), f64::from(block + 1).min(limit));
            let needed = (stop - self.position) * length;
            if needed > media {
                self.position += media / length;
                return 0.0;
            }
            (self.position, media) = (stop, media - needed);
        }
        media / self.pace()
    }

    /// Notes that the clock stood this long for want of a block. The player stands too once that
    /// has used up the clock's lead. Returns what this adds to the stalls.
    pub(super) fn wait(&mut self, seconds: f64) -> Stalls {
        // A clock that has gained nothing has not started.
        let waited = self.waited + if self.lead > 0.0 { seconds } else { 0.0 };
        self.waited = waited.min(self.lead + GRACE_SECONDS);
        let begins = waited > self.waited && !self.is_stalled;
        self.is_stalled |= begins;
        Stalls { count: begins.into(), seconds: waited - self.waited }
    }

    /// Seconds until the player needs `block`; 0 if it does already.
    pub(super) fn seconds_until(&self, timeline: &Timeline, block: u32) -> f64 {
        let current = self.block();
        if block <= current {
            return 0.0;
        }
        let played = self.position.fract() * timeline.seconds_between(current, current + 1);
        (timeline.seconds_between(current, block) - played).max(0.0) / self.pace()
    }

    /// Seconds of media per second.
    fn pace(&self) -> f64 {
        self.speed * (1.0 + self.haste())
    }

    fn haste(&self) -> f64 {
        if self.lead < CUSHION_SECONDS { EARLY_HASTE } else { STEADY_HASTE }
    }
}
