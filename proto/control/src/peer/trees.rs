//! A peer's side of pushes and premieres, and symbols that come down any tree.

use bytes::Bytes;
use tributary_wire::{Head, Kind, Time, TreeHeader};

use super::Peer;
use crate::{
    BlockRef, LinkId, Outlet, Pace, Parcel, Read,
    push::{Craving, LEAST_BLOCKS},
    trees::{Reach, Trees},
};

impl Peer {
    /// Takes a symbol that has come down a tree, with its sender's stamp. Returns the block to
    /// gather it for, with its length, if it is a title's and is wanted.
    pub fn handle_parcel(
        &mut self,
        now: Time,
        link: LinkId,
        header: TreeHeader,
        stamp: u32,
        symbol: &Bytes,
    ) -> Option<(BlockRef, usize)> {
        let neighbour = self.neighbours.get_mut(&link)?;
        neighbour.inflow.received += symbol.len() as u64;
        self.received.count(neighbour.kind, symbol.len() as u64);
        self.tariff.pay(now, Parcel::wire_bytes_of(symbol), neighbour.cost);
        let (trees, mut reach) = self.trees(now);
        let block = trees.handle_parcel(&mut reach, link, (header, stamp), symbol)?;
        self.on_trees += symbol.len() as u64;
        let is_wanted = self.fetcher.handle_parcel(
            now,
            link,
            (block, header.id.into()),
            &self.store,
            &mut self.out,
        );
        Some((block, self.head(block.title).filter(|_| is_wanted)?.length(block.index)))
    }

    /// Offers a new reader's title for trees, if there is enough of it to fetch. Under goals,
    /// prices say who sends what to a player, and an allowance may not be overrun.
    pub(super) fn enlist(&mut self, now: Time, read: &Read) {
        let (prices, head) = (&self.tariff.prices, read.head);
        let is_playing = read.pace != Pace::Download && head.rate().is_some();
        let is_free = if is_playing {
            self.config.premieres && !prices.has_goals
        } else {
            prices.allowance.is_none()
        };
        let wanted = self.fetcher.craving(head.id(), is_playing, &self.store).wanted;
        if is_free && wanted.iter().map(|range| range.1 - range.0).sum::<u32>() >= LEAST_BLOCKS {
            self.trees.follower.enlist(now, head, is_playing, 1.0);
        }
    }

    pub(super) fn trees(&mut self, now: Time) -> (&mut Trees, Reach<'_>) {
        let Self { trees, tree_links: links, uploader, out, .. } = self;
        (trees, Reach { now, links, uploader, out })
    }

    pub(super) fn poll_trees(&mut self, now: Time, outlet: &mut impl Outlet) {
        let Self { trees, tree_links: links, uploader, out, .. } = self;
        let (fetcher, store, neighbours, tariff) =
            (&self.fetcher, &self.store, &self.neighbours, &self.tariff);
        let craving = |head: &Head, is_playing: bool| {
            let (title, prices) = (head.id(), &tariff.prices);
            let mut craving = fetcher.craving(title, is_playing, store);
            // Helpers that were stocked for a premiere serve it better than viewers can.
            let is_stocked = |&(index, _): &(u32, u32)| {
                let helpers = neighbours.values().filter(|it| it.kind == Kind::Helper);
                let held: u32 =
                    helpers.map(|it| u32::from(it.depth(BlockRef { title, index }))).sum();
                2 * held >= head.symbols(index)
            };
            if prices.allowance.is_some()
                || is_playing
                    && (prices.has_goals || craving.wanted.first().is_some_and(is_stocked))
            {
                craving.wanted.clear();
            }
            Craving { holds_all: store.holdings(title).is_all_whole(head.blocks()), ..craving }
        };
        let isp = tariff.placement.as_ref().and_then(|it| it.isp);
        trees.poll(&mut Reach { now, links, uploader, out }, isp, craving, outlet);
    }
}
