//! Every decision that Tributary makes, as state machines with no I/O.
//!
//! Events and the time go in through `handle_*`; [`Action`]s and the next deadline come out. The
//! daemons drive these machines with sockets and real symbols, and the simulator drives the same
//! ones with virtual time and counted symbols.

mod action;
mod compat;
mod links;
pub mod live;
mod origin;
mod peer;
pub mod pricing;
mod push;
pub mod status;
mod trees;
mod uplink;
mod vod;

pub use action::{Action, BlockRef, DisconnectReason, LinkId, ReaderId};
pub use compat::*;
pub use origin::Origin;
pub use peer::{Peer, PeerConfig};
pub use push::{HelperProgress, PlanJob, PlanResult, PreloadStatus, PushStatus, packing};
pub use uplink::{Burst, DatagramSink, SYMBOL_WIRE_BYTES, TreePacket};
pub use vod::{
    fetch::{PlayerState, Playhead, Read, ReadMode, Stalls, VerifyResult},
    helper::DISK_UTILISATION,
};
