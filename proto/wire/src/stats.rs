//! What the tracker asks of its members in order to show the swarm, and what they ask of it in
//! order to list broadcasts. No decision rests on any of it.

use serde::{Deserialize, Serialize};

use crate::{Number, Price, Rate};

/// The most broadcasts in one [`StreamList`].
pub const MAX_LISTED_STREAMS: usize = 1000;

/// The tracker asks a peer for its [`PeerStats`], or the owner of a goal for its [`LoadStats`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct StatsRequest;

/// How a peer has fared since its last answer. Bytes are payload.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct PeerStats {
    /// The time since that answer, or since it started.
    pub seconds: Number,
    /// Bytes from media servers, from viewers and from helpers.
    pub received: [u64; 3],
    /// Bytes to anyone.
    pub sent: u64,
    /// Stalls that began.
    pub stalls: u64,
    /// The time that its players stood still.
    pub stalled_seconds: Number,
    /// Whether it has a reader or takes part in a broadcast.
    pub is_active: bool,
    /// Bytes in its cache.
    pub stored: u64,
    /// Bytes that its cache may take.
    pub storage: u64,
    /// The price of its uplink (λ).
    pub uplink_price: Price,
    /// The price of a helper's disk (μ).
    pub storage_price: Price,
}

/// A media server's load or a portal's cost, in whole IP packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LoadStats {
    /// In the last second.
    pub load: Rate,
    /// The goal for it (g).
    pub goal: Option<Rate>,
    /// The bound at the present slack.
    pub bound: Option<Rate>,
}

/// Asks what is on air, in order of name, [`MAX_LISTED_STREAMS`] at a time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ListStreams {
    /// Echoed in the [`StreamList`].
    pub request: u32,
    /// Start after this name.
    pub after: String,
}

/// Answers a [`ListStreams`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StreamList {
    /// The request's number.
    pub request: u32,
    /// Each broadcast's name, and the size of its audience.
    pub broadcasts: Vec<(String, u32)>,
}
