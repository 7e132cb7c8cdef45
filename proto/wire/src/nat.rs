//! How the tracker helps two daemons to reach each other through routers and firewalls.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::PeerId;

/// The most addresses of its own that a daemon may name.
pub const MAX_OWN_ADDRESSES: usize = 6;

/// The addresses of the sender's own interfaces. It is sent on joining, and when they change.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostCandidates {
    /// At most [`MAX_OWN_ADDRESSES`].
    pub addresses: Vec<SocketAddr>,
}

/// The sender is dialling a daemon that does not answer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PunchRequest {
    /// That daemon.
    pub peer: PeerId,
    /// Names the dial, in the [`PeerCandidates`] and in the punches. It cannot be guessed.
    pub token: u64,
}

/// Somebody is dialling the receiver, which should send a punch to each of their addresses.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PunchNotify {
    /// From the [`PunchRequest`].
    pub token: u64,
    /// Where the dialler may be.
    pub addresses: Vec<SocketAddr>,
}

/// Answers a [`PunchRequest`] for a daemon that the tracker knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PeerCandidates {
    /// From the [`PunchRequest`].
    pub token: u64,
    /// Where the dialled daemon may be now.
    pub addresses: Vec<SocketAddr>,
}

/// A bare UDP packet that opens its sender's router to a dialler, and shows the dialler the way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Punch {
    /// From the [`PunchRequest`].
    pub token: u64,
}

impl Punch {
    const MARK: &[u8; 8] = b"\0punch/1";

    /// The packet. No QUIC packet is as short.
    pub fn to_bytes(self) -> Vec<u8> {
        [*Self::MARK, self.token.to_le_bytes()].concat()
    }

    /// The punch that `packet` is, if it is one.
    pub fn read(packet: &[u8]) -> Option<Self> {
        Some(Self { token: u64::from_le_bytes(packet.strip_prefix(Self::MARK)?.try_into().ok()?) })
    }
}
