//! One broadcast's audience, as a tree of groups. An ISP with a few viewers has groups of its own,
//! and each but the first is fed from within it, so that about one copy enters. All other viewers
//! share groups with those in the source's ISP.

use std::collections::{BTreeMap, BTreeSet};

use tributary_tuning::LiveTuning;
use tributary_wire::live::GROUP_VIEWERS;
use tributary_wire::pricing::IspId;
use tributary_wire::{PeerId, Time};

#[derive(Debug)]
pub(crate) struct StreamOverlay {
    pub(super) tuning: &'static LiveTuning,
    pub(crate) source: PeerId,
    /// The stream's rate on the wire.
    pub(crate) rate: f64,
    /// The viewers, and the source.
    pub(super) subscribers: BTreeMap<PeerId, Subscriber>,
    pub(crate) groups: BTreeMap<u32, Group>,
    /// Groups with a free place.
    open: BTreeSet<u32>,
    /// A room's law is exact for one group, so it is not split while it fits in one.
    is_room: bool,
    /// The viewers in each ISP, and the ISPs that have had enough for groups of their own.
    census: BTreeMap<IspId, usize>,
    local_isps: BTreeSet<IspId>,
    /// The groups that have changed, with those who have left them.
    pub(crate) changed: BTreeMap<u32, BTreeSet<PeerId>>,
}

#[derive(Debug, Default)]
pub(super) struct Subscriber {
    isp: Option<IspId>,
    pub(super) is_origin: bool,
    pub(super) uplink: Option<f64>,
    group: Option<u32>,
    pub(super) feeds: Vec<u32>,
    pub(super) suspect_until: Time,
}

/// What the tracker knows of a subscriber.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) isp: Option<IspId>,
    pub(crate) is_origin: bool,
    pub(crate) uplink: UplinkNews,
}

/// Set if a subscriber has just said what it knows of its uplink.
pub(crate) type UplinkNews = Option<Option<f64>>;

#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) head: PeerId,
    /// `None` for one that is shared.
    pub(super) isp: Option<IspId>,
    pub(crate) viewers: [Option<PeerId>; GROUP_VIEWERS as usize],
    pub(crate) helpers: Vec<PeerId>,
}

/// The time, and where new groups' numbers come from.
pub(crate) type Moment<'a> = (Time, &'a mut fastrand::Rng);

impl Group {
    pub(crate) fn members(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.viewers.iter().flatten().copied()
    }
}

impl StreamOverlay {
    pub(crate) fn new(source: PeerId, is_room: bool, tuning: &'static LiveTuning) -> Self {
        let (rate, groups, open, census, local_isps, changed) = Default::default();
        let subscribers = [(source, Subscriber::default())].into();
        Self {
            tuning,
            source,
            rate,
            subscribers,
            groups,
            open,
            is_room,
            census,
            local_isps,
            changed,
        }
    }

    pub(crate) fn includes(&self, peer: PeerId) -> bool {
        self.subscribers.contains_key(&peer)
    }

    /// Those who watch. An origin is there for others.
    pub(crate) fn audience(&self) -> usize {
        self.subscribers.values().filter(|it| !it.is_origin).count() - 1
    }

    /// The ISP that most of a group's viewers are in.
    pub(crate) fn isp_of(&self, group: &Group) -> Option<IspId> {
        group.isp.or(self.subscribers[&self.source].isp)
    }

    pub(crate) fn viewers(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.subscribers.keys().copied().filter(|&peer| peer != self.source)
    }

    pub(crate) fn has_foreign_head(&self, group: &Group) -> bool {
        self.subscribers.get(&group.head).is_some_and(|head| self.home_of(head) != group.isp)
    }

    /// The ISP of the groups that a subscriber belongs in, or `None` for the shared ones.
    pub(super) fn home_of(&self, subscriber: &Subscriber) -> Option<IspId> {
        let is_apart =
            subscriber.isp != self.subscribers[&self.source].isp && !subscriber.is_origin;
        subscriber.isp.filter(|isp| is_apart && self.local_isps.contains(isp))
    }

    /// Places a newcomer, or takes the news about someone who is there.
    pub(crate) fn admit(&mut self, at: &mut Moment, peer: PeerId, arrival: Arrival) {
        let subscriber = self.subscribers.entry(peer).or_default();
        let before = std::mem::replace(&mut subscriber.isp, arrival.isp);
        subscriber.uplink = arrival.uplink.unwrap_or(subscriber.uplink);
        subscriber.is_origin = arrival.is_origin && peer != self.source;
        let has_moved = before != arrival.isp;
        let has_new_homes = match peer == self.source {
            true => has_moved,
            false => self.recount(before, arrival.isp),
        };
        let unsettled = if has_new_homes { self.viewers().collect() } else { vec![peer] };
        self.settle(at, unsettled);
        // It may have turned out too weak for its groups, or be the one to relieve another of one.
        while self.relieve(at.0, peer) {}
        let heads =
            self.groups.values().map(|it| (self.spare_of(&self.subscribers[&it.head]), it.head));
        if let Some((..0.0, weakest)) = heads.min_by(|a, b| a.0.total_cmp(&b.0)) {
            self.relieve(at.0, weakest);
        }
    }

