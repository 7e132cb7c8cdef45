//! A QUIC endpoint that carries control messages on one stream each way, and symbols in
//! datagrams. Only this crate knows quinn.
//!
//! One task owns the [`Endpoint`] and all its connections. That lets the scheduler hand over
//! exactly what may leave now, and count every byte that does.

mod close;
mod compat;
mod config;
mod congestion;
mod connection;
mod endpoint;
mod socket;
mod tls;

pub use close::{CloseCode, CloseReason};
pub use compat::*;
pub use connection::{ConnectionId, Traffic};
pub use endpoint::{Endpoint, Event};
pub use socket::BindError;
