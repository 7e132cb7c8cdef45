//! The folder that holds one daemon's identity and state.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tributary_wire::{DecodeError, Identity, from_stored, to_stored};

const IDENTITY_VERSION: u8 = 1;
/// Far more than any identity file holds.
const MAX_IDENTITY_BYTES: u64 = 4096;

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DataError {
    /// The platform names no folder for a user's data.
    #[error("this user has no data folder: name one with --data")]
    NoDefault,
    /// Another daemon holds the lock.
    #[error(
        "another daemon is using the data folder {0}: stop it, or give this one its own --data"
    )]
    InUse(PathBuf),
    /// The folder, or a file in it, cannot be read or written.
    #[error("cannot use {0} ({1}): fix that, or choose another folder with --data")]
    Io(PathBuf, io::Error),
    /// The identity file cannot be decoded.
    #[error(
        "cannot read the identity in {0} ({1}): restore it from a backup, or delete it to get a new one. For a tracker, that voids every ticket that it has issued"
    )]
    Identity(PathBuf, DecodeError),
}

/// A data folder, locked for as long as this lives.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
    _lock: File,
}

impl DataDir {
    /// Opens `given`, or else the daemon's default folder, creating it and its identity if need
    /// be.
    pub fn open(given: Option<&Path>, daemon_name: &str) -> Result<Self, DataError> {
        let path = Self::locate(given, daemon_name)?;
        let unusable = |cause| DataError::Io(path.clone(), cause);
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        folder.recursive(true).create(&path).map_err(unusable)?;

        // A folder that has become read-only can still be locked.
        let lock_path = path.join("lock");
        let lock = private().create(true).open(&lock_path);
        let lock = lock.or_else(|cause| File::open(&lock_path).or(Err(cause))).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(DataError::InUse(path)),
            Err(TryLockError::Error(cause)) => return Err(unusable(cause)),
        }
        let identity = load_or_create_secret(&path.join("identity")).map(Identity::from_seed)?;
        Ok(Self { path, identity, _lock: lock })
    }

    /// The folder that [`open`](Self::open) would take.
    pub fn locate(given: Option<&Path>, daemon_name: &str) -> Result<PathBuf, DataError> {
        let default = || Some(dirs::data_local_dir()?.join("tributary").join(daemon_name));
        given.map(Path::to_owned).or_else(default).ok_or(DataError::NoDefault)
    }

    /// Where the folder is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The daemon's key pair, the same on every start.
    pub fn identity(&self) -> Identity {
        self.identity.clone()
    }

    /// A secret that is this folder's alone, even if its identity is shared.
    pub(crate) fn instance_secret(&self) -> Result<[u8; 32], DataError> {
        let path = self.path.join("instance");
        match load_or_create_secret(&path) {
            // Nothing but a quick reset of old connections is lost with it.
            Err(DataError::Identity(..)) if fs::remove_file(&path).is_ok() => {
                load_or_create_secret(&path)
            }
            secret => secret,
        }
    }

    /// Makes `identity` the daemon's key pair from now on.
    pub fn adopt(&mut self, identity: Identity) -> Result<(), DataError> {
        let path = self.path.join("identity");
        write_private(&path, &to_stored(IDENTITY_VERSION, &identity.seed()))
            .map_err(|cause| DataError::Io(path, cause))?;
        self.identity = identity;
        Ok(())
    }
}

fn load_or_create_secret(path: &Path) -> Result<[u8; 32], DataError> {
    let unusable = |cause| DataError::Io(path.to_owned(), cause);
    let mut stored = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_IDENTITY_BYTES).read_to_end(&mut stored));
    let seed = match read {
        Ok(_) => from_stored(IDENTITY_VERSION, &stored)
            .map_err(|cause| DataError::Identity(path.to_owned(), cause))?,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            let seed = random_bytes::<32>();
            write_private(path, &to_stored(IDENTITY_VERSION, &seed)).map_err(unusable)?;
            seed
        }
        Err(cause) => return Err(unusable(cause)),
    };
    Ok(seed)
}

/// Creates a folder with the tag that tells backup programs to leave it out, as far as it can.
#[doc(hidden)]
pub fn tag_as_cache(folder: &Path) {
    const TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n# Tributary can make all that is here again. See https://bford.info/cachedir/\n";
    let tag = folder.join("CACHEDIR.TAG");
    if !fs::read(&tag).is_ok_and(|held| held == TAG.as_bytes()) {
        fs::create_dir_all(folder).and_then(|()| fs::write(tag, TAG)).ok();
    }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Writes a file that only its owner can read. A crash leaves the old content or the new.
pub fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".new");
    // A draft left by a crash might have other permissions.
    let _ = fs::remove_file(&draft);
    let written = private().create_new(true).open(&draft).and_then(|mut file| {
        #[cfg(unix)]
        give_to_folders_owner(&file, path);
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    });
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    } else if let Some(Ok(folder)) = path.parent().map(File::open) {
        // This makes the rename last, on the systems that can sync a folder.
        let _ = folder.sync_all();
    }
    written
}

/// What root writes into a daemon's folder, as with `tracker revoke`, that daemon must still read.
#[cfg(unix)]
fn give_to_folders_owner(file: &File, path: &Path) {
    use std::os::unix::fs::{MetadataExt, fchown};
    if let Some(Ok(folder)) = path.parent().map(fs::metadata)
        && file.metadata().is_ok_and(|made| made.uid() == 0 && folder.uid() != 0)
    {
        // Some file systems have no owners to change.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
}

/// Bytes fit for a secret.
///
/// # Panics
/// If the operating system has no source of randomness, without which nothing here is safe.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system gives random bytes");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_serves_one_daemon_at_a_time_and_keeps_its_identity() {
        let folder = tempfile::tempdir().unwrap();
        let open = || DataDir::open(Some(&folder.path().join("a/b")), "peerd");
        let first = open().unwrap();
        let id = first.identity().id();
        assert!(matches!(open(), Err(DataError::InUse(_))));
        drop(first);
        assert_eq!(open().unwrap().identity().id(), id);
    }

    #[test]
    fn a_damaged_identity_is_reported_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("identity");
        fs::write(&path, "damaged").unwrap();
        let opened = DataDir::open(Some(folder.path()), "peerd");
        assert!(matches!(opened, Err(DataError::Identity(..))));
        assert_eq!(fs::read(path).unwrap(), b"damaged");
    }

    #[cfg(unix)]
    #[test]
    fn only_the_owner_can_read_the_secrets() {
        use std::os::unix::fs::PermissionsExt;
        let folder = tempfile::tempdir().unwrap();
        let data = DataDir::open(Some(&folder.path().join("data")), "peerd").unwrap();
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!((mode(data.path()), mode(&data.path().join("identity"))), (0o700, 0o600));
    }
}
