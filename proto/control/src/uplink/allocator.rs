//! Sells the uplink to the node's services, so that no bit is promised twice. Each is offered what
//! the more urgent ones leave: live streams first, then playback, then pushes. A helper's fill is
//! promised nothing, and takes whatever the scheduler finds idle.

use std::collections::VecDeque;

use tributary_tuning::UplinkTuning;
use tributary_wire::{Rate, Time};

use super::{Priority, SYMBOL_WIRE_BYTES};

/// What grants that cannot be sent may save up of that.
const MAX_OWED_BYTES: f64 = 64.0 * SYMBOL_WIRE_BYTES as f64;

/// A buyer of the uplink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Live,
    OnDemand,
    /// Premieres too.
    Push,
}

/// What is known of the uplink, in whole IP packets.
#[derive(Debug, Clone, Copy)]
pub(super) struct Capacity {
    /// What control leaves of the limit.
    pub(super) spare: Rate,
    /// Set while no queue has shown the limit, which on short bursts outgrows the uplink: the best
    /// rate that has been delivered.
    pub(super) unproven: Option<Rate>,
}

#[derive(Debug)]
pub(super) struct Allocator {
    tuning: &'static UplinkTuning,
    live: Usage,
    /// The same with a shorter memory.
    recent_live: Usage,
    premieres: Usage,
    /// Grants that went first while a push waited.
    displacing: Usage,
    /// Wire bytes that grants may send ahead of everything but live packets.
    pub(super) owed_to_grants: f64,
    /// The recent lows of the live backlog, in bytes, lowest and oldest first.
    live_backlogs: VecDeque<(Time, usize)>,
    /// The best recent budget for pushes, and when that was judged.
    push_peak: (Rate, Time),
}

/// Bytes sent, fading, and when the last were.
#[derive(Debug, Clone, Copy)]
struct Usage {
    bytes: f64,
    at: Time,
    memory_seconds: f64,
}

impl Usage {
    fn new(memory_seconds: f64) -> Self {
        Self { bytes: 0.0, at: Time::ZERO, memory_seconds }
    }

    fn rate(&self, now: Time) -> Rate {
        Rate::of(self.faded(now), self.memory_seconds)
    }

    fn add(&mut self, now: Time, bytes: usize) {
        (self.bytes, self.at) = (self.faded(now) + bytes as f64, now);
    }

    fn faded(&self, now: Time) -> f64 {
        if self.bytes < 1.0 {
            0.0
        } else {
            self.bytes * (-now.seconds_since(self.at) / self.memory_seconds).exp()
        }
    }
}

impl Service {
    /// What an uplink is taken to carry for this service before it has shown anything.
    pub(crate) fn first_guess(self, tuning: &UplinkTuning) -> Rate {
        match self {
            Self::Live => tuning.first_live_rate,
            Self::OnDemand => tuning.first_playback_rate,
            Self::Push => tuning.first_push_rate,
        }
    }
}

/// What to plan on for a resource that has never been full.
pub(crate) fn guess_capacity(delivered: Rate, least: Rate, tuning: &UplinkTuning) -> Rate {
    (delivered * tuning.optimism).max(least)
}

impl Allocator {
    pub(super) fn live_rate(&self, now: Time) -> Rate {
        self.live.rate(now)
    }

    pub(super) fn new(tuning: &'static UplinkTuning) -> Self {
        let (owed_to_grants, live_backlogs, push_peak) = Default::default();
        let [live, premieres, displacing] = [Usage::new(tuning.use_seconds); 3];
        Self {
            tuning,
            live,
            recent_live: Usage::new(tuning.recent_use_seconds),
            premieres,
            displacing,
            owed_to_grants,
            live_backlogs,
            push_peak,
        }
    }

    /// What a service may promise its neighbours. `expected` is what it has reason to believe that
    /// an unproven uplink carries.
    pub(super) fn budget(
        &self,
        now: Time,
        capacity: Capacity,
        service: Service,
        expected: Option<Rate>,
    ) -> Rate {
        let whole = capacity.unproven.map_or(capacity.spare, |delivered| match expected {
            Some(expected) if service == Service::Live => {
                // A relay that is judged by its best burst is given more, and soon overflows. Only
                // a stream that follows the budgets, and so expects nothing, has to find them fast.
                let steady = self.live.rate(now).max(self.recent_live.rate(now));
                let steady = if expected.0 > 0.0 { steady } else { delivered };
                let delivered = delivered.min(steady);
                // A newcomer's handshakes would leave nothing of its first guess.
                guess_capacity(delivered, service.first_guess(self.tuning), self.tuning)
                    .min(capacity.spare)
                    .max(expected)
            }
            _ => guess_capacity(
                delivered,
                expected.unwrap_or(service.first_guess(self.tuning)),
                self.tuning,
            ),
        });
        let after_live = (whole - self.live.rate(now)).max(Rate::ZERO);
        match service {
            Service::Live => {
                let (window, drain) = match expected {
                    Some(Rate(0.0)) => {
                        (self.tuning.room_standing_seconds, self.tuning.room_drain_seconds)
                    }
                    _ => (self.tuning.standing_seconds, self.tuning.drain_seconds),
                };
                let lowest =
                    self.live_backlogs.iter().find(|low| now.seconds_since(low.0) <= window);
                (whole - Rate::of(lowest.map_or(0, |low| low.1) as f64, drain)).max(whole * 0.5)
            }
            Service::OnDemand => {
                (after_live - self.premieres.rate(now)).max(after_live * self.tuning.grants_share)
            }
            Service::Push if capacity.unproven.is_some() => after_live,
            Service::Push => {
                let left = (after_live - self.displacing.rate(now)).max(Rate::ZERO);
                let kept =
                    (-now.seconds_since(self.push_peak.1) / self.tuning.falling_seconds).exp();
                left + (self.push_peak.0 - left).max(Rate::ZERO) * kept
            }
        }
    }

