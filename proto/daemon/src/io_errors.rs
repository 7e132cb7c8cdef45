//! Tells an error that says something of a file from one that only says that it cannot be had now.

use std::io::{Error, ErrorKind};

/// Whether trying again later may work, as when descriptors or memory have run out, or a disk or a
/// server does not answer. Nothing may be deleted or withdrawn for such an error.
pub fn is_passing(error: &Error) -> bool {
    use ErrorKind::*;
    #[cfg(unix)]
    if error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error()) {
        return false;
    }
    let is_gone = matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename);
    let is_refused = matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported);
    // No system call gives `Other`.
    !is_gone && !is_refused && !matches!(error.kind(), InvalidData | UnexpectedEof | Other)
}

#[cfg(all(test, unix))]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_shortage_or_a_failing_disk_passes_and_a_missing_or_forbidden_file_does_not() {
        let passing =
            [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::IO, Errno::STALE, Errno::NOTCONN];
        assert!(passing.iter().all(|&errno| is_passing(&errno.into())));
        let lasting = [Errno::NOENT, Errno::ACCESS, Errno::NOTDIR, Errno::LOOP];
        assert!(lasting.iter().all(|&errno| !is_passing(&errno.into())));
    }
}
