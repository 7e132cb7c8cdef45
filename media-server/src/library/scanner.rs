//! The indexing thread. Passes over the tree decide what the titles should be, and between them
//! the missing ones are hashed, smallest first.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::checksums::Checksums;
use super::hashing::{Hashed, Hashing};
use super::index::Index;
use super::layout::{Key, Part, Timing, TitleLayout, plan};
use super::source::{Source, is_outage};
use super::wake::Waker;
use super::walk::{Files, Warnings};
use super::writers::Writers;
use super::{Change, Title};

/// How long a file must have been left alone to be read, since it may be half copied.
const SETTLE: Duration = Duration::from_secs(1);
/// The same at start-up, when somebody is waiting for files that they have just written.
const FIRST_SETTLE: Duration = Duration::from_millis(200);
/// The wait before another try at a file that could not be read.
const RETRY: Duration = Duration::from_secs(10);
/// Hashing looks up this often, for a pass that has been asked for.
const SLICE: Duration = Duration::from_millis(100);
/// The time between passes while files change, in multiples of a pass's cost.
const BUSY_REST: u32 = 3;

/// How often passes are made.
struct Pace {
    /// The least time between them: a burst of changes is taken in one.
    least_rest: Duration,
    /// The time between them when no change is reported: at least this, and this many costs.
    idle_rest: (Duration, u32),
}

/// Network file systems report no changes, so even a watched tree is polled.
const WATCHED: Pace = Pace { least_rest: SLICE, idle_rest: (Duration::from_millis(1500), 300) };
const UNWATCHED: Pace = Pace { idle_rest: (WATCHED.idle_rest.0, 30), ..WATCHED };
/// A server may charge for each page of a listing.
const REMOTE: Pace =
    Pace { least_rest: Duration::from_secs(1), idle_rest: (Duration::from_secs(10), 10) };

/// A title that is not yet published.
struct Job {
    layout: TitleLayout,
    hashing: Option<Hashing>,
    not_before: Instant,
    /// Whether [`Change::Scanned`] waits for it.
    awaited: bool,
}

impl Job {
    fn step(&mut self, source: &Source) -> io::Result<Option<Hashed>> {
        let hashing = match &mut self.hashing {
            Some(hashing) => hashing,
            None => self.hashing.insert(Hashing::start(source, &self.layout)?),
        };
        hashing.step(source, &self.layout)
    }
}

pub(super) struct Scanner {
    source: Arc<Source>,
    index: Index,
    waker: Waker,
    on_change: Box<dyn FnMut(Change) + Send>,
    warnings: Warnings,
    writers: Writers,
    /// What the last pass found.
    files: Option<Files>,
    titles: BTreeMap<Key, Arc<Title>>,
    /// In the order in which to do them.
    jobs: BTreeMap<(u64, Key), Job>,
    scanned: bool,
    swept: bool,
    /// Whether the last pass failed.
    is_away: bool,
}

impl Scanner {
    pub(super) fn new(
        source: Source,
        index: Index,
        waker: Waker,
        on_change: Box<dyn FnMut(Change) + Send>,
    ) -> Self {
        Self {
            source: Arc::new(source),
            index,
            waker,
            on_change,
            warnings: Warnings::default(),
            writers: Writers::default(),
            files: None,
            titles: BTreeMap::new(),
            jobs: BTreeMap::new(),
            scanned: false,
            swept: false,
            is_away: false,
        }
    }

    pub(super) fn run(mut self, wakes: &Receiver<()>) {
        let watcher = self.source.folder().map(|root| self.waker.watch(root, self.writers.clone()));
        let pace = match &watcher {
            Some(Ok(_)) => WATCHED,
            Some(Err(cause)) => {
                tracing::warn!(
                    "cannot watch the library ({cause}), so changes take longer to show"
                );
                UNWATCHED
            }
            None => REMOTE,
        };
        while !self.waker.is_stopped() {
            let started = Instant::now();
            let files = self.source.list(&mut self.warnings);
            let cost = if files.is_ok() { started.elapsed() } else { Duration::ZERO };
            let outcome = files.and_then(|files| self.reconcile(files));
            self.note_outage(outcome);

            let soonest = Instant::now() + pace.least_rest.max(cost * BUSY_REST);
            let idle = Instant::now() + pace.idle_rest.0.max(cost * pace.idle_rest.1);
            let mut next_pass = if self.is_away { soonest } else { idle };
            while Instant::now() < next_pass && !self.waker.is_stopped() {
                let next_job = self.work(next_pass.min(Instant::now() + SLICE));
                self.finish_up();
                let until = next_job.map_or(next_pass, |at| at.min(next_pass));
                if wakes.recv_timeout(until.saturating_duration_since(Instant::now())).is_ok() {
                    next_pass = soonest;
                }
            }
        }
    }

