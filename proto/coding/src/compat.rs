//! The names and calls of release 1, so that programs written against it keep compiling.
//!
//! Enums, traits, constants and unit structs are re-exported, since a type alias cannot stand in
//! for them in a `use` or as a value.

/// The old name of [`GenerationFlags`](crate::GenerationFlags).
#[deprecated = "renamed to `GenerationFlags`"]
pub type Marks = crate::GenerationFlags;
/// The old name of [`GenerationBuilder`](crate::GenerationBuilder).
#[deprecated = "renamed to `GenerationBuilder`"]
pub type Draft = crate::GenerationBuilder;
/// The old name of [`GenerationId`](crate::GenerationId).
#[deprecated = "renamed to `GenerationId`"]
pub type Place = crate::GenerationId;
/// The old name of [`DecodeError`](crate::DecodeError).
#[deprecated = "renamed to `DecodeError`"]
pub use crate::DecodeError as Unfinished;
/// The old name of [`BlockDecoder`](crate::BlockDecoder).
#[deprecated = "renamed to `BlockDecoder`"]
pub type Assembly<S> = crate::BlockDecoder<S>;
/// The old name of [`DecodeResult`](crate::DecodeResult).
#[deprecated = "renamed to `DecodeResult`"]
pub use crate::DecodeResult as Attempt;
