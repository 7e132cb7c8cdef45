//! Every decision that Tributary makes, as state machines with no I/O.
//!
//! Events and the time go in through `handle_*`; [`Action`]s and the next deadline come out. The
//! daemons drive these machines with sockets and real symbols, and the simulator drives the same
//! ones with virtual time and counted symbols.

mod action;
mod credit;
mod fetch;
pub mod goals;
mod helper;
mod holdings;
mod law;
pub mod live;
mod mesh;
mod neighbour;
mod origin;
pub mod packing;
mod peer;
mod push;
pub mod status;
mod store;
mod tariff;
pub mod tracker;
mod trees;
mod upload;

pub use action::{Action, BlockRef, Dismissal, LinkId, ReaderId};
pub use fetch::{Finished, Motion, Pace, Playhead, Read, Stalls};
pub use helper::PACKING;
pub use origin::Origin;
pub use peer::{Peer, PeerConfig};
pub use push::{Placed, Placing, Planned, Planning, PushStatus};
pub use upload::{Burst, Outlet, Parcel, SYMBOL_WIRE_BYTES};
