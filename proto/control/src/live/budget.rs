//! A peer's one budget, divided among the groups that it feeds and sits in.

use tributary_wire::{Number, Rate, Time, live::Share};

use super::{Live, channel::Channel};
use crate::{
    trees::{Reach, control_period},
    upload::{Lane, Uploader},
};

/// Stands in for an uplink with no limit.
const UNLIMITED: Rate = Rate(1e10);
/// A backlog in the scheduler is worked off in this time, by offering less.
const DRAIN_SECONDS: f64 = 1.0;
/// A viewer's spare budget goes to the group that feeds it before those that it feeds.
const LOWER_GROUP_WEIGHT: f64 = 0.25;
/// Until its uplink shows a queue, a peer takes it to carry this much more than it is asked to.
const OPTIMISM: f64 = 1.25;
/// It offers no more than this multiple of what it has kept up, beyond that and this.
const BOLDNESS: f64 = 1.6;
const LEAST_OFFER: Rate = Rate(200e3);
/// Heads say less than seats, since nothing but their death is urgent.
const PULSE_PERIODS: f64 = 2.0;

/// The least backlog of live symbols lately, in bytes. Bursts come and go; what stands is overload.
#[derive(Debug, Default)]
pub(super) struct Standing([f64; 8]);

/// How the budget divides at one moment.
struct Division {
    budget: Rate,
    /// What is left after the first copy for each group that this peer feeds.
    spare: Rate,
    /// The sum of every group's weight.
    weight: f64,
    /// What of the budget is for other rooms than each one.
    rooms: Vec<(String, Rate)>,
}

impl Standing {
    pub(super) fn note(&mut self, uploader: &Uploader) {
        self.0[0] = self.0[0].min(uploader.backlog_bytes(Lane::Live) as f64);
    }

    fn take(&mut self) -> f64 {
        let least = self.0.into_iter().fold(f64::INFINITY, f64::min);
        self.0.rotate_right(1);
        self.0[0] = f64::INFINITY;
        least
    }
}

impl Channel {
    /// The first copy for each group that this peer feeds, which no plan can move.
    fn fixed(&self, now: Time) -> Rate {
        self.heads.values().map(|head| head.rate().max(self.stream_rate(now))).sum()
    }

    /// One copy with no repairs, as the source gives it and each head passes it on.
    fn stream_rate(&self, now: Time) -> Rate {
        let own = self.source.as_ref().map(|source| source.rate(now));
        own.or(self.seats.values().next().map(|seat| seat.rate())).unwrap_or_default()
    }

    fn head_weight(&self, rate: Rate) -> f64 {
        rate.0.max(1.0) * if self.source.is_some() { 1.0 } else { LOWER_GROUP_WEIGHT }
    }

    fn weight(&self, now: Time) -> f64 {
        let seats = self.seats.values().filter(|seat| seat.is_fed(now));
        let headed = if self.heads.is_empty() { 0.0 } else { self.head_weight(self.fixed(now)) };
        headed + seats.map(|seat| seat.rate().0.max(1.0)).sum::<f64>()
    }

    /// Rooms and broadcasts outside one cannot clash, since no name has a slash.
    fn room_key(&self, name: &str) -> String {
        self.room.clone().unwrap_or_else(|| format!("/{name}"))
    }
}

impl Division {
    fn slice(&self, weight: f64) -> Rate {
        self.spare * (weight / self.weight.max(1.0))
    }

    fn pool(&self, room: &str) -> Rate {
        let others = self.rooms.iter().filter(|other| other.0 != room).map(|other| other.1);
        (self.budget - others.sum()).max(Rate::ZERO)
    }
}

