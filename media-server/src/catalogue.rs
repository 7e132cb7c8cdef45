//! What this server publishes, and how much of it the tracker has yet to hear.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use tributary_wire::tracker::{Indexed, MAX_LISTINGS, Publish, ToTracker, Withdraw};
use tributary_wire::{CatalogueEntry, Identity, TitleId};

use crate::library::Title;

#[derive(Default)]
pub(crate) struct Catalogue {
    listings: BTreeMap<String, CatalogueEntry>,
    /// Files with the same content are one title, and any of them can be read for it.
    titles: HashMap<TitleId, Vec<Arc<Title>>>,
    /// Paths that have come, changed or gone since the tracker last heard of them.
    untold: BTreeSet<String>,
    /// Whether the library has been gone through once, and whether the tracker knows that.
    pub(crate) scanned: bool,
    told_scanned: bool,
}

impl Catalogue {
    pub(crate) fn paths(&self) -> usize {
        self.listings.len()
    }

    pub(crate) fn listing(&self, path: &str) -> Option<&CatalogueEntry> {
        self.listings.get(path)
    }

    pub(crate) fn title(&self, title: TitleId) -> Option<&Arc<Title>> {
        self.titles.get(&title)?.first()
    }

    pub(crate) fn after(&self, path: &str) -> impl Iterator<Item = &CatalogueEntry> {
        self.listings
            .range::<str, _>((Bound::Excluded(path), Bound::Unbounded))
            .map(|(_, listing)| listing)
    }

    pub(crate) fn add(&mut self, title: Arc<Title>) {
        for listing in title.listings() {
            self.untold.insert(listing.path.clone());
            self.listings.insert(listing.path.clone(), listing);
        }
        self.titles.entry(title.manifest().head().id()).or_default().push(title);
    }

    /// Returns whether that was the last file with this content.
    pub(crate) fn remove(&mut self, title: &Arc<Title>) -> bool {
        for listing in title.listings() {
            self.listings.remove(&listing.path);
            self.untold.insert(listing.path);
        }
        let id = title.manifest().head().id();
        let copies = self.titles.entry(id).or_default();
        copies.retain(|copy| !Arc::ptr_eq(copy, title));
        copies.is_empty() && self.titles.remove(&id).is_some()
    }

    /// The tracker is on a new connection, and has to hear everything.
    pub(crate) fn retell(&mut self) {
        (self.untold, self.told_scanned) = (self.listings.keys().cloned().collect(), false);
    }

    pub(crate) fn has_news(&self) -> bool {
        !self.untold.is_empty() || self.scanned && !self.told_scanned
    }

    /// The next batch of news. Signing takes a while, so a large library goes a batch at a time.
    pub(crate) fn news(&mut self, identity: &Identity) -> Vec<ToTracker> {
        let (mut listings, mut paths) = (Vec::new(), Vec::new());
        for path in std::iter::from_fn(|| self.untold.pop_first()).take(MAX_LISTINGS) {
            match self.listings.get(&path) {
                Some(listing) => listings.push(identity.sign(listing.clone())),
                None => paths.push(path),
            }
        }
        let is_complete = self.scanned
            && self.untold.is_empty()
            && !std::mem::replace(&mut self.told_scanned, true);
        let news = [
            (!paths.is_empty()).then(|| Withdraw { paths }.into()),
            (!listings.is_empty()).then(|| Publish { listings }.into()),
            is_complete.then(|| Indexed.into()),
        ];
        news.into_iter().flatten().collect()
    }
}
