//! Why a connection ends.

use std::fmt;

/// What the side that closes a connection tells the other, as a number on the wire.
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

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Told(_, words) | Self::Failed(words) => f.write_str(words),
            Self::Silent => f.write_str("it does not answer"),
            Self::WrongKey => f.write_str("it has another key than expected"),
        }
    }
}