    /// A viewer has left one ISP for another. Returns whether any has thus earned its own groups.
    fn recount(&mut self, from: Option<IspId>, to: Option<IspId>) -> bool {
        to.into_iter().for_each(|isp| *self.census.entry(isp).or_default() += 1);
        if let Some(isp) = from
            && *self.census.entry(isp).and_modify(|count| *count -= 1).or_default() == 0
        {
            self.census.remove(&isp);
            self.local_isps.remove(&isp);
        }
        let fits_one = self.subscribers.len() <= 1 + usize::from(GROUP_VIEWERS);
        let earned = to.filter(|isp| self.census[isp] >= self.tuning.least_local_viewers);
        earned
            .filter(|_| !(self.is_room && fits_one))
            .is_some_and(|isp| self.local_isps.insert(isp))
    }

    /// Seats those of these who have no group, or the wrong one. They all get up first, so that
    /// none is chosen to feed the group that it is about to join.
    fn settle(&mut self, at: &mut Moment, mut peers: Vec<PeerId>) {
        peers.retain(|peer| {
            let subscriber = &self.subscribers[peer];
            let group = subscriber.group.and_then(|id| self.groups.get(&id));
            *peer != self.source && group.is_none_or(|group| group.isp != self.home_of(subscriber))
        });
        peers.iter().for_each(|&peer| self.unseat(peer));
        peers.iter().for_each(|&peer| self.hand_over(at.0, peer));
        for peer in peers {
            let displaced = self.make_way_for(peer);
            [peer].into_iter().chain(displaced).for_each(|peer| self.reseat(at, peer, None));
        }
    }

    /// Others count on an origin, so it takes a viewer's seat in the source's group if that is full.
    fn make_way_for(&mut self, peer: PeerId) -> Option<PeerId> {
        let feeds = &self.subscribers[&self.source].feeds;
        let top = feeds.iter().find(|id| self.groups[id].isp.is_none());
        let full = top.filter(|id| self.subscribers[&peer].is_origin && !self.open.contains(id))?;
        let is_free = |it: &Subscriber| it.feeds.is_empty() && !it.is_origin;
        let displaced = self.groups[full].members().find(|it| is_free(&self.subscribers[it]))?;
        self.unseat(displaced);
        Some(displaced)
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
        self.hand_over(now, viewer);
        let left = self.subscribers.remove(&viewer);
        self.recount(left.and_then(|it| it.isp), None);
    }

    /// Finds others to feed the groups that a viewer feeds.
    fn hand_over(&mut self, now: Time, viewer: PeerId) {
        for id in self
            .subscribers
            .get(&viewer)
            .map(|subscriber| subscriber.feeds.clone())
            .unwrap_or_default()
        {
            let head = self.choose_head(now, self.groups[&id].isp, &[id], Some(viewer));
            self.set_head(id, head.unwrap_or(self.source));
        }
    }

