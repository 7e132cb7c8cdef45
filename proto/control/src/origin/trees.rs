//! The origin's side of trees: it leads pushes and premieres, and relays and follows as a peer does.

use std::time::Duration;

use bytes::Bytes;
use tributary_wire::{
    Head, Kind, PeerId, Rate, Time, TitleId, TreeHeader, peer::PeerMessage, tracker::FromTracker,
};

use super::Origin;
use crate::{
    LinkId, Outlet, Placing, Planned, Planning, PushStatus,
    push::{Craving, Lead},
    trees::{Reach, Trees},
};

impl Origin {
    /// Lets it take part in trees, which name their members by key. `me` is its own.
    pub fn join_trees(&mut self, me: PeerId) {
        self.trees = Some((Trees::new(me, Kind::Origin, Rate::ZERO), Lead::new(me)));
    }

    /// Says who is on a link that has just connected, so that trees can run over it.
    pub fn handle_identified(&mut self, link: LinkId, peer: PeerId, round_trip: Duration) {
        if let Some((trees, _, mut reach)) = self.trees(self.polled) {
            trees.handle_connected(&mut reach, link, peer, round_trip);
        }
    }

    /// An [`Action::Dial`](crate::Action::Dial) has come to nothing.
    pub fn handle_dial_failed(&mut self, now: Time, peer: PeerId) {
        self.tree_links.handle_dial_failed(now, peer);
    }

    /// The tracker has admitted the origin on a new connection, and knows nothing of it.
    pub fn handle_joined(&mut self, now: Time) {
        self.trees.iter_mut().for_each(|(trees, _)| trees.live.handle_joined(now));
    }

    /// Takes a symbol that has come down a tree, with its sender's stamp.
    pub fn handle_parcel(
        &mut self,
        now: Time,
        link: LinkId,
        header: TreeHeader,
        stamp: u32,
        symbol: &Bytes,
    ) {
        if let Some((trees, _, mut reach)) = self.trees(now) {
            trees.handle_parcel(&mut reach, link, (header, stamp), symbol);
        }
    }

    /// The next search for trees. The driver runs it, and hands back what it finds.
    pub fn poll_planning(&mut self) -> Option<Planning> {
        self.trees.as_mut()?.1.poll_planning()
    }

    /// Takes the outcome of a [`Planning`].
    pub fn handle_planned(&mut self, now: Time, planned: Planned) {
        if let Some((_, lead, mut reach)) = self.trees(now) {
            lead.handle_planned(&mut reach, planned);
        }
    }

    /// Has the helpers fetch a title ahead of demand.
    pub fn place(&mut self, title: TitleId) {
        if let Some(((_, lead), &head)) = self.trees.as_mut().zip(self.titles.get(&title)) {
            lead.place(head, &mut self.out);
        }
    }

    /// How the last placing of a title stands, if it is remembered.
    pub fn placing(&self, now: Time, title: TitleId) -> Option<Placing> {
        self.trees.as_ref()?.1.placing(now, title)
    }

    /// The pushes and premieres that it is leading.
    pub fn pushes(&self) -> Vec<PushStatus> {
        self.trees.iter().flat_map(|(_, lead)| lead.status()).collect()
    }

    pub(super) fn handle_tree_news(&mut self, now: Time, message: FromTracker) {
        // The tracker names another lead of a title to have this origin be a further source.
        if let FromTracker::Lead(lead) = &message
            && let Some(((trees, _), &head)) = self.trees.as_mut().zip(self.titles.get(&lead.title))
        {
            trees.follower.enlist(now, head, false, 1.0);
        }
        let Some((trees, lead, mut reach)) = self.trees(now) else { return };
        match message {
            FromTracker::Lineup(_) | FromTracker::Lead(_) => {
                trees.handle_tracker(&mut reach, message)
            }
            other => lead.handle_tracker(now, other),
        }
    }

    pub(super) fn handle_tree_message(&mut self, now: Time, link: LinkId, message: PeerMessage) {
        if let PeerMessage::Progress(progress) = message {
            let known = self.tree_links.peer(link).zip(self.titles.get(&progress.title));
            if let Some(((_, lead), (from, &head))) = self.trees.as_mut().zip(known) {
                lead.handle_progress(now, from, head, progress);
            }
        } else if let Some((trees, _, mut reach)) = self.trees(now) {
            trees.handle_message(&mut reach, link, message);
        }
    }

    pub(super) fn remove_tree_link(&mut self, link: LinkId) {
        let peer = self.tree_links.peer(link);
        self.tree_links.handle_disconnected(self.polled, link);
        if let Some(((_, lead), peer)) = self.trees.as_mut().zip(peer)
            && self.tree_links.link(peer).is_none()
        {
            lead.handle_left(peer);
        }
    }

    pub(super) fn tend_trees(&mut self, now: Time) {
        self.tree_links.tend(now, None);
        self.trees.iter_mut().for_each(|(_, lead)| lead.tidy(now));
    }

    pub(super) fn poll_trees(&mut self, now: Time, outlet: &mut impl Outlet) {
        let isp = self.home.as_ref().and_then(|home| home.isp);
        let goal = self.price.goal().map(|goal| goal.bound);
        let uplink = self.uploader.left_for_trees(now).into_iter().chain(goal).reduce(Rate::min);
        let holds_all = |_: &Head, _| Craving { holds_all: true, ..Craving::default() };
        if let Some((trees, lead, mut reach)) = self.trees(now) {
            trees.poll(&mut reach, isp, holds_all, outlet);
            lead.poll(&mut reach, (isp, uplink), outlet);
        }
    }

    fn trees(&mut self, now: Time) -> Option<(&mut Trees, &mut Lead, Reach<'_>)> {
        let Self { trees, tree_links: links, uploader, out, .. } = self;
        let (trees, lead) = trees.as_mut()?;
        Some((trees, lead, Reach { now, links, uploader, out }))
    }
}
