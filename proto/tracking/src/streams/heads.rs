//! Who feeds each group of an overlay: somebody near, with a copy to spare, and close to the source.

use tributary_wire::pricing::IspId;
use tributary_wire::{PeerId, Time};

use super::overlay::{StreamOverlay, Subscriber};

/// A change of head holds a group up for a moment, so it must gain this much.
const LEAST_GAIN_COPIES: f64 = 0.2;
/// With less than this to spare, a head cannot even send repair symbols.
const LEAST_SPARE_COPIES: f64 = 0.1;
/// With no more viewers than this, a root can send each what their relays lack.
const SMALL_GROUP: usize = 6;

impl StreamOverlay {
    /// Gives one of an overloaded root's groups to somebody better, if there is anybody.
    pub(super) fn relieve(&mut self, now: Time, head: PeerId) -> bool {
        let subscriber = &self.subscribers[&head];
        let spare = self.spare_of(subscriber);
        if spare >= self.margin_of(head) || head == self.source && subscriber.feeds.len() < 2 {
            return false;
        }
        let own =
            subscriber.feeds.iter().find(|id| head == self.source && self.groups[id].isp.is_none());
        let relief = subscriber.feeds.iter().rev().filter(|&id| Some(id) != own).find_map(|&id| {
            let isp = self.groups[&id].isp;
            // A viewer that copes gives way neither to a guess nor to somebody further away.
            let copes = head != self.source && spare > LEAST_SPARE_COPIES;
            let is_surely_better = |other: &Subscriber| {
                (other.uplink.is_some() || other.is_origin)
                    && self.spare_of(other) - 1.0 > spare + LEAST_GAIN_COPIES
                    && (self.home_of(other) == isp || self.home_of(subscriber) != isp)
            };
            let suits = |peer, other: &_| peer != head && (!copes || is_surely_better(other));
            let other = self.choose_head_among(now, isp, &[id], &suits)?;
            let left = self.spare_of(&self.subscribers[&other]) - 1.0;
            let is_better = left >= self.tuning.head_copies - 1.0
                && left - self.margin_of(other) > spare - self.margin_of(head) + LEAST_GAIN_COPIES;
            is_better.then_some((id, other))
        });
        relief.inspect(|&(id, other)| self.set_head(id, other)).is_some()
    }

    fn margin_of(&self, head: PeerId) -> f64 {
        if head == self.source {
            self.tuning.source_margin_copies
        } else {
            self.tuning.margin_copies
        }
    }

    pub(super) fn choose_head(
        &self,
        now: Time,
        isp: Option<IspId>,
        below: &[u32],
        avoid: Option<PeerId>,
    ) -> Option<PeerId> {
        self.choose_head_among(now, isp, below, &|peer, _| Some(peer) != avoid)
    }

    /// Who should feed a group in `isp`: someone there, whose uplink and group can spare a copy, as
    /// near the source as can be. Nobody in or under the groups `below` will do, since they are to
    /// be fed by it.
    pub(super) fn choose_head_among(
        &self,
        now: Time,
        isp: Option<IspId>,
        below: &[u32],
        suits: &dyn Fn(PeerId, &Subscriber) -> bool,
    ) -> Option<PeerId> {
        let tops = [(None, vec![self.source])].into_iter();
        let groups = self.groups.iter().map(|(&id, group)| (Some(id), group.members().collect()));
        let mut best = None;
        for (id, members) in tops.chain(groups) {
            let Some(depth) = self.depth(id, below) else { continue };
            // Its members relay about a copy each, and the source's uplink is its own group's reserve.
            let viewers = members.iter().map(|peer| &self.subscribers[peer]);
            // A small group's root makes up for what heads keep back, and another hop would cost more.
            let reserve =
                if members.len() > SMALL_GROUP { self.tuning.reserve_copies } else { 0.0 };
            let offer = |it: &Subscriber| self.spare_of(it) - reserve * it.feeds.len() as f64;
            let spares = viewers.filter(|it| !it.is_origin).map(offer);
            let surplus = spares.map(|spare| spare - 1.0).sum::<f64>() + f64::from(id.is_some());
            for &peer in members.iter().filter(|&peer| suits(*peer, &self.subscribers[peer])) {
                let subscriber = &self.subscribers[&peer];
                let spare = self.spare_of(subscriber);
                // The source's own ISP would otherwise get its copy back from another.
                let is_first = peer == self.source
                    && subscriber
                        .feeds
                        .iter()
                        .all(|id| isp.is_none() && self.groups[id].isp.is_some());
                let is_able = is_first
                    || spare >= self.tuning.head_copies
                        && (subscriber.is_origin || surplus >= self.tuning.head_copies);
                let merit = if is_able {
                    spare.min(self.tuning.most_copies) - 100.0 * depth as f64
                } else {
                    spare.min(surplus)
                };
                let rank = (
                    peer != self.source || is_first || spare >= 1.0 + self.margin_of(peer),
                    now >= subscriber.suspect_until,
                    is_first || spare >= 1.0,
                    self.home_of(subscriber) == isp,
                    is_able,
                    !subscriber.is_origin,
                    peer == self.source || self.may_have_margins(subscriber),
                    (merit * 1e3) as i64,
                );
                best = best.max(Some((rank, peer)));
            }
        }
        best.map(|(_, peer)| peer)
    }

    /// Whether a viewer would have its margin for each of its groups, with one more. One that has
    /// not met its limit may well have, and so goes before one that is known not to.
    fn may_have_margins(&self, subscriber: &Subscriber) -> bool {
        let margins = self.tuning.margin_copies * (1 + subscriber.feeds.len()) as f64;
        subscriber.is_origin
            || subscriber.uplink.is_none() && subscriber.feeds.is_empty()
            || self.spare_of(subscriber) - 1.0 >= margins
    }

    /// Copies of the stream that a peer could send, after the first for each group that it feeds.
    pub(super) fn spare_of(&self, subscriber: &Subscriber) -> f64 {
        let copies = match subscriber.uplink {
            Some(uplink) if self.rate > 0.0 => uplink / self.rate,
            Some(uplink) if uplink <= 0.0 => 0.0,
            _ if subscriber.is_origin => self.tuning.most_copies,
            _ => self.tuning.assumed_copies,
        };
        copies.min(self.tuning.most_copies) - subscriber.feeds.len() as f64
    }
}
