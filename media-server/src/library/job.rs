//! A title that is waiting to be hashed, and what its wait means for the catalogue.

use std::io;
use std::time::{Duration, Instant};

use tributary_daemon::io_errors::is_passing;
use tributary_wire::catalogue::GapCause;

use super::hashing::{Hashed, Hashing};
use super::layout::{Timing, TitleLayout};
use super::source::Source;

/// How long a file must have been left alone to be read, since it may be half copied.
const SETTLE: Duration = Duration::from_secs(1);
/// The same at start-up, when somebody is waiting for files that they have just written.
const FIRST_SETTLE: Duration = Duration::from_millis(200);
/// The same for a playlist, which a packager writes at once and may replace every second.
const PLAYLIST_SETTLE: Duration = Duration::from_millis(50);
/// The least and the most time before another try at a file that could not be read.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));
const UNTIL_THE_NEXT_PASS: Duration = Duration::from_secs(86_400);
/// A file that goes on changing for this long is not yet part of the library.
const WRITING_PATIENCE: Duration = Duration::from_secs(10);
/// The same for the report that the library has been gone through.
const START_PATIENCE: Duration = Duration::from_secs(5);

/// Why a job's last try failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    /// The file is not as it was listed, so the next pass should replace the job.
    Changed,
    Passing,
    Lasting,
}

/// What a job hands on to the one for its file's next version.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    since: Instant,
    /// Whether the first pass found the file.
    is_initial: bool,
}

impl Wait {
    pub(super) fn begin(is_initial: bool) -> Self {
        Self { since: Instant::now(), is_initial }
    }
}

pub(super) struct Job {
    pub(super) layout: TitleLayout,
    pub(super) not_before: Instant,
    pub(super) wait: Wait,
    hashing: Option<Hashing>,
    failure: Option<Failure>,
}

impl Job {
    pub(super) fn new(layout: TitleLayout, wait: Wait) -> Self {
        let settle = match layout.timing {
            Timing::Playlist => PLAYLIST_SETTLE,
            _ if wait.is_initial => FIRST_SETTLE,
            _ => SETTLE,
        };
        let age = layout.parts.iter().map(|part| part.stamp.age()).min().unwrap_or_default();
        let not_before = Instant::now() + settle.saturating_sub(age);
        Self { layout, not_before, wait, hashing: None, failure: None }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.hashing.is_some()
    }

    /// Some program has the file open for writing.
    pub(super) fn postpone(&mut self) {
        (self.not_before, self.wait.is_initial) = (Instant::now() + SETTLE, false);
    }

    /// A pass has found the files as the layout has them.
    pub(super) fn confirm(&mut self) {
        if self.failure == Some(Failure::Changed) {
            self.not_before = Instant::now();
        }
    }

    pub(super) fn step(&mut self, source: &Source) -> io::Result<Option<Hashed>> {
        let hashing = match &mut self.hashing {
            Some(hashing) => hashing,
            None => self.hashing.insert(Hashing::start(source, &self.layout)?),
        };
        hashing.step(source, &self.layout).inspect(|_| self.failure = None)
    }

    pub(super) fn fail(&mut self, cause: &io::Error) -> Failure {
        let failure = match (cause.kind(), self.failure) {
            // A pass has gone by, and the listing stands by what it said.
            (
                io::ErrorKind::Interrupted | io::ErrorKind::NotFound,
                Some(Failure::Changed | Failure::Lasting),
            ) => Failure::Lasting,
            (io::ErrorKind::Interrupted | io::ErrorKind::NotFound, _) => Failure::Changed,
            _ if is_passing(cause) => Failure::Passing,
            _ => Failure::Lasting,
        };
        // What was hashed before an outage is still good.
        self.hashing.take_if(|_| failure != Failure::Passing);
        self.not_before = Instant::now()
            + match failure {
                Failure::Changed => UNTIL_THE_NEXT_PASS,
                Failure::Passing => self.wait.since.elapsed().clamp(RETRY.0, RETRY.1),
                Failure::Lasting => RETRY.1,
            };
        *self.failure.insert(failure)
    }

    /// Whether the report that the library has been gone through waits for it.
    pub(super) fn is_awaited(&self) -> bool {
        self.wait.is_initial && self.is_coming(START_PATIENCE)
    }

    /// Why its paths must not be called absent, if they must not.
    pub(super) fn gap(&self) -> Option<GapCause> {
        match self.failure {
            Some(Failure::Passing) => Some(GapCause::Unreadable),
            _ => self.is_coming(WRITING_PATIENCE).then_some(GapCause::Indexing),
        }
    }

    fn is_coming(&self, patience: Duration) -> bool {
        let is_ready = self.not_before <= Instant::now();
        match self.failure {
            None => is_ready || self.wait.since.elapsed() < patience,
            Some(Failure::Changed) => true,
            Some(Failure::Passing | Failure::Lasting) => false,
        }
    }
}
