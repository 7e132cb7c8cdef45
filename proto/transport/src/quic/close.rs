//! Close codes and reasons, as QUIC carries them.

use quinn_proto::{ConnectionError, VarInt};

use crate::{CloseCode, CloseReason};

impl CloseCode {
    pub(crate) fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    /// A code from a later release reads as [`CloseCode::Done`].
    fn from_code(code: VarInt) -> Self {
        let known =
            [Self::Stopping, Self::NotAdmitted, Self::Full, Self::Violation, Self::Duplicate];
        known.into_iter().find(|known| known.code() == code).unwrap_or(Self::Done)
    }
}

impl From<ConnectionError> for CloseReason {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ApplicationClosed(close) => {
                // A stranger's words end up in logs, so they stay short and on one line.
                let words = String::from_utf8_lossy(&close.reason);
                let words = words.chars().filter(|c| !c.is_control()).take(200).collect();
                Self::Told(CloseCode::from_code(close.error_code), words)
            }
            ConnectionError::TimedOut => Self::Silent,
            other => Self::Failed(other.to_string()),
        }
    }
}
