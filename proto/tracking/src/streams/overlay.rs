//! One broadcast's audience, as a tree of groups. A small audience is one group. A larger one is
//! split by ISP, and each group but the first in an ISP is fed from within it, so that about one
//! copy enters each.

use std::collections::{BTreeMap, BTreeSet};

use tributary_tuning::LiveTuning;
use tributary_wire::live::GROUP_VIEWERS;
use tributary_wire::pricing::IspId;
use tributary_wire::{PeerId, Time};

#[derive(Debug)]
pub(crate) struct StreamOverlay {
    tuning: &'static LiveTuning,
    pub(crate) source: PeerId,
    /// The stream's rate on the wire.
    pub(crate) rate: f64,
    /// The viewers, and the source.
    subscribers: BTreeMap<PeerId, Subscriber>,
    pub(crate) groups: BTreeMap<u32, Group>,
    /// Groups with a free place.
    open: BTreeSet<u32>,
    is_split: bool,
    /// The groups that have changed, with those who have left them.
    pub(crate) changed: BTreeMap<u32, BTreeSet<PeerId>>,
}

#[derive(Debug, Default)]
struct Subscriber {
    isp: Option<IspId>,
    uplink: Option<f64>,
    group: Option<u32>,
    feeds: Vec<u32>,
    suspect_until: Time,
}

#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) head: PeerId,
    isp: Option<IspId>,
    pub(crate) viewers: [Option<PeerId>; GROUP_VIEWERS as usize],
    pub(crate) helpers: Vec<PeerId>,
}

/// The time, and where new groups' numbers come from.
pub(crate) type Moment<'a> = (Time, &'a mut fastrand::Rng);

impl Group {
    pub(crate) fn members(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.viewers.iter().flatten().copied()
    }

    pub(crate) fn isp(&self) -> Option<IspId> {
        self.isp
    }
}

impl StreamOverlay {
    pub(crate) fn new(source: PeerId, tuning: &'static LiveTuning) -> Self {
        let (groups, open, changed) = Default::default();
        let subscribers = [(source, Subscriber::default())].into();
        Self { tuning, source, rate: 0.0, subscribers, groups, open, is_split: false, changed }
    }

    pub(crate) fn viewers(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.subscribers.keys().copied().filter(|&peer| peer != self.source)
    }

    pub(crate) fn has_foreign_head(&self, group: &Group) -> bool {
        self.is_split && self.subscribers.get(&group.head).is_some_and(|head| head.isp != group.isp)
    }

    /// Places a newcomer, or takes the news about someone who is there.
    pub(crate) fn admit(
        &mut self,
        at: &mut Moment,
        peer: PeerId,
        isp: Option<IspId>,
        uplink: Option<Option<f64>>,
    ) {
        let subscriber = self.subscribers.entry(peer).or_default();
        (subscriber.isp, subscriber.uplink) = (isp, uplink.unwrap_or(subscriber.uplink));
        let group = subscriber.group.and_then(|id| self.groups.get(&id));
        if peer != self.source && group.is_none_or(|group| self.is_split && group.isp != isp) {
            self.reseat(at, peer, None);
        }
        if !self.is_split && self.subscribers.len() > 1 + usize::from(GROUP_VIEWERS) {
            self.split(at);
        }
        // It may have turned out too weak for its groups, or be the one to relieve another of one.
        while self.relieve(at.0, peer) {}
        let heads =
            self.groups.values().map(|it| (self.spare_of(&self.subscribers[&it.head]), it.head));
        if let Some((..0.0, weakest)) = heads.min_by(|a, b| a.0.total_cmp(&b.0)) {
            self.relieve(at.0, weakest);
        }
    }

