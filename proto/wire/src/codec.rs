//! Turns values into bytes and back. Only this module knows bincode.
//!
//! Fields are positional, so a message grows only by new types, which old readers skip, or by
//! new trailing fields, which they ignore.

use bincode::config::{Config, standard};
use bytes::{Buf, Bytes, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The longest message body. A full page of the catalogue with the longest paths fits.
pub const MAX_FRAME_BYTES: usize = 1 << 20;
/// A 24-bit length and an 8-bit type number.
const FRAME_HEADER_BYTES: usize = 4;
/// Decoded values are larger than their variable-length encodings.
const MESSAGE_MEMORY: usize = 8 * MAX_FRAME_BYTES;
/// Enough for the manifest of the largest title.
const STORED_MEMORY: usize = 1 << 30;

/// Why bytes could not be read as a message or a stored value.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum DecodeError {
    /// A frame announced more than [`MAX_FRAME_BYTES`].
    #[error("a message of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    TooLong(usize),
    /// The bytes do not have the expected shape.
    #[error("the data is damaged")]
    Damaged,
    /// A stored value is of a format version that this build does not know.
    #[error("it has format version {0}, which needs a newer Tributary")]
    Version(u8),
}

fn config<const MEMORY: usize>() -> impl Config {
    standard().with_limit::<MEMORY>()
}

pub(crate) fn encode(value: &impl Serialize, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, standard())
        .expect("plain data always fits in a vector");
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode_with(bytes, config::<MESSAGE_MEMORY>())
}

fn decode_with<T: DeserializeOwned>(bytes: &[u8], config: impl Config) -> Result<T, DecodeError> {
    let decoded = bincode::serde::decode_from_slice(bytes, config);
    decoded.map(|(value, _)| value).map_err(|_| DecodeError::Damaged)
}

/// Encodes a value for storage: a version byte, the value, and a four-byte checksum.
pub fn to_stored(version: u8, value: &impl Serialize) -> Vec<u8> {
    let mut out = vec![version];
    encode(value, &mut out);
    let sum = blake3::hash(&out);
    out.extend_from_slice(&sum.as_bytes()[..4]);
    out
}

/// Reads what [`to_stored`] wrote with the same version.
pub fn from_stored<T: DeserializeOwned>(version: u8, bytes: &[u8]) -> Result<T, DecodeError> {
    let (content, sum) = bytes.split_last_chunk::<4>().ok_or(DecodeError::Damaged)?;
    if !blake3::hash(content).as_bytes().starts_with(sum) {
        return Err(DecodeError::Damaged);
    }
    match content.split_first() {
        Some((&found, body)) if found == version => decode_with(body, config::<STORED_MEMORY>()),
        Some((&found, _)) => Err(DecodeError::Version(found)),
        None => Err(DecodeError::Damaged),
    }
}

/// One message cut from a stream, not yet decoded.
#[derive(Debug, Clone)]
pub struct Frame {
    pub(crate) number: u8,
    pub(crate) body: Bytes,
}

impl Frame {
    /// Cuts the next frame off the front of `stream`, if all of it has arrived.
    pub fn take(stream: &mut BytesMut) -> Result<Option<Self>, DecodeError> {
        let Some(&[a, b, c, number]) = stream.first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes([a, b, c, 0]) as usize;
        if length > MAX_FRAME_BYTES {
            return Err(DecodeError::TooLong(length));
        }
        if stream.len() < FRAME_HEADER_BYTES + length {
            return Ok(None);
        }
        stream.advance(FRAME_HEADER_BYTES);
        Ok(Some(Self { number, body: stream.split_to(length).freeze() }))
    }

    pub(crate) fn write(number: u8, body: &impl Serialize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0, 0, 0, number]);
        encode(body, out);
        let length = (out.len() - start - FRAME_HEADER_BYTES).to_le_bytes();
        out[start..start + 3].copy_from_slice(&length[..3]);
    }
}

/// A family of control messages that share one stream.
pub trait Message: Sized {
    /// Appends the message as one frame.
    fn write(&self, out: &mut Vec<u8>);
    /// Decodes a frame. A type from a later release gives `None`.
    fn read(frame: &Frame) -> Result<Option<Self>, DecodeError>;
}

/// Declares a message family from its type numbers and bodies. A variant keeps the name that it
/// was released under.
macro_rules! messages {
    ($(#[$doc:meta])* $family:ident { $($number:literal => $variant:ident($body:ident),)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub enum $family {
            $(#[doc = concat!("Type ", $number, ".")] $variant($body),)*
        }

        $(impl From<$body> for $family {
            fn from(body: $body) -> Self {
                Self::$variant(body)
            }
        })*

        impl $crate::Message for $family {
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant(body) => $crate::Frame::write($number, body, out),)*
                }
            }

            fn read(frame: &$crate::Frame) -> Result<Option<Self>, $crate::DecodeError> {
                Ok(Some(match frame.number {
                    $($number => Self::$variant($crate::codec::decode(&frame.body)?),)*
                    _ => return Ok(None),
                }))
            }
        }
    };
}
pub(crate) use messages;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_value_names_its_version_and_notices_damage() {
        let mut stored = to_stored(2, &"film");
        assert_eq!(from_stored::<String>(2, &stored).unwrap(), "film");
        assert_eq!(from_stored::<String>(1, &stored), Err(DecodeError::Version(2)));
        stored[3] ^= 1;
        assert_eq!(from_stored::<String>(2, &stored), Err(DecodeError::Damaged));
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_header_alone() {
        let mut stream = BytesMut::from(&[0xff, 0xff, 0xff, 1][..]);
        assert_eq!(Frame::take(&mut stream).unwrap_err(), DecodeError::TooLong(0xff_ffff));
    }
}