    fn note_outage(&mut self, pass: io::Result<()>) {
        match (std::mem::replace(&mut self.is_away, pass.is_err()), pass) {
            (false, Err(cause)) => tracing::warn!(
                "waiting for the library, whose titles stay as they are ({cause}): check its server"
            ),
            (true, Ok(())) => tracing::info!("the library is back"),
            _ => {}
        }
    }

    /// Removes the titles that `files` no longer make, and then adds or queues the new ones.
    fn reconcile(&mut self, files: Files) -> io::Result<()> {
        let outdated = self.titles.values().any(|title| title.is_outdated());
        if self.files.as_ref() == Some(&files) && !outdated {
            return Ok(());
        }
        let layouts = plan(&self.source, &files, &mut self.warnings)?;
        let mut wanted: BTreeMap<_, _> = layouts.into_iter().map(|r| (r.key(), r)).collect();
        let is_first = self.files.replace(files).is_none();
        // A playlist comes after the segments that it sends players to.
        let joined = wanted.values().filter(|r| !matches!(r.timing, Timing::Container));
        let playlist_rank = joined.map(TitleLayout::bytes).max().unwrap_or(0).saturating_add(1);

        for (key, title) in std::mem::take(&mut self.titles) {
            if title.is_outdated() {
                self.index.forget(&key);
            } else if wanted.remove(&key).is_some() {
                self.titles.insert(key, title);
                continue;
            }
            self.swept = false;
            self.report(Change::Removed(title));
        }
        self.jobs.retain(|(_, key), _| wanted.remove(key).is_some());
        for (key, layout) in wanted {
            if let Some(manifest) = self.index.load(&key) {
                let checksums = Checksums::unknown(manifest.head().blocks());
                self.publish(key, layout, (manifest, checksums));
                continue;
            }
            let age = layout.parts.iter().map(|part| part.stamp.age()).min().unwrap_or_default();
            let wait = if is_first { FIRST_SETTLE } else { SETTLE }.saturating_sub(age);
            let is_playlist = matches!(layout.timing, Timing::Playlist);
            let rank = if is_playlist { playlist_rank } else { layout.bytes() };
            let not_before = Instant::now() + wait;
            let job = Job { layout, hashing: None, not_before, awaited: is_first };
            self.jobs.insert((rank, key), job);
        }
        Ok(())
    }

    /// Hashes until `deadline` at the latest, and says when there is more to do.
    fn work(&mut self, deadline: Instant) -> Option<Instant> {
        let now = Instant::now();
        let mut place = (0, Key::default());
        while let Some((&found, job)) =
            self.jobs.range_mut(place..).find(|(_, job)| job.not_before <= now)
        {
            place = found;
            let is_open = |part: &Part| {
                self.source
                    .folder()
                    .is_some_and(|root| self.writers.has_open(&root.path().join(&part.path)))
            };
            if job.hashing.is_none() && job.layout.parts.iter().any(is_open) {
                (job.not_before, job.awaited) = (now + SETTLE, false);
                continue;
            }
            match job.step(&self.source) {
                Ok(None) => {}
                Ok(Some(hashed)) => self.complete(place, hashed),
                Err(cause) => {
                    // A file that changed gets a new job from the next pass.
                    if cause.kind() == io::ErrorKind::Interrupted {
                        self.waker.rescan();
                    } else {
                        let name = job.layout.name();
                        self.warnings.warn(format_args!("skipping {name:?} for now: {cause}"));
                    }
                    // What was hashed before an outage is still good.
                    job.hashing.take_if(|_| !is_outage(&cause));
                    (job.not_before, job.awaited) = (now + RETRY, false);
                }
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        self.jobs.values().map(|job| job.not_before).min()
    }

    fn complete(&mut self, place: (u64, Key), hashed: Hashed) {
        let Some(job) = self.jobs.remove(&place) else { return };
        if let Err(cause) = self.index.save(&place.1, &hashed.0) {
            self.warnings.warn(format_args!(
                "cannot save the index in the data folder ({cause}), so the next start is slower"
            ));
        }
        self.publish(place.1, job.layout, hashed);
    }

    fn publish(&mut self, key: Key, layout: TitleLayout, hashed: Hashed) {
        let title = Arc::new(Title::new(hashed, layout, self.source.clone(), self.waker.clone()));
        self.titles.insert(key, title.clone());
        self.report(Change::Added(title));
    }

    /// Does what waits for the first pass's titles.
    fn finish_up(&mut self) {
        if self.files.is_none() || self.jobs.values().any(|job| job.awaited) {
            return;
        }
        // An empty library is often a disk that is not mounted, whose index is worth keeping.
        if !self.swept && !self.titles.is_empty() {
            self.index.retain(|key| self.titles.contains_key(key));
            self.swept = true;
        }
        if !std::mem::replace(&mut self.scanned, true) {
            self.report(Change::Scanned);
        }
    }

    fn report(&mut self, change: Change) {
        if !self.waker.is_stopped() {
            (self.on_change)(change);
        }
    }
}
