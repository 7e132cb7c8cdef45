//! The files that some program is still writing, so that a copy that pauses is not published
//! short. Only Linux reports when a writer closes a file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind};

/// A writer that is silent this long is taken to have finished, since its close may be missed.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_FILES: usize = 4096;

/// When each open file was last written to.
#[derive(Debug, Clone, Default)]
pub(super) struct Writers(Arc<Mutex<HashMap<PathBuf, Instant>>>);

impl Writers {
    pub(super) fn observe(&self, event: &Event) {
        let Ok(mut open) = self.0.lock() else { return };
        for path in event.paths.iter().filter(|_| cfg!(target_os = "linux")) {
            match event.kind {
                EventKind::Modify(ModifyKind::Data(_)) => {
                    if open.len() >= MAX_FILES {
                        open.clear();
                    }
                    open.insert(path.clone(), Instant::now());
                }
                EventKind::Access(AccessKind::Close(AccessMode::Write))
                | EventKind::Modify(ModifyKind::Name(_))
                | EventKind::Remove(_) => drop(open.remove(path)),
                _ => {}
            }
        }
    }

    pub(super) fn has_open(&self, path: &Path) -> bool {
        self.0.lock().is_ok_and(|open| open.get(path).is_some_and(|at| at.elapsed() < PATIENCE))
    }
}
