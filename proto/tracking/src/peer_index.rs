//! The peers of one ISP, or of all, arranged so that a few fitting ones are quick to find.

use std::collections::{BTreeMap, BTreeSet};

use tributary_wire::{PeerId, TitleId};

/// Peers that are looked at for each one that is named, so that work never grows with a swarm.
const LOOKS_PER_NAME: usize = 4;

#[derive(Debug, Default)]
pub(super) struct PeerIndex {
    titles: BTreeMap<TitleId, Swarm>,
    /// Those with room for another neighbour.
    pub(super) open_helpers: BTreeSet<PeerId>,
    pub(super) open_watchers: BTreeSet<PeerId>,
}

/// The peers that can serve a title.
#[derive(Debug, Default)]
struct Swarm {
    /// Viewers, by the block that they are playing.
    watchers: BTreeSet<(u32, PeerId)>,
    /// Helpers, and viewers that are not playing.
    holders: BTreeSet<PeerId>,
}

impl PeerIndex {
    pub(super) fn titles(&self) -> usize {
        self.titles.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.titles.is_empty() && self.open_helpers.is_empty() && self.open_watchers.is_empty()
    }

    pub(super) fn insert(&mut self, title: TitleId, peer: PeerId, playing: Option<u32>) {
        let swarm = self.titles.entry(title).or_default();
        match playing {
            Some(block) => swarm.watchers.insert((block, peer)),
            None => swarm.holders.insert(peer),
        };
    }

    pub(super) fn remove(&mut self, title: TitleId, peer: PeerId, playing: Option<u32>) {
        let Some(swarm) = self.titles.get_mut(&title) else { return };
        match playing {
            Some(block) => swarm.watchers.remove(&(block, peer)),
            None => swarm.holders.remove(&peer),
        };
        if swarm.holders.is_empty() && swarm.watchers.is_empty() {
            self.titles.remove(&title);
        }
    }

    /// Peers for a viewer at `position`, taken in turn from: viewers just ahead of it, holders of
    /// its position, viewers anywhere that hold it, and helpers. Viewers just behind make up the
    /// number, since positions are a few seconds old.
    pub(super) fn suggest(
        &self,
        (title, position): (TitleId, u32),
        wanted: usize,
        fits: impl Fn(&PeerId) -> bool,
        holds_position: impl Fn(&PeerId) -> bool,
        rng: &mut fastrand::Rng,
    ) -> Vec<PeerId> {
        let (nobody, looks) = (Swarm::default(), wanted * LOOKS_PER_NAME);
        let swarm = self.titles.get(&title).unwrap_or(&nobody);
        let furthest = swarm.watchers.last().map_or(position, |last| last.0.max(position));
        let (here, anywhere) =
            ((position, random_id(rng)), (rng.u32(position..=furthest), random_id(rng)));
        let watchers_from =
            |start| swarm.watchers.range(start..).take(looks).map(|watcher| watcher.1);
        let mut sources: [Vec<PeerId>; 4] = [
            watchers_from(here).collect(),
            sample(&swarm.holders, looks, rng).filter(&holds_position).collect(),
            watchers_from(anywhere).filter(&holds_position).collect(),
            sample(&self.open_helpers, looks, rng).collect(),
        ];
        sources.iter_mut().for_each(|source| source.retain(&fits));
        let in_turn = (0..looks)
            .flat_map(|rank| sources.iter().filter_map(move |source| source.get(rank).copied()));
        let behind =
            swarm.watchers.range(..here).rev().take(looks).map(|watcher| watcher.1).filter(&fits);
        let mut named = BTreeSet::new();
        in_turn.chain(behind).filter(|&peer| named.insert(peer)).take(wanted).collect()
    }

    /// Viewers with room, at random.
    pub(super) fn helper_announce(
        &self,
        wanted: usize,
        fits: impl Fn(&PeerId) -> bool,
        rng: &mut fastrand::Rng,
    ) -> Vec<PeerId> {
        sample(&self.open_watchers, wanted * LOOKS_PER_NAME, rng)
            .filter(fits)
            .take(wanted)
            .collect()
    }
}

fn random_id(rng: &mut fastrand::Rng) -> PeerId {
    PeerId(std::array::from_fn(|_| rng.u8(..)))
}

/// Up to `count` members. Keys are random, so each is the first after a random key.
fn sample(
    peers: &BTreeSet<PeerId>,
    count: usize,
    rng: &mut fastrand::Rng,
) -> impl Iterator<Item = PeerId> + use<> {
    let mut chosen: Vec<_> = if peers.len() <= 2 * count {
        peers.iter().copied().collect()
    } else {
        let after = |key| peers.range(key..).next().or(peers.first()).copied();
        (0..count)
            .filter_map(|_| after(random_id(rng)))
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    };
    rng.shuffle(&mut chosen);
    chosen.into_iter().take(count)
}
