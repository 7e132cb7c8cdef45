//! Who watches or holds each title, and which of them a peer should meet: mostly those in its own
//! ISP, and always some from others.

use std::collections::BTreeMap;

use tributary_tuning::LinksTuning;
use tributary_wire::pricing::IspId;
use tributary_wire::tracker::Announce;
use tributary_wire::{NodeKind, PeerId, TitleId};

use super::Violation;
use super::peer_index::PeerIndex;

/// Titles that one peer may announce.
const MAX_TITLES_PER_PEER: usize = 4096;
const MAX_NAMED: usize = 64;

#[derive(Debug)]
pub(super) struct Swarms {
    tuning: &'static LinksTuning,
    peers: BTreeMap<PeerId, PeerRecord>,
    everyone: PeerIndex,
    by_isp: BTreeMap<IspId, PeerIndex>,
}

#[derive(Debug)]
struct PeerRecord {
    kind: NodeKind,
    isp: Option<IspId>,
    has_room: bool,
    titles: BTreeMap<TitleId, Place>,
}

#[derive(Debug, Clone, Copy)]
struct Place {
    playing: Option<u32>,
    holds: (u32, u32),
    serves: bool,
}

impl Swarms {
    pub(super) fn new(tuning: &'static LinksTuning) -> Self {
        let (peers, everyone, by_isp) = Default::default();
        Self { tuning, peers, everyone, by_isp }
    }

    pub(super) fn len(&self) -> usize {
        self.everyone.titles()
    }

    pub(super) fn join(&mut self, peer: PeerId, kind: NodeKind) {
        self.peers
            .insert(peer, PeerRecord { kind, isp: None, has_room: false, titles: BTreeMap::new() });
    }

    pub(super) fn leave(&mut self, peer: PeerId) {
        self.reset(peer, false);
        self.peers.remove(&peer);
    }

    pub(super) fn place(&mut self, peer: PeerId, isp: Option<IspId>) {
        self.change(peer, None, |record| record.isp = isp);
    }

    pub(super) fn leave_title(&mut self, peer: PeerId, title: TitleId) {
        self.change(peer, Some(title), |record| record.titles.retain(|&other, _| other != title));
    }

    pub(super) fn announce(&mut self, peer: PeerId, announce: &Announce) -> Result<(), Violation> {
        let Announce { title, playing, holds, serves, has_room, .. } = *announce;
        if self.peers.get(&peer).is_some_and(|record| record.titles.len() >= MAX_TITLES_PER_PEER) {
            return Err(Violation("a peer may announce at most 4,096 titles"));
        }
        let serves = serves && (playing.is_some() || holds.0 < holds.1);
        self.change(peer, Some(title), |record| {
            record.has_room = has_room;
            record.titles.insert(title, Place { playing, holds, serves });
        });
        Ok(())
    }

    /// Whether a peer has room, and the announcements that would put it where it is.
    pub(super) fn recall(&self, peer: PeerId) -> (bool, Vec<Announce>) {
        let Some(&PeerRecord { has_room, ref titles, .. }) = self.peers.get(&peer) else {
            return Default::default();
        };
        let announce = |(&title, &Place { playing, holds, serves })| Announce {
            title,
            playing,
            holds,
            serves,
            has_room,
            wanted: None,
        };
        (has_room, titles.iter().map(announce).collect())
    }

    /// Forgets a peer's titles.
    pub(super) fn reset(&mut self, peer: PeerId, has_room: bool) {
        self.change(peer, None, |record| {
            (record.titles, record.has_room) = (BTreeMap::new(), has_room)
        });
    }

    /// Peers for a viewer.
    pub(super) fn suggest(
        &self,
        asker: PeerId,
        announce: &Announce,
        wanted: usize,
        rng: &mut fastrand::Rng,
    ) -> Vec<PeerId> {
        let position = announce.playing.unwrap_or(0);
        let holds_position = |peer: &PeerId| {
            let place = self.peers.get(peer).and_then(|record| record.titles.get(&announce.title));
            place.is_some_and(|place| {
                place.holds.1 > position
                    && place.holds.0 <= position.saturating_add(self.tuning.soon_blocks)
            })
        };
        self.mostly_local(asker, wanted, |scope, wanted, fits| {
            scope.suggest((announce.title, position), wanted, fits, holds_position, rng)
        })
    }

