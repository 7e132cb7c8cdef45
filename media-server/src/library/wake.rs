//! Wakes the scanner: when the system reports a change, when a read finds one, and to stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use notify::{Config, Event, RecommendedWatcher, RecursiveMode, Watcher};

use super::root::Root;
use super::writers::Writers;

#[derive(Debug, Clone)]
pub(super) struct Waker {
    wakes: SyncSender<()>,
    stopped: Arc<AtomicBool>,
}

impl Waker {
    pub(super) fn new() -> (Self, Receiver<()>) {
        let (wakes, receiver) = sync_channel(1);
        (Self { wakes, stopped: Arc::default() }, receiver)
    }

    /// Asks for a pass over the library. Requests that pile up count as one.
    pub(super) fn rescan(&self) {
        let _ = self.wakes.try_send(());
    }

    pub(super) fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.rescan();
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    /// Asks for a pass on every change under `root`, for as long as the result lives.
    pub(super) fn watch(
        &self,
        root: &Arc<Root>,
        writers: Writers,
    ) -> notify::Result<impl Watcher + use<>> {
        let (waker, watched) = (self.clone(), root.clone());
        let on_event = move |event: notify::Result<Event>| {
            event.iter().for_each(|event| writers.observe(event));
            // Our own reads raise events, and so do our writes to a data folder inside the tree.
            let matters = |event: Event| {
                event.need_rescan()
                    || !event.kind.is_access() && event.paths.iter().any(|path| watched.shows(path))
            };
            if event.map_or(true, matters) {
                waker.rescan();
            }
        };
        let config = Config::default().with_follow_symlinks(false);
        let mut watcher = RecommendedWatcher::new(on_event, config)?;
        watcher.watch(root.path(), RecursiveMode::Recursive)?;
        Ok(watcher)
    }
}
