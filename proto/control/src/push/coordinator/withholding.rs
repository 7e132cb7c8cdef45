//! Finds the relays that take a tree's symbols and do not pass them on.

use std::collections::{BTreeMap, BTreeSet};

use tributary_tuning::PushTuning;
use tributary_wire::Rate;

use super::plan::{Plan, Tree};
use super::receivers::ReceiverSet;

impl Plan {
    /// One step, from the latest reports. Returns the relays that have now withheld long enough.
    pub(super) fn find_withholders(
        &mut self,
        receivers: &ReceiverSet,
        tuning: &PushTuning,
    ) -> Vec<u32> {
        let linked = |host| receivers.get(host).filter(|progress| progress.ready.is_some());
        let edges = || {
            self.trees.iter().flat_map(|tree| {
                let heard = tree.parents.iter().filter(|edge| linked(*edge.0).is_some());
                heard.map(move |(&child, &parent)| (tree, parent, child))
            })
        };
        let children = BTreeSet::from_iter(edges().map(|(.., child)| child));
        let feeds = children.into_iter().filter_map(linked).flat_map(|progress| &progress.feeds);
        let delivered = totals(feeds.map(|feed| (feed.parent, feed.rate)));
        let short_of = |due: BTreeMap<u32, Rate>| -> BTreeSet<u32> {
            let came = |host| delivered.get(&host).copied().unwrap_or_default();
            due.into_iter()
                .filter(|&(host, due)| came(host) < due * tuning.withholding_share)
                .map(|it| it.0)
                .collect()
        };
        let short = short_of(totals(edges().map(|(tree, parent, _)| (parent, tree.rate))));
        // Nobody answers for a tree in which it is starved itself, as all are by a source that waits.
        let is_fed = |tree: &Tree, relay: u32| {
            let mut way =
                std::iter::successors(Some(relay), |host| tree.parents.get(host).copied())
                    .filter_map(|host| Some((host, *tree.parents.get(&host)?)));
            !tree.roots.contains(&relay)
                && way.all(|(host, parent)| linked(host).is_some() && !short.contains(&parent))
        };
        let fed = edges().filter(|&(tree, parent, _)| is_fed(tree, parent));
        let suspects = short_of(totals(fed.map(|(tree, parent, _)| (parent, tree.rate))));
        let steps = |host| (host, self.suspects.get(&host).map_or(1, |steps| steps + 1));
        self.suspects = suspects.into_iter().map(steps).collect();
        self.suspects
            .iter()
            .filter(|it| *it.1 == tuning.withholding_steps)
            .map(|it| *it.0)
            .collect()
    }
}

fn totals(rates: impl Iterator<Item = (u32, Rate)>) -> BTreeMap<u32, Rate> {
    let mut totals = BTreeMap::new();
    rates.for_each(|(host, rate)| *totals.entry(host).or_default() += rate);
    totals
}
