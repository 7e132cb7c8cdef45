//! How nodes reach each other: a trait for links, and QUIC as its implementation.
//!
//! Without the feature `quic` this crate does no I/O, which is how the state machines use it.

mod close;
mod compat;
mod link;
#[cfg(feature = "quic")]
mod quic;

pub use close::{CloseCode, CloseReason};
pub use compat::*;
#[doc(hidden)]
pub use link::{Address, LinkCommand, LinkEvent, LinkState, Links};
pub use link::{LinkId, Traffic};
#[cfg(feature = "quic")]
#[doc(hidden)]
pub use quic::QuicLinks;
#[cfg(feature = "quic")]
pub use quic::{BindError, Endpoint, Event};
