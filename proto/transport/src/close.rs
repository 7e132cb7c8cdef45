//! Why a connection ends.

use std::fmt;

use quinn_proto::{ConnectionError, VarInt};

/// What the side that closes a connection tells the other, as QUIC's application error code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseCode {
    /// The link is no longer needed.
    Done = 0,
    /// The daemon is stopping.
    Stopping = 1,
    /// The ticket or pass is not accepted.
    NotAdmitted = 2,
    /// There is no room for another neighbour.
    Full = 3,
    /// The other side broke the protocol or passed a limit.
    Violation = 4,
    /// Another connection joins the same two daemons.
    Duplicate = 5,
}

impl CloseCode {
    pub(crate) fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    /// A code from a later release reads as [`Farewell::Done`].
    fn from_code(code: VarInt) -> Self {
        let known =
            [Self::Stopping, Self::NotAdmitted, Self::Full, Self::Violation, Self::Duplicate];
        known.into_iter().find(|known| known.code() == code).unwrap_or(Self::Done)
    }
}

/// How a connection ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CloseReason {
    /// The other side closed it, with this explanation.
    Told(CloseCode, String),
    /// Nothing came back in time.
    Silent,
    /// The address is answered by a daemon with another key.
    WrongKey,
    /// QUIC or the framing failed.
    Failed(String),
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

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Told(_, words) | Self::Failed(words) => f.write_str(words),
            Self::Silent => f.write_str("it does not answer"),
            Self::WrongKey => f.write_str("it has another key than expected"),
        }
    }
}
