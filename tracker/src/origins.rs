//! The origins that a tracker knows of. After a restart it waits for them before it says that a
//! path does not exist.

use std::fs;
use std::path::{Path, PathBuf};

use tributary_daemon::data_dir::write_private;
use tributary_wire::{PeerId, from_stored, to_stored};

const VERSION: u8 = 1;

pub(crate) struct OriginsFile {
    path: PathBuf,
    /// What the file holds.
    pub(crate) origins: Vec<PeerId>,
}

impl OriginsFile {
    pub(crate) fn open(data: &Path) -> Self {
        let path = data.join("origins");
        let origins = fs::read(&path).ok().and_then(|stored| from_stored(VERSION, &stored).ok());
        Self { path, origins: origins.unwrap_or_default() }
    }

    /// Origins come and go seldom, so the wait for the disk is rare.
    pub(crate) fn save(&mut self, origins: Vec<PeerId>) {
        if origins != self.origins
            && write_private(&self.path, &to_stored(VERSION, &origins)).is_ok()
        {
            self.origins = origins;
        }
    }
}
