//! The names of peers, titles and content.

use std::fmt;
use std::str::FromStr;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::DecodeError;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $bytes:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; $bytes]);

        impl $name {
            /// The first eight hex digits, which are enough for a log or a page.
            pub fn short(&self) -> String {
                HEXLOWER.encode(&self.0[..4])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&HEXLOWER.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.short())
            }
        }

        impl FromStr for $name {
            type Err = DecodeError;

            fn from_str(hex: &str) -> Result<Self, DecodeError> {
                let bytes = HEXLOWER.decode(hex.as_bytes()).ok();
                bytes.and_then(|b| b.try_into().ok()).map(Self).ok_or(DecodeError::Damaged)
            }
        }
    };
}

id!(
    /// A daemon's Ed25519 public key.
    PeerId,
    32
);
id!(
    /// The hash of a title's [`TitleInfo`](crate::Head), and through it of every byte of the title.
    TitleId,
    16
);
id!(
    /// A BLAKE3 hash.
    Hash,
    32
);

impl Hash {
    /// Hashes content.
    pub fn of(content: &[u8]) -> Self {
        Self(blake3::hash(content).into())
    }

    /// Hashes a structure. `purpose` keeps one kind from passing for another.
    pub(crate) fn of_value(purpose: &str, value: &impl Serialize) -> Self {
        let mut bytes = Vec::new();
        crate::codec::encode(&(purpose, value), &mut bytes);
        Self::of(&bytes)
    }
}
