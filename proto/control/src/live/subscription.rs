//! What the tracker is told of each broadcast that is sent or watched here, and when one is over.

use tracing::trace;
use tributary_wire::live::{PublishStream, Subscribe, Unsubscribe};
use tributary_wire::{NodeKind, Rate, Time};

use super::channel::Channel;
use super::generations::GenerationBuffer;
use super::source::Source;
use super::{Live, LiveEvent, Start};
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// After the last generation, others may still need relaying and repairs.
const LINGER_SECONDS: f64 = 1.5;
/// A dip in an uplink's estimate lasts no longer than this.
const DIP_SECONDS: f64 = 1.5;
/// What is said of the uplink keeps at least this share of itself in that time.
const DIP_SHARE: f64 = 0.8;
/// The bytes of a broadcast's past that are kept for those who rewind. The source is the last who
/// can be asked, and a page's memory is dear.
const SOURCE_ARCHIVE_BYTES: usize = 2000 << 20;
const ARCHIVE_BYTES: usize = if cfg!(target_family = "wasm") { 48 << 20 } else { 128 << 20 };

#[derive(Debug, Default)]
pub(super) struct Subscription {
    /// Set while players want it: since when, and whether they have been told that it comes.
    pub(super) watched: Option<(Time, bool)>,
    /// When the tracker was last told, and the stream's and the uplink's rates then.
    pub(super) told: Option<(Time, [f64; 2])>,
    /// Since when the tracker has answered that nobody broadcasts it.
    pub(super) doubted: Option<Time>,
    /// Where its players start, until they have.
    pub(super) start: Start,
    /// Whether its source has restarted, and players have had nothing of the new run.
    pub(super) has_restarted: bool,
    /// Until when an origin stays tuned in for viewers who have asked it for repairs.
    pub(super) needed_until: Time,
    /// The best recent capacity of the uplink, when that was, and from when it is believed.
    pub(super) uplink: Option<(Rate, Time, Time)>,
}

impl Subscription {
    /// An estimate dips each time that it meets the uplink's limit, and most of all the first time.
    /// The tracker would give a root's groups away for that, and should only if it `is_overloaded`.
    fn steady_uplink(
        &mut self,
        now: Time,
        capacity: Option<Rate>,
        is_overloaded: bool,
    ) -> Option<Rate> {
        let kept = if is_overloaded { 0.0 } else { DIP_SHARE };
        let settled = now.plus_seconds(if self.told.is_some() { DIP_SECONDS } else { 0.0 });
        let (best, since, settled) = self.uplink.get_or_insert((capacity?, now, settled));
        if now < *settled {
            (*best, *since) = (capacity?, now);
        } else if capacity >= Some(*best) || now.seconds_since(*since) > DIP_SECONDS {
            (*best, *since) = (capacity?.max(*best * kept), now);
        }
        (now >= *settled).then_some(*best)
    }
}

impl Live {
    /// Notices that a broadcast is over, asks for repairs, and keeps the tracker up to date.
    pub(super) fn tend(&mut self, cx: &mut TreeContext, name: &str) {
        let (now, channel) = (cx.now, self.channels.get(name));
        let Some(subscription) = self.subscriptions.get(name) else { return };
        let heard = channel
            .map(|it| it.progress.max(it.last_symbol))
            .into_iter()
            .chain(subscription.watched.map(|it| it.0))
            .max();
        let is_over = |doubted| now.seconds_since(doubted) > self.tuning.doubted_silence_seconds;
        let patience = if subscription.doubted.is_some_and(is_over) {
            self.tuning.doubted_silence_seconds
        } else {
            self.tuning.silence_seconds
        };
        let is_kept =
            subscription.doubted.is_none() && channel.is_some_and(|channel| self.is_ours(channel));
        let is_unneeded = self.kind != NodeKind::Viewer
            && subscription.watched.is_none()
            && now >= subscription.needed_until;
        match channel.and_then(|channel| channel.ended) {
            None if is_unneeded => return self.forget(cx, name),
            Some(ended) if now.seconds_since(ended) > LINGER_SECONDS => {
                return self.forget(cx, name);
            }
            None if !is_kept && heard.is_none_or(|heard| now.seconds_since(heard) > patience) => {
                trace!(name, patience, "over: nothing of it has come");
                self.leave_source(cx, name);
                return self.end(cx, name, LiveEvent::Ended);
            }
            _ => self.tell(cx, name),
        }
        if let Some(channel) = self.channels.get_mut(name) {
            channel.roots.retain(|_, root| !root.is_done(now));
            let kept = if channel.source.is_some() { SOURCE_ARCHIVE_BYTES } else { ARCHIVE_BYTES };
            channel.buffer.tidy(channel.playout.as_ref().map(|playout| playout.next), kept);
            channel.ask_for_repairs(cx);
            channel.ask_for_the_past(cx);
        }
    }

