//! The two MPEG-TS edges of a live broadcast: the encoder's input, and the players' gateway.

mod gateway;
mod ingest;
#[cfg(test)]
mod samples;
#[cfg(test)]
mod tests;
mod ts_chunk;

pub(crate) use self::gateway::{Refusal, StreamSource, routes};
pub(crate) use self::ingest::{Ingest, Input, Rendition};
pub(crate) use self::ts_chunk::TsChunk;
