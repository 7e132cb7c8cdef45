//! Every decision that a member of a Tributary swarm makes, as one state machine with no I/O.
//!
//! A `Node` takes inputs and the time, and gives outputs and its next deadline. The daemons drive
//! it with sockets and real symbols, and the simulator with virtual time and counted ones.
//! `docs/architecture.md` has the layout. Items that are hidden from this documentation, the node
//! among them, are internal: any release may change them.

mod action;
mod compat;
mod links;
pub mod live;
mod node;
mod origin;
mod peer;
pub mod pricing;
mod push;
mod session;
mod sort;
pub mod status;
mod trees;
mod uplink;
mod vod;

pub use action::{Action, BlockRef, DisconnectReason, ReaderId};
pub use compat::*;
#[doc(hidden)]
pub use node::*;
pub use peer::PeerConfig;
pub use push::{HelperProgress, PlanJob, PlanResult, PreloadStatus, PushStatus, packing};
#[doc(hidden)]
pub use session::{Refused, Resolved, SessionConfig, SessionEvent, Transports};
pub use tributary_transport::LinkId;
pub use uplink::{Burst, DatagramSink, SYMBOL_WIRE_BYTES, TreePacket};
pub use vod::fetch::{PlayerState, Playhead, Read, ReadMode, Stalls, VerifyResult};
pub use vod::helper::DISK_UTILISATION;