    /// Looks at the uplink just after the scheduler has sent what it could.
    pub(super) fn observe(&mut self, now: Time, capacity: Capacity, live_backlog: usize) {
        while self.live_backlogs.pop_back_if(|low| low.1 >= live_backlog).is_some() {}
        self.live_backlogs.push_back((now, live_backlog));
        while self
            .live_backlogs
            .pop_front_if(|low| now.seconds_since(low.0) > self.tuning.room_standing_seconds)
            .is_some()
        {}
        let budget = || self.budget(now, capacity, Service::Push, None);
        self.push_peak = (capacity.unproven.unwrap_or_else(budget), now);
    }

    /// Charges tree packets to their service.
    pub(super) fn note_relayed(&mut self, now: Time, priority: Priority, bytes: usize) {
        match priority {
            Priority::Live | Priority::CatchUp => {
                self.live.add(now, bytes);
                self.recent_live.add(now, bytes);
            }
            Priority::Premiere => self.premieres.add(now, bytes),
            Priority::Push => {}
        }
        if priority != Priority::Live {
            let earned = bytes as f64 * self.tuning.grants_share / (1.0 - self.tuning.grants_share);
            self.owed_to_grants = (self.owed_to_grants + earned).min(MAX_OWED_BYTES);
        }
    }

    /// Charges granted symbols, which may have held a push up.
    pub(super) fn note_granted(&mut self, now: Time, bytes: usize, is_push_waiting: bool) {
        self.owed_to_grants = (self.owed_to_grants - bytes as f64).max(0.0);
        if is_push_waiting {
            self.displacing.add(now, bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use super::*;

    const PROVEN: Capacity = Capacity { spare: Rate(8e6), unproven: None };

    /// Budgets in Mbit/s, after ten seconds in which `send` was called every 10 ms.
    fn budgets(
        capacity: Capacity,
        backlog: usize,
        send: impl Fn(&mut Allocator, Time),
    ) -> [f64; 3] {
        let mut allocator = Allocator::new(&Tuning::DEFAULT.uplink);
        for now in (1..=1000).map(|step| Time(step * 10_000)) {
            send(&mut allocator, now);
            allocator.observe(now, capacity, backlog);
        }
        [Service::Live, Service::OnDemand, Service::Push].map(|service| {
            (allocator.budget(Time(10_000_000), capacity, service, None).0 / 1e5).round() / 10.0
        })
    }

    #[test]
    fn what_a_broadcast_takes_is_offered_to_nobody_else() {
        let live =
            |allocator: &mut Allocator, now| allocator.note_relayed(now, Priority::Live, 3750);
        assert_eq!(budgets(PROVEN, 0, live), [8.0, 5.0, 5.0]);
    }

    #[test]
    fn playback_goes_before_a_push_and_keeps_a_fifth_beside_a_premiere() {
        let playback = |allocator: &mut Allocator, now| allocator.note_granted(now, 2500, true);
        assert_eq!(budgets(PROVEN, 0, playback), [8.0, 8.0, 6.0]);
        let premiere = |it: &mut Allocator, now| it.note_relayed(now, Priority::Premiere, 10_000);
        assert_eq!(budgets(PROVEN, 0, premiere), [8.0, 1.6, 8.0]);
    }

    #[test]
    fn a_standing_backlog_of_live_packets_is_worked_off_by_offering_less() {
        assert_eq!(budgets(PROVEN, 250_000, |_, _| ())[0], 6.0);
    }

    #[test]
    fn an_unproven_uplink_is_judged_by_what_it_has_delivered() {
        let unproven = |delivered| Capacity { unproven: Some(Rate(delivered)), ..PROVEN };
        assert_eq!(budgets(unproven(0.0), 0, |_, _| ()), [0.2, 1.0, 4.0]);
        assert_eq!(budgets(unproven(4e6), 0, |_, _| ()), [6.0; 3]);
    }
}
