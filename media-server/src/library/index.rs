//! Keeps manifests across restarts, one file for each, named by its layout's key. It is only a
//! cache: whatever is missing or damaged is hashed again.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use tributary_daemon::data_dir::tag_as_cache;
use tributary_wire::{BlockEntry, Manifest, from_stored, to_stored};

use super::layout::{Key, TitleLayout};

/// Raise this too when a probe's times change, so that stored manifests match fresh ones.
const VERSION: u8 = 2;
/// Version 1 has the same form, but no media times for the formats with these endings.
const UNTIMED_IN_VERSION_1: &[&str] = &[
    "avi", "divx", "flv", "mpg", "mpeg", "vob", "ps", "m2p", "mp2", "mp3", "aac", "flac", "opus",
    "ogg", "oga",
];
/// Room for the entries of a title with the most blocks.
const MAX_RECORD_BYTES: u64 = 640 << 20;

/// The key, the size, the symbols in a block, the playing time and the entries.
type Record = (Key, u64, u32, u32, Vec<BlockEntry>);

pub(super) struct Index(PathBuf);

impl Index {
    pub(super) fn new(folder: &Path) -> Self {
        tag_as_cache(folder);
        Self(folder.into())
    }

    fn path(&self, key: &Key) -> PathBuf {
        self.0.join(HEXLOWER.encode(key))
    }

    /// A manifest, and whether hashing the files again would give the same.
    pub(super) fn load(&self, key: &Key, layout: &TitleLayout) -> Option<(Manifest, bool)> {
        let mut stored = Vec::new();
        File::open(self.path(key)).ok()?.take(MAX_RECORD_BYTES).read_to_end(&mut stored).ok()?;
        let (version, (owner, bytes, symbols, duration_ms, entries)) = [VERSION, 1]
            .into_iter()
            .find_map(|version| Some((version, from_stored::<Record>(version, &stored).ok()?)))?;
        let ending = layout.name().rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
        let is_current =
            version == VERSION || duration_ms > 0 || !UNTIMED_IN_VERSION_1.contains(&&*ending);
        Some((
            Manifest::new(bytes, symbols, duration_ms, entries).filter(|_| owner == *key)?,
            is_current,
        ))
    }

    /// Does not sync, which would take minutes over a large library: the checksum finds a record
    /// that a power cut tore.
    pub(super) fn save(&self, key: &Key, manifest: &Manifest) -> io::Result<()> {
        let head = manifest.head();
        let record = (key, head.bytes, head.block_symbols, head.duration_ms, manifest.entries());
        let draft = self.0.join("draft");
        fs::create_dir_all(&self.0)?;
        fs::write(&draft, to_stored(VERSION, &record))?;
        fs::rename(draft, self.path(key))
    }

    pub(super) fn forget(&self, key: &Key) {
        let _ = fs::remove_file(self.path(key));
    }

    /// Deletes the records that `keep` does not want, and nothing but records.
    pub(super) fn retain(&self, keep: impl Fn(&Key) -> bool) {
        let entries = fs::read_dir(&self.0).into_iter().flatten().map_while(Result::ok);
        let names = entries.filter_map(|e| HEXLOWER.decode(e.file_name().as_encoded_bytes()).ok());
        let keys = names.filter_map(|name| Key::try_from(name).ok());
        keys.filter(|key| !keep(key)).for_each(|key| self.forget(&key));
    }
}