    /// Viewers for a helper, which has room if it wants any.
    pub(super) fn helper_announce(
        &mut self,
        helper: PeerId,
        wanted: usize,
        rng: &mut fastrand::Rng,
    ) -> Vec<PeerId> {
        if self.peers.get(&helper).is_some_and(|record| record.has_room != (wanted > 0)) {
            self.change(helper, None, |record| record.has_room = wanted > 0);
        }
        self.mostly_local(helper, wanted, |scope, wanted, fits| {
            scope.helper_announce(wanted, fits, rng)
        })
    }

    /// Lets `find` choose in the asker's ISP and outside it, and mixes the two.
    fn mostly_local(
        &self,
        asker: PeerId,
        wanted: usize,
        mut find: impl FnMut(&PeerIndex, usize, &dyn Fn(&PeerId) -> bool) -> Vec<PeerId>,
    ) -> Vec<PeerId> {
        let (wanted, home) =
            (wanted.min(MAX_NAMED), self.peers.get(&asker).and_then(|record| record.isp));
        let open =
            |peer: &PeerId| self.peers.get(peer).filter(|record| *peer != asker && record.has_room);
        let Some(isp) = home else {
            return find(&self.everyone, wanted, &|peer| open(peer).is_some());
        };
        let mut named = self
            .by_isp
            .get(&isp)
            .map_or_else(Vec::new, |scope| find(scope, wanted, &|peer| open(peer).is_some()));
        let mut foreign = find(&self.everyone, wanted, &|peer| {
            open(peer).is_some_and(|record| record.isp != home)
        });
        foreign.truncate(
            (wanted / self.tuning.foreign_every)
                .max(self.tuning.least_foreign + usize::from(named.is_empty())),
        );
        for (rank, peer) in foreign.into_iter().enumerate() {
            named.insert((2 + rank * self.tuning.foreign_every).min(named.len()), peer);
        }
        named
    }

    /// Edits a peer, and keeps the scopes in step. The edit touches only `title` if one is given.
    fn change(&mut self, peer: PeerId, title: Option<TitleId>, edit: impl FnOnce(&mut PeerRecord)) {
        self.index(peer, title, false);
        if let Some(record) = self.peers.get_mut(&peer) {
            edit(record);
        }
        self.index(peer, title, true);
    }

    fn index(&mut self, peer: PeerId, title: Option<TitleId>, present: bool) {
        let Some(record) = self.peers.get(&peer) else { return };
        let titles = title.map_or(TitleId([0; 16])..=TitleId([u8::MAX; 16]), |title| title..=title);
        let is_open = present && record.has_room;
        let watches = is_open && record.titles.values().any(|place| place.playing.is_some());
        for scope in
            [Some(&mut self.everyone), record.isp.map(|isp| self.by_isp.entry(isp).or_default())]
                .into_iter()
                .flatten()
        {
            for (&title, place) in
                record.titles.range(titles.clone()).filter(|(_, place)| place.serves)
            {
                if present {
                    scope.insert(title, peer, place.playing)
                } else {
                    scope.remove(title, peer, place.playing)
                }
            }
            for (set, belongs) in [
                (&mut scope.open_helpers, is_open && record.kind == NodeKind::Helper),
                (&mut scope.open_watchers, watches),
            ] {
                if belongs {
                    set.insert(peer)
                } else {
                    set.remove(&peer)
                };
            }
        }
        if let Some(isp) =
            record.isp.filter(|isp| self.by_isp.get(isp).is_some_and(PeerIndex::is_empty))
        {
            self.by_isp.remove(&isp);
        }
    }
}