    /// Gives a viewer the best place that `avoid` does not feed. With none, it stays where it is.
    fn reseat(&mut self, at: &mut Moment, viewer: PeerId, avoid: Option<PeerId>) {
        let Subscriber { ref feeds, group: present, .. } = self.subscribers[&viewer];
        let isp = self.home_of(&self.subscribers[&viewer]);
        let fits = |id: &u32| {
            let group = &self.groups[id];
            let is_sound =
                group.head == self.source || at.0 >= self.subscribers[&group.head].suspect_until;
            is_sound && group.isp == isp && Some(group.head) != avoid && Some(*id) != present
        };
        let open = self.open.iter().copied().filter(fits);
        let best = open.filter_map(|id| Some((self.depth(Some(id), feeds)?, id))).min();
        let Some(id) = best.map(|best| best.1).or_else(|| {
            let feeds = self.subscribers[&viewer].feeds.clone();
            let suits = |peer, _: &_| peer != viewer && Some(peer) != avoid;
            let head = self.choose_head_among(at.0, isp, &feeds, &suits)?;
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

    pub(super) fn set_head(&mut self, id: u32, head: PeerId) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        let old = std::mem::replace(&mut group.head, head);
        self.subscribers
            .entry(old)
            .and_modify(|subscriber| subscriber.feeds.retain(|&other| other != id));
        self.subscribers.entry(head).and_modify(|subscriber| subscriber.feeds.push(id));
        self.changed.entry(id).or_default().insert(old);
    }

    /// The groups between the source and a group's viewers, unless one of them is in `below` or
    /// hangs from nothing.
    pub(super) fn depth(&self, mut group: Option<u32>, below: &[u32]) -> Option<usize> {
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

    fn viewer(isp: Option<IspId>, copies: f64) -> Arrival {
        Arrival { isp, is_origin: false, uplink: Some(Some(copies)) }
    }

    fn overlay(viewers: u32, at: &mut Moment) -> StreamOverlay {
        overlay_of(viewers, false, at)
    }

    fn overlay_of(viewers: u32, is_room: bool, at: &mut Moment) -> StreamOverlay {
        let mut overlay = StreamOverlay::new(peer(0), is_room, &Tuning::DEFAULT.live);
        overlay.rate = 1.0;
        (0..=viewers)
            .for_each(|n| overlay.admit(at, peer(n), viewer(isp(n), f64::from(1 + n % 3))));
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
    fn about_one_copy_enters_each_isp_that_has_a_few_viewers() {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        for viewers in [12, 16, 1000] {
            let overlay = overlay(viewers, at);
            for group in overlay.groups.values() {
                assert!(
                    group.members().all(|it| overlay.subscribers[&it].isp == overlay.isp_of(group))
                );
            }
            let (depth, foreign) = shape(&overlay);
            assert!(depth <= 4 && (3..=4).contains(&foreign), "{depth} deep, {foreign} copies");
        }
    }

    #[test]
    fn scattered_viewers_share_a_group_and_so_does_a_room() {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        assert_eq!([overlay(8, at), overlay_of(16, true, at)].map(|it| it.groups.len()), [1, 1]);
    }

    #[test]
    fn an_origin_sits_beside_the_source_and_is_no_part_of_the_audience() {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        let mut overlay = overlay(200, at);
        overlay.admit(at, peer(999), Arrival { isp: isp(1), is_origin: true, uplink: None });
        assert_eq!(overlay.depth(overlay.subscribers[&peer(999)].group, &[]), Some(1));
        assert!(overlay.audience() == 200 && shape(&overlay).0 <= 4);
    }

    #[test]
    fn a_head_that_copes_gives_way_only_to_one_that_is_known_to_be_better() {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        let mut overlay = StreamOverlay::new(peer(0), false, &Tuning::DEFAULT.live);
        overlay.rate = 1.0;
        overlay.admit(at, peer(0), viewer(None, 2.0));
        let unknown = Arrival { isp: None, is_origin: false, uplink: Some(None) };
        (1..=20).for_each(|n| overlay.admit(at, peer(n), unknown));
        let lower = overlay.subscribers[&peer(20)].group.unwrap();
        let head = overlay.groups[&lower].head;
        overlay.admit(at, head, viewer(None, 1.12));
        assert_eq!(overlay.groups[&lower].head, head);
        let strong = (1..3).map(peer).find(|&it| it != head).unwrap();
        overlay.admit(at, strong, viewer(None, 3.0));
        overlay.admit(at, head, viewer(None, 1.12));
        assert_eq!(overlay.groups[&lower].head, strong);
    }

    /// The groups that each viewer of the first feeds, once `more` have come with unknown uplinks.
    fn fed_by_first_group(uplinks: [Option<f64>; 16], more: u32) -> Vec<usize> {
        let at = &mut (Time::ZERO, &mut fastrand::Rng::with_seed(1));
        let mut overlay = StreamOverlay::new(peer(0), false, &Tuning::DEFAULT.live);
        overlay.rate = 1.0;
        let uplinks = [Some(2.0)].into_iter().chain(uplinks).chain((0..more).map(|_| None));
        for (n, uplink) in (0..).zip(uplinks) {
            let arrival = Arrival { isp: None, is_origin: false, uplink: Some(uplink) };
            overlay.admit(at, peer(n), arrival);
        }
        (1..=16).map(|n| overlay.subscribers[&peer(n)].feeds.len()).collect()
    }

    #[test]
    fn a_guess_goes_before_a_head_that_is_known_to_lack_its_margin() {
        let mut uplinks = [Some(1.4); 16];
        (uplinks[0], uplinks[1]) = (Some(2.8), None);
        let fed = fed_by_first_group(uplinks, 64);
        assert_eq!((&fed[..2], fed.iter().sum()), (&[1, 1][..], 2));
    }

    #[test]
    fn a_group_keeps_enough_relays_besides_what_its_heads_hold_back() {
        let heads: usize = fed_by_first_group([Some(1.6); 16], 300).iter().sum();
        let left = 16.0 * 1.6 - heads as f64 * (1.0 + Tuning::DEFAULT.live.reserve_copies);
        assert!(heads > 4 && left > 14.5, "{heads} heads leave {left} copies");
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
                    _ => overlay.admit(at, peer(n), viewer(isp(dice.u32(..)), dice.f64() * 3.0)),
                }
                assert!(shape(&overlay).0 < 30);
            }
        }
    }
}