impl Live {
    /// One step of the law: as head of each group that this peer feeds, and as seat in the others.
    pub(super) fn steer(&mut self, reach: &mut Reach) {
        let (now, division) = (reach.now, self.divide(reach));
        let talkers = self.channels.values().map(|channel| {
            let heard =
                channel.heads.values().map(|head| head.group.seats().count()).sum::<usize>();
            channel.seats.values().filter(|seat| seat.is_fed(now)).count() + heard / 2
        });
        let period = control_period(talkers.sum(), reach.uploader.limit());
        let own = self.channels.iter().find_map(|(name, channel)| {
            let (source, room) = (channel.source.as_ref()?, channel.room_key(name));
            let claim = source.claim(now, division.pool(&room));
            Some((room, claim, source.broadcast.weight))
        });
        for (name, channel) in &mut self.channels {
            let room = channel.room_key(name);
            let pool = division.pool(&room);
            if let Some(source) = &mut channel.source {
                source.tick(
                    now,
                    pool,
                    channel.heads.values().map(|head| head.means(now)).collect(),
                );
            }
            let spare = division.slice(channel.head_weight(channel.fixed(now)));
            channel.feed_groups(reach, spare * (1.0 / channel.heads.len().max(1) as f64), period);
            let (claim, weight) = match &own {
                Some((own_room, claim, weight)) if *own_room == room => (*claim, *weight),
                _ => (self.worth, 0.0),
            };
            let share = Share {
                group: 0,
                spare: Rate::ZERO,
                pool,
                claim,
                weight: Number(weight),
                deaf: 0,
                tally: None,
                period_ms: (period * 1e3) as u16,
            };
            channel.report(reach, share, &division);
        }
    }

    fn divide(&mut self, reach: &mut Reach) -> Division {
        let now = reach.now;
        let channels = || self.channels.values();
        let fixed: Rate = channels().map(|channel| channel.fixed(now)).sum();
        // In a room the streams follow the budgets, so they say nothing of the uplink.
        let asked = channels().filter(|channel| channel.room.is_none()).map(|channel| {
            let watched =
                channel.seats.values().filter(|seat| seat.watches()).map(|seat| seat.rate());
            channel.fixed(now) + watched.sum()
        });
        let expected = asked.sum::<Rate>() * OPTIMISM;
        reach.uploader.expect(now, expected);
        let limit = reach.uploader.spare_limit().unwrap_or(UNLIMITED);
        // A newcomer's handshakes would leave nothing of its first guess.
        let guess = |kept_up: Rate| limit.min((kept_up * BOLDNESS).max(LEAST_OFFER)).max(expected);
        let limit = reach.uploader.kept_up().map_or(limit, guess);
        let budget = (limit - Rate::of(self.standing.take(), DRAIN_SECONDS)).max(limit * 0.5);
        let weight = channels().map(|channel| channel.weight(now)).sum();
        let mut division =
            Division { budget, spare: (budget - fixed).max(Rate::ZERO), weight, rooms: Vec::new() };
        division.rooms = (self.channels.iter())
            .map(|(name, it)| (it.room_key(name), it.fixed(now) + division.slice(it.weight(now))))
            .collect();
        division
    }
}

impl Channel {
    fn feed_groups(&mut self, reach: &mut Reach, spare: Rate, period: f64) {
        let expected = self.source.as_ref().and_then(|source| source.expected(reach.now));
        let rate = self.stream_rate(reach.now);
        for head in self.heads.values_mut() {
            head.plan(reach, spare, expected);
            if reach.now >= head.next_pulse {
                head.pulse(reach, &self.reel, rate, PULSE_PERIODS * period);
            }
        }
    }

    /// Keeps each seat's links, and tells its head what it can spare when that is due.
    fn report(&mut self, reach: &mut Reach, share: Share, division: &Division) {
        let now = reach.now;
        // Old enough for its last symbols to have come.
        let settled = self.playout.as_ref().and_then(|playout| {
            let generation = self.reel.next.checked_sub(3 + (playout.patience() * 10.0) as u32)?;
            (generation > playout.joined + 2)
                .then_some((generation, self.reel.get(generation)?.tally))
        });
        let mut seats = std::mem::take(&mut self.seats);
        for seat in seats.values_mut() {
            let deaf = seat.connect(reach, |peer| self.distrusts(now, peer));
            let is_due = std::mem::replace(&mut seat.deaf, deaf) != deaf || now >= seat.next_share;
            if let Some(link) =
                reach.links.link(seat.group.head()).filter(|_| is_due && seat.is_fed(now))
            {
                let (group, spare) = (seat.group.id(), division.slice(seat.rate().0.max(1.0)));
                reach.out.send(link, Share { group, spare, deaf, tally: settled, ..share });
                // A little early, so that the tick at the period's end is not missed.
                seat.next_share = now.plus_seconds(0.9 * f64::from(share.period_ms) / 1e3);
            }
        }
        self.seats = seats;
    }
}