    /// Gives one of an overloaded root's groups to somebody better, if there is anybody.
    fn relieve(&mut self, now: Time, head: PeerId) -> bool {
        let subscriber = &self.subscribers[&head];
        let spare = self.spare_of(subscriber);
        if spare >= self.margin_of(head) || head == self.source && subscriber.feeds.len() < 2 {
            return false;
        }
        let relief = subscriber.feeds.iter().rev().find_map(|&id| {
            let other = self.choose_head(now, self.groups[&id].isp, &[id], Some(head))?;
            let left = self.spare_of(&self.subscribers[&other]) - 1.0;
            let is_better = left >= self.tuning.head_copies - 1.0
                && left - self.margin_of(other) > spare - self.margin_of(head);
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

    /// Moves a viewer away from a head that fails it. The head's other viewers speak for themselves.
    pub(crate) fn complain(&mut self, at: &mut Moment, viewer: PeerId, head: PeerId) {
        let group = self
            .subscribers
            .get(&viewer)
            .and_then(|subscriber| self.groups.get(&subscriber.group?));
        if group.is_some_and(|group| group.head == head) {
            self.subscribers
                .entry(head)
                .and_modify(|it| it.suspect_until = at.0.plus_seconds(self.tuning.suspect_seconds));
            self.reseat(at, viewer, Some(head));
        }
    }

    pub(crate) fn remove(&mut self, now: Time, viewer: PeerId) {
        self.unseat(viewer);
        for id in self
            .subscribers
            .get(&viewer)
            .map(|subscriber| subscriber.feeds.clone())
            .unwrap_or_default()
        {
            let head = self.choose_head(now, self.groups[&id].isp, &[id], Some(viewer));
            self.set_head(id, head.unwrap_or(self.source));
        }
        self.subscribers.remove(&viewer);
    }

    /// Gives a viewer the best place that `avoid` does not feed. With none, it stays where it is.
    fn reseat(&mut self, at: &mut Moment, viewer: PeerId, avoid: Option<PeerId>) {
        let Subscriber { isp, ref feeds, group: present, .. } = self.subscribers[&viewer];
        let fits = |id: &u32| {
            let group = &self.groups[id];
            let is_sound =
                group.head == self.source || at.0 >= self.subscribers[&group.head].suspect_until;
            let is_near = !self.is_split || group.isp == isp;
            is_sound && is_near && Some(group.head) != avoid && Some(*id) != present
        };
        let open = self.open.iter().copied().filter(fits);
        let best = open.filter_map(|id| Some((self.depth(Some(id), feeds)?, id))).min();
        let Some(id) = best.map(|best| best.1).or_else(|| {
            let feeds = self.subscribers[&viewer].feeds.clone();
            let head = self.choose_head_but(at.0, isp, &feeds, [avoid, Some(viewer)])?;
            Some(self.found_group(at.1, head, isp))
        }) else {
            return;
        };
        self.unseat(viewer);
        let Some(group) = self.groups.get_mut(&id) else { return };
        group
            .viewers
            .iter_mut()
            .find(|seat| seat.is_none())
            .into_iter()
            .for_each(|seat| *seat = Some(viewer));
        if group.viewers.iter().all(Option::is_some) {
            self.open.remove(&id);
        }
        self.subscribers.entry(viewer).and_modify(|subscriber| subscriber.group = Some(id));
        self.changed.entry(id).or_default();
    }

    fn unseat(&mut self, viewer: PeerId) {
        let Some(id) =
            self.subscribers.get_mut(&viewer).and_then(|subscriber| subscriber.group.take())
        else {
            return;
        };
        let Some(group) = self.groups.get_mut(&id) else { return };
        group
            .viewers
            .iter_mut()
            .filter(|seat| **seat == Some(viewer))
            .for_each(|seat| *seat = None);
        let left = self.changed.entry(id).or_default();
        left.insert(viewer);
        self.open.insert(id);
        if group.members().next().is_none() {
            left.extend(group.helpers.iter().chain([&group.head]));
            self.subscribers
                .entry(group.head)
                .and_modify(|head| head.feeds.retain(|&other| other != id));
            self.groups.remove(&id);
            self.open.remove(&id);
        }
    }

    fn found_group(&mut self, rng: &mut fastrand::Rng, head: PeerId, isp: Option<IspId>) -> u32 {
        let id = std::iter::repeat_with(|| rng.u32(..))
            .find(|id| !self.groups.contains_key(id))
            .unwrap_or(0);
        self.groups
            .insert(id, Group { head, isp, viewers: Default::default(), helpers: Vec::new() });
        self.subscribers.entry(head).and_modify(|subscriber| subscriber.feeds.push(id));
        self.open.insert(id);
        id
    }

    fn set_head(&mut self, id: u32, head: PeerId) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        let old = std::mem::replace(&mut group.head, head);
        self.subscribers
            .entry(old)
            .and_modify(|subscriber| subscriber.feeds.retain(|&other| other != id));
        self.subscribers.entry(head).and_modify(|subscriber| subscriber.feeds.push(id));
        self.changed.entry(id).or_default().insert(old);
    }

    /// From now on each group is of one ISP: that of most of its viewers.
    fn split(&mut self, at: &mut Moment) {
        self.is_split = true;
        for group in self.groups.values_mut() {
            let isps: Vec<_> = group.members().map(|peer| self.subscribers[&peer].isp).collect();
            let most =
                isps.iter().max_by_key(|&isp| isps.iter().filter(|&other| other == isp).count());
            group.isp = most.copied().flatten();
        }
        for viewer in self.viewers().collect::<Vec<_>>() {
            self.admit(at, viewer, self.subscribers[&viewer].isp, None);
        }
    }

    fn choose_head(
        &self,
        now: Time,
        isp: Option<IspId>,
        below: &[u32],
        avoid: Option<PeerId>,
    ) -> Option<PeerId> {
        self.choose_head_but(now, isp, below, [avoid, None])
    }

    /// Who should feed a group in `isp`: someone there, whose uplink and group can spare a copy, as
    /// near the source as can be. Nobody in or under the groups `below` will do, since they are to
    /// be fed by it.
    fn choose_head_but(
        &self,
        now: Time,
        isp: Option<IspId>,
        below: &[u32],
        avoid: [Option<PeerId>; 2],
    ) -> Option<PeerId> {
        let tops = [(None, vec![self.source])].into_iter();
        let groups = self.groups.iter().map(|(&id, group)| (Some(id), group.members().collect()));
        let mut best = None;
        for (id, members) in tops.chain(groups) {
            let Some(depth) = self.depth(id, below) else { continue };
            // Its members relay about a copy each, and the source's uplink is its own group's reserve.
            let spares = members.iter().map(|peer| self.spare_of(&self.subscribers[peer]));
            let surplus = spares.map(|spare| spare - 1.0).sum::<f64>() + f64::from(id.is_some());
            for &peer in members.iter().filter(|&&peer| !avoid.contains(&Some(peer))) {
                let subscriber = &self.subscribers[&peer];
                let (spare, is_first) = (self.spare_of(subscriber), self.groups.is_empty());
                let is_able = is_first
                    || spare >= self.tuning.head_copies && surplus >= self.tuning.head_copies;
                let is_near = !self.is_split || subscriber.isp == isp;
                let merit = if is_able {
                    spare.min(self.tuning.most_copies) - 100.0 * depth as f64
                } else {
                    spare.min(surplus)
                };
                let rank = (
                    peer != self.source || is_first || spare >= 1.0 + self.margin_of(peer),
                    now >= subscriber.suspect_until,
                    spare >= 1.0,
                    is_near,
                    is_able,
                    (merit * 1e3) as i64,
                );
                best = best.max(Some((rank, peer)));
            }
        }
        best.map(|(_, peer)| peer)
    }

    /// Copies of the stream that a peer could send, after the first for each group that it feeds.
    fn spare_of(&self, subscriber: &Subscriber) -> f64 {
        let copies = match subscriber.uplink {
            Some(uplink) if self.rate > 0.0 => uplink / self.rate,
            Some(uplink) if uplink <= 0.0 => 0.0,
            _ => self.tuning.assumed_copies,
        };
        copies.min(self.tuning.most_copies) - subscriber.feeds.len() as f64
    }

    /// The groups between the source and a group's viewers, unless one of them is in `below` or
    /// hangs from nothing.
    fn depth(&self, mut group: Option<u32>, below: &[u32]) -> Option<usize> {
        let mut depth = 0;
        while let Some(id) = group {
            let head = self.groups.get(&id).filter(|_| !below.contains(&id))?.head;
            group =
                if head == self.source { None } else { Some(self.subscribers.get(&head)?.group?) };
            depth += 1;
        }
        Some(depth)
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use super::*;

    fn peer(n: u32) -> PeerId {
        PeerId(tributary_wire::Hash::of(&n.to_le_bytes()).0)
    }

    fn isp(n: u32) -> Option<IspId> {
        Some(IspId::of(&(n % 4).to_string()))
    }

    fn overlay(viewers: u32, at: &mut Moment) -> StreamOverlay {
        let mut overlay = StreamOverlay::new(peer(0), &Tuning::DEFAULT.live);
        overlay.rate = 1.0;
        (0..=viewers)
            .for_each(|n| overlay.admit(at, peer(n), isp(n), Some(Some(f64::from(1 + n % 3)))));
        overlay
    }

    /// The deepest viewer's depth, and the groups that are fed from another ISP.
    fn shape(overlay: &StreamOverlay) -> (usize, usize) {
        let depth =
            |viewer| overlay.depth(Some(overlay.subscribers[&viewer].group.unwrap()), &[]).unwrap();
        let foreign = overlay.groups.values().filter(|group| overlay.has_foreign_head(group));
        (overlay.viewers().map(depth).max().unwrap(), foreign.count())
    }

    #[test]
    fn a_small_overlay_is_one_group_and_a_large_one_takes_about_one_copy_into_each_isp() {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        assert_eq!(overlay(16, at).groups.len(), 1);
        let large = overlay(1000, at);
        assert!(
            large
                .groups
                .values()
                .all(|it| it.members().all(|peer| large.subscribers[&peer].isp == it.isp))
        );
        let (depth, foreign) = shape(&large);
        assert!(depth <= 4 && (3..=4).contains(&foreign), "{depth} deep, {foreign} copies");
    }

    #[test]
    fn everyone_hangs_from_the_source_whoever_leaves_or_complains() {
        for seed in 0..20 {
            let (mut dice, mut rng) =
                (fastrand::Rng::with_seed(seed), fastrand::Rng::with_seed(seed));
            let mut overlay = overlay(80, &mut (Time::ZERO, &mut rng));
            for step in 0..300 {
                let (at, n) = (&mut (Time(step * 200_000), &mut rng), dice.u32(1..100));
                let head = overlay
                    .subscribers
                    .get(&peer(n))
                    .map(|it| overlay.groups[&it.group.unwrap()].head);
                match (dice.u8(..3), head) {
                    (0, Some(_)) => overlay.remove(at.0, peer(n)),
                    (1, Some(head)) => overlay.complain(at, peer(n), head),
                    _ => {
                        overlay.admit(at, peer(n), isp(dice.u32(..)), Some(Some(dice.f64() * 3.0)))
                    }
                }
                assert!(shape(&overlay).0 < 30);
            }
        }
    }
}
