//! The names and calls of release 1, so that programs written against it keep compiling.
//!
//! Enums, traits, constants and unit structs are re-exported, since a type alias cannot stand in
//! for them in a `use` or as a value.

/// The old name of [`CloseCode`](crate::CloseCode).
#[deprecated = "renamed to `CloseCode`"]
pub use crate::CloseCode as Farewell;

/// The old name of [`LinkId`](crate::LinkId).
#[deprecated = "renamed to `LinkId`"]
pub use crate::LinkId as ConnectionId;
