//! The uplink's budget for live streams, divided among the groups that a node feeds or is in.

use tributary_wire::live::{Holding, ReceiverReport};
use tributary_wire::{NodeKind, Number, Rate, Time};

use super::Live;
use super::channel::Channel;
use super::law::Tier;
use super::root::{GroupRoot, RootOffer};
use crate::trees::{TreeContext, control_period};
use crate::uplink::Service;

/// Stands in for an uplink with no limit.
const UNLIMITED: Rate = Rate(1e10);
/// A viewer that feeds groups counts on this share of what its uplink has carried before. The rest
/// is for control.
const SHOWN_SHARE: f64 = 0.9;
/// An unproven uplink is not taken to carry more copies than this. A source is asked for more only
/// until its first viewers can relay.
const MOST_EXPECTED_COPIES: usize = 2;
/// A viewer tells of its audience, and of the past that it holds, this often.
const SUMMARY_SECONDS: f64 = 1.0;

/// How the budget divides at one moment.
struct BudgetSplit {
    budget: Rate,
    /// What is left after the first copy for each group that this peer feeds.
    spare: Rate,
    /// The same before roots have kept anything back.
    with_reserve: Rate,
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

    /// Whether it passes somebody else's broadcast on to groups. In a room, each feeds only its own.
    fn feeds_as_viewer(&self) -> bool {
        !self.roots.is_empty() && self.room.is_none() && self.source.is_none()
    }

    /// What a root keeps back for its groups' backlogs and repairs, since they all depend on it.
    fn reserve(&self, now: Time) -> Rate {
        let share = if self.feeds_as_viewer() { self.tuning.reserve_copies } else { 0.0 };
        self.fixed(now) * share + self.roots.values().map(|root| root.arrears()).sum()
    }

    /// One copy with no repairs, as the source gives it and each root passes it on.
    pub(super) fn stream_rate(&self, now: Time) -> Rate {
        let own = self.source.as_ref().map(|source| source.rate(now));
        own.or(self.memberships.seat().map(|seat| seat.rate())).unwrap_or_default()
    }

    fn root_weight(&self, now: Time) -> f64 {
        self.fixed(now).0.max(1.0)
    }

    fn weight(&self, now: Time) -> f64 {
        let memberships = self.memberships.iter().filter(|membership| membership.is_fed(now));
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
            channel.memberships.iter().filter(|membership| membership.is_fed(now)).count()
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
            let weight = channel.root_weight(now) / channel.roots.len().max(1) as f64;
            let tier = match (self.kind, &channel.source, &channel.room) {
                (NodeKind::Origin, ..) => Tier::LastResort,
                (_, Some(_), None) => Tier::Costly,
                _ => Tier::Free,
            };
            let offer = RootOffer {
                spare: split.slice(weight),
                with_reserve: split.with_reserve * (weight / split.weight.max(1.0)),
                tier,
                expected: channel.source.as_ref().and_then(|source| source.expected(now)),
            };
            channel.feed_groups(cx, offer, period);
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
            channel.summarise(cx);
        }
    }

    fn divide(&self, cx: &mut TreeContext) -> BudgetSplit {
        let now = cx.now;
        let channels = || self.channels.values();
        let fixed: Rate = channels().map(|channel| channel.fixed(now)).sum();
        // In a room the streams follow the budgets, so they say nothing of the uplink.
        let asked = channels().filter(|channel| channel.room.is_none()).map(|channel| {
            // A root has enough to do, and is not counted on to relay as well.
            let copies: usize = channel.roots.values().map(GroupRoot::expected_copies).sum();
            channel.stream_rate(now) * copies.clamp(1, MOST_EXPECTED_COPIES) as f64
        });
        let expected = asked.sum::<Rate>() * self.tuning.optimism;
        cx.uploader.expect(now, expected);
        let mut budget =
            cx.uploader.budget(now, Service::Live, Some(expected)).unwrap_or(UNLIMITED);
        // An unproven budget follows recent use, so a root's would never grow past its reserve,
        // and the group that it is in would lose its strongest relays.
        if channels().any(Channel::feeds_as_viewer) && !cx.uploader.has_found_its_limit() {
            let shown = cx.uploader.proven_capacity(Rate::ZERO).unwrap_or_default();
            budget = budget.max(shown * SHOWN_SHARE);
        }
        let weight = channels().map(|channel| channel.weight(now)).sum();
        let mut split = BudgetSplit {
            budget,
            spare: (budget - fixed - channels().map(|it| it.reserve(now)).sum()).max(Rate::ZERO),
            with_reserve: (budget - fixed).max(Rate::ZERO),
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
    fn feed_groups(&mut self, cx: &mut TreeContext, offer: RootOffer, period: f64) {
        let rate = self.stream_rate(cx.now);
        self.release_oldest(cx);
        for root in self.roots.values_mut() {
            if root.is_relieved() {
                root.release(cx);
                continue;
            }
            root.plan(cx, offer);
            root.shed(cx, self.buffer.key);
            root.release(cx);
            if cx.now >= root.next_heartbeat {
                root.heartbeat(cx, &self.buffer, rate, self.tuning.heartbeat_periods * period);
            }
        }
    }

    fn summarise(&mut self, cx: &mut TreeContext) {
        let seat = self.memberships.seat_mut().filter(|seat| cx.now >= seat.next_summary);
        let Some(seat) = seat.filter(|_| self.room.is_none()) else { return };
        seat.next_summary = cx.now.plus_seconds(SUMMARY_SECONDS);
        let Some((seat, playout)) = self.memberships.seat().zip(self.playout.as_ref()) else {
            return;
        };
        let (group, root) = (seat.group.id(), cx.links.link(seat.group.root()));
        root.zip(self.audience_report(group)).into_iter().for_each(|it| cx.out.send(it.0, it.1));
        if self.buffer.notice.as_ref().is_some_and(|notice| notice.dvr_seconds > 0) {
            let holding =
                Holding { group, from: playout.joined.max(self.buffer.archive.held_from) };
            seat.group.viewers(cx.links).for_each(|(_, link)| cx.out.send(link, holding));
        }
    }

    /// Keeps each membership's links, and tells its root what it can spare when that is due.
    fn report(&mut self, cx: &mut TreeContext, report: ReceiverReport, split: &BudgetSplit) {
        let now = cx.now;
        let settled = self.playout.as_ref().and_then(|playout| {
            let generation = playout.lag.passed().filter(|&it| it > playout.joined + 2)?;
            Some((generation, self.buffer.get(generation)?.received))
        });
        for membership in self.memberships.iter_mut() {
            let unreachable = membership.connect(cx);
            let is_due = std::mem::replace(&mut membership.unreachable, unreachable) != unreachable
                || now >= membership.next_report;
            if let Some(link) =
                cx.links.link(membership.group.root()).filter(|_| is_due && membership.is_fed(now))
            {
                let (group, spare) =
                    (membership.group.id(), split.slice(membership.rate().0.max(1.0)));
                let tally = settled.filter(|_| membership.watches());
                cx.out.send(
                    link,
                    ReceiverReport { group, spare, deaf: unreachable, tally, ..report },
                );
                // A little early, so that the tick at the period's end is not missed.
                membership.next_report = now.plus_seconds(0.9 * f64::from(report.period_ms) / 1e3);
            }
        }
    }
}