    fn tell(&mut self, cx: &mut TreeContext, name: &str) {
        let (now, channel) = (cx.now, self.channels.get(name));
        let Some(subscription) = self.subscriptions.get_mut(name) else { return };
        let source = channel.and_then(|channel| channel.source.as_ref());
        let rate = channel.map(|it| it.stream_rate(now)).filter(|rate| rate.0 > 0.0);
        let assumed = rate.map_or(Rate(f64::MAX), |rate| rate * self.tuning.assumed_copies);
        let is_overloaded =
            cx.uploader.backlog_seconds(Priority::Live) > self.tuning.most_queued_seconds / 2.0;
        let uplink =
            subscription.steady_uplink(now, cx.uploader.proven_capacity(assumed), is_overloaded);
        let rates = [source.map(|source| source.usual_rate(now)), uplink]
            .map(|rate| rate.unwrap_or_default().0);
        let avoid = channel.and_then(|channel| channel.failing_root(cx));
        let is_due = subscription.told.is_none_or(|(then, told)| {
            let changes = [self.tuning.telling_rate_change, self.tuning.telling_change];
            let has_changed =
                (0..2).any(|n| rates[n].max(told[n]) > rates[n].min(told[n]) * changes[n]);
            now.seconds_since(then) > self.tuning.tell_seconds
                && (has_changed || avoid.is_some() || subscription.doubted.is_some())
        });
        if is_due && channel.is_none_or(|channel| channel.ended.is_none()) {
            if let Some(root) = avoid {
                trace!(name, ?root, "asking for another group: its root is silent or lies");
            }
            trace!(name, ?rate, ?uplink, "telling the tracker");
            subscription.told = Some((now, rates));
            let name = name.to_owned();
            match source {
                Some(Source { run, broadcast, .. }) => {
                    let (run, room, rate) = (*run, broadcast.room.clone(), Rate(rates[0]));
                    cx.out.tell(PublishStream { name, run, room, rate, uplink });
                }
                None => cx.out.tell(Subscribe { name, uplink, avoid }),
            }
        }
    }

    /// A source that was killed has closed no link, and its old one would keep a new one from being
    /// made until it timed out.
    pub(super) fn leave_source(&mut self, cx: &TreeContext, name: &str) {
        let channel = self.channels.get(name).filter(|_| self.subscriptions.contains_key(name));
        let Some(channel) = channel.filter(|channel| channel.ended.is_none()) else { return };
        let is_old = |link: &_| cx.links.get(link).is_some_and(|it| it.since <= channel.progress);
        self.stale_links.extend(cx.links.link(channel.buffer.source).filter(is_old));
    }

    pub(super) fn end(&mut self, cx: &mut TreeContext, name: &str, event: LiveEvent) {
        let watched = self.subscriptions.get(name).and_then(|subscription| subscription.watched);
        watched.into_iter().for_each(|_| self.tell_players(cx.now, name, event.clone()));
        self.forget(cx, name);
    }

    /// Stops watching. An origin goes on relaying for the groups that it was lent to.
    pub(super) fn forget(&mut self, cx: &mut TreeContext, name: &str) {
        if let Some(mut old) = self.remove_channel(cx.now, name) {
            old.memberships.retain(|membership| !membership.watches());
            if old.memberships.iter().next().is_some() {
                let buffer = GenerationBuffer::new(old.buffer.run, old.buffer.source);
                let mut channel = Channel::new(cx.now, self.me, buffer, old.room, self.tuning);
                channel.memberships = old.memberships;
                self.channels.insert(name.into(), channel);
            }
        }
        self.forget_idle_groups();
        if self.subscriptions.remove(name).is_some() {
            cx.out.tell(Unsubscribe { name: name.into() });
        }
    }

    pub(super) fn remove_channel(&mut self, now: Time, name: &str) -> Option<Channel> {
        let channel = self.channels.remove(name)?;
        for request in channel.open_recalls() {
            self.tell_players(now, name, LiveEvent::Recalled(request, None));
        }
        Some(channel)
    }
}
