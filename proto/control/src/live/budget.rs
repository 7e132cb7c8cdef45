//! The uplink's budget for live streams, divided among the groups that a node feeds or is in.

use tributary_wire::live::ReceiverReport;
use tributary_wire::{Number, Rate, Time};

use super::Live;
use super::channel::Channel;
use crate::trees::{TreeContext, control_period};
use crate::uplink::Service;

/// Stands in for an uplink with no limit.
const UNLIMITED: Rate = Rate(1e10);

/// How the budget divides at one moment.
struct BudgetSplit {
    budget: Rate,
    /// What is left after the first copy for each group that this peer feeds.
    spare: Rate,
    /// The sum of every group's weight.
    weight: f64,
    /// What of the budget is for other rooms than each one.
    rooms: Vec<(String, Rate)>,
}

impl Channel {
    /// The first copy for each group that this peer feeds, which no plan can move.
    fn fixed(&self, now: Time) -> Rate {
        self.roots.values().map(|root| root.rate().max(self.stream_rate(now))).sum()
    }

    /// One copy with no repairs, as the source gives it and each root passes it on.
    fn stream_rate(&self, now: Time) -> Rate {
        let own = self.source.as_ref().map(|source| source.rate(now));
        own.or(self.memberships.values().next().map(|membership| membership.rate()))
            .unwrap_or_default()
    }

    fn root_weight(&self, now: Time) -> f64 {
        self.fixed(now).0.max(1.0)
    }

    fn weight(&self, now: Time) -> f64 {
        let memberships = self.memberships.values().filter(|membership| membership.is_fed(now));
        let rooted = if self.roots.is_empty() { 0.0 } else { self.root_weight(now) };
        rooted + memberships.map(|membership| membership.rate().0.max(1.0)).sum::<f64>()
    }

    /// Rooms and broadcasts outside one cannot clash, since no name has a slash.
    fn room_key(&self, name: &str) -> String {
        self.room.clone().unwrap_or_else(|| format!("/{name}"))
    }
}

impl BudgetSplit {
    fn slice(&self, weight: f64) -> Rate {
        self.spare * (weight / self.weight.max(1.0))
    }

    fn pool(&self, room: &str) -> Rate {
        let others = self.rooms.iter().filter(|other| other.0 != room).map(|other| other.1);
        (self.budget - others.sum()).max(Rate::ZERO)
    }
}

impl Live {
    /// One step of the law: as root of each group that this peer feeds, and as member of the others.
    pub(super) fn steer(&mut self, cx: &mut TreeContext) {
        let (now, split) = (cx.now, self.divide(cx));
        let talkers = self.channels.values().map(|channel| {
            let heard =
                channel.roots.values().map(|root| root.group.members().count()).sum::<usize>();
            channel.memberships.values().filter(|membership| membership.is_fed(now)).count()
                + heard / 2
        });
        let period = control_period(talkers.sum(), cx.uploader.limit(), &cx.tuning.links);
        let own = self.channels.iter().find_map(|(name, channel)| {
            let (source, room) = (channel.source.as_ref()?, channel.room_key(name));
            let claim = source.claim(now, split.pool(&room));
            Some((room, claim, source.broadcast.weight))
        });
        for (name, channel) in &mut self.channels {
            let room = channel.room_key(name);
            let pool = split.pool(&room);
            if let Some(source) = &mut channel.source {
                source.tick(
                    now,
                    pool,
                    channel.roots.values().map(|root| root.group_capacity(now)).collect(),
                );
            }
            let spare = split.slice(channel.root_weight(now));
            channel.feed_groups(cx, spare * (1.0 / channel.roots.len().max(1) as f64), period);
            let (claim, weight) = match &own {
                Some((own_room, claim, weight)) if *own_room == room => (*claim, *weight),
                _ => (self.worth, 0.0),
            };
            let report = ReceiverReport {
                group: 0,
                spare: Rate::ZERO,
                pool,
                claim,
                weight: Number(weight),
                deaf: 0,
                tally: None,
                period_ms: (period * 1e3) as u16,
            };
            channel.report(cx, report, &split);
        }
    }

    fn divide(&self, cx: &mut TreeContext) -> BudgetSplit {
        let now = cx.now;
        let channels = || self.channels.values();
        let fixed: Rate = channels().map(|channel| channel.fixed(now)).sum();
        // In a room the streams follow the budgets, so they say nothing of the uplink.
        let asked = channels().filter(|channel| channel.room.is_none()).map(|channel| {
            let watched = channel
                .memberships
                .values()
                .filter(|membership| membership.watches())
                .map(|membership| membership.rate());
            channel.fixed(now) + watched.sum()
        });
        let expected = asked.sum::<Rate>() * self.tuning.optimism;
        cx.uploader.expect(now, expected);
        let budget = cx.uploader.budget(now, Service::Live, Some(expected)).unwrap_or(UNLIMITED);
        let weight = channels().map(|channel| channel.weight(now)).sum();
        let mut split = BudgetSplit {
            budget,
            spare: (budget - fixed).max(Rate::ZERO),
            weight,
            rooms: Vec::new(),
        };
        split.rooms = (self.channels.iter())
            .map(|(name, it)| (it.room_key(name), it.fixed(now) + split.slice(it.weight(now))))
            .collect();
        split
    }
}

impl Channel {
    fn feed_groups(&mut self, cx: &mut TreeContext, spare: Rate, period: f64) {
        let expected = self.source.as_ref().and_then(|source| source.expected(cx.now));
        let rate = self.stream_rate(cx.now);
        for root in self.roots.values_mut() {
            root.plan(cx, spare, expected);
            if cx.now >= root.next_heartbeat {
                root.heartbeat(cx, &self.buffer, rate, self.tuning.heartbeat_periods * period);
            }
        }
    }

    /// Keeps each membership's links, and tells its root what it can spare when that is due.
    fn report(&mut self, cx: &mut TreeContext, report: ReceiverReport, split: &BudgetSplit) {
        let now = cx.now;
        // Old enough for its last symbols to have come.
        let settled = self.playout.as_ref().and_then(|playout| {
            let generation =
                self.buffer.next.checked_sub(3 + (playout.patience() * 10.0) as u32)?;
            (generation > playout.joined + 2)
                .then_some((generation, self.buffer.get(generation)?.received))
        });
        for membership in self.memberships.values_mut() {
            let unreachable = membership.connect(cx);
            let is_due = std::mem::replace(&mut membership.unreachable, unreachable) != unreachable
                || now >= membership.next_report;
            if let Some(link) =
                cx.links.link(membership.group.root()).filter(|_| is_due && membership.is_fed(now))
            {
                let (group, spare) =
                    (membership.group.id(), split.slice(membership.rate().0.max(1.0)));
                cx.out.send(
                    link,
                    ReceiverReport { group, spare, deaf: unreachable, tally: settled, ..report },
                );
                // A little early, so that the tick at the period's end is not missed.
                membership.next_report = now.plus_seconds(0.9 * f64::from(report.period_ms) / 1e3);
            }
        }
    }
}
