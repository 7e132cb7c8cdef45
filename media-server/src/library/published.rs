//! The titles that are published. A path keeps its old title until the new one is ready.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::{debug, info};

use super::layout::{Key, TitleLayout};
use super::{Change, Title};

#[derive(Default)]
pub(super) struct Published {
    /// Those that the files still make.
    current: BTreeMap<Key, Arc<Title>>,
    /// Paths that are still listed under a title that they no longer make.
    stale: BTreeMap<String, (Key, Arc<Title>)>,
}

/// A title that has been published, and the ones that it has wholly or partly replaced.
pub(super) struct Swap {
    pub(super) change: Change,
    pub(super) replaced: BTreeSet<Key>,
}

impl Published {
    pub(super) fn is_empty(&self) -> bool {
        self.current.is_empty()
    }

    pub(super) fn has_outdated(&self) -> bool {
        self.current.values().any(|title| title.is_outdated())
    }

    pub(super) fn keys(&self) -> BTreeSet<&Key> {
        self.current.keys().chain(self.stale.values().map(|it| &it.0)).collect()
    }

    /// Makes stale the titles that `is_current` rejects, and returns them.
    pub(super) fn supersede(
        &mut self,
        mut is_current: impl FnMut(&Key, &Title) -> bool,
    ) -> Vec<(Key, Arc<Title>)> {
        let old: Vec<_> =
            self.current.extract_if(.., |key, title| !is_current(key, title)).collect();
        old.iter().for_each(|(key, title)| self.make_stale(key, title));
        old
    }

    pub(super) fn supersede_one(&mut self, key: &Key) {
        self.current.remove(key).inspect(|title| self.make_stale(key, title));
    }

    fn make_stale(&mut self, key: &Key, title: &Arc<Title>) {
        self.stale.extend(title.layout.paths().map(|path| (path.clone(), (*key, title.clone()))));
    }

    /// `is_news` is false for a title that an earlier run has told the log of.
    pub(super) fn add(&mut self, key: Key, title: Arc<Title>, is_news: bool) -> Swap {
        let old: Vec<_> = title.layout.paths().filter_map(|path| self.stale.remove(path)).collect();
        let (name, head) = (describe(&title.layout), title.manifest().head());
        let id = head.id().short();
        match old.first() {
            _ if !is_news => debug!("serving {name} as title {id}"),
            Some((_, old)) if old.manifest().head() == head => debug!("{name} has not changed"),
            Some(_) => info!("replaced {name}, which is now title {id}"),
            None => info!("added {name} as title {id}"),
        }
        self.current.insert(key, title.clone());
        let replaced = old.into_iter().map(|old| old.0).filter(|old| *old != key).collect();
        Swap { change: Change::Added(title), replaced }
    }

    /// Withdraws the stale paths for which no new title is coming.
    pub(super) fn withdraw(&mut self, is_gone: impl Fn(&String) -> bool) -> Option<Change> {
        let gone: Vec<_> = self.stale.extract_if(.., |path, _| is_gone(path)).collect();
        let mut by_title = BTreeMap::<&Key, Vec<&String>>::new();
        gone.iter().for_each(|(path, (key, _))| by_title.entry(key).or_default().push(path));
        by_title.values().for_each(|paths| info!("removed {}", with_count(paths[0], paths.len())));
        (!gone.is_empty()).then(|| Change::Withdrawn(gone.into_iter().map(|it| it.0).collect()))
    }
}

fn describe(layout: &TitleLayout) -> String {
    with_count(layout.name(), layout.parts.len())
}

fn with_count(first: &str, files: usize) -> String {
    if files > 1 {
        format!("{first:?} and {} more segments", files - 1)
    } else {
        format!("{first:?}")
    }
}
