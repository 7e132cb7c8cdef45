//! Identities, roles, signatures and passes.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{Hash, PeerId};

/// The size of a signature.
pub const SIGNATURE_BYTES: usize = 64;

/// A daemon's Ed25519 key pair.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The identity that this secret seed stands for.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The secret seed.
    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// The public half.
    pub fn id(&self) -> PeerId {
        PeerId(self.0.verifying_key().to_bytes())
    }

    /// Signs a value.
    pub fn sign<T: Signable>(&self, value: T) -> Signed<T> {
        let signature = self.0.sign(&Hash::of_value(T::PURPOSE, &value).0);
        Signed { value, signature }
    }

    /// Signs the hash of something that travels apart from its signature. `purpose` keeps one
    /// kind from passing for another.
    pub fn sign_digest(&self, purpose: &str, digest: Hash) -> [u8; SIGNATURE_BYTES] {
        self.0.sign(&Hash::of_value(purpose, &digest).0).to_bytes()
    }
}

impl PeerId {
    /// Whether the holder of this key made `signature` with [`Identity::sign_digest`].
    pub fn has_signed(
        self,
        purpose: &str,
        digest: Hash,
        signature: &[u8; SIGNATURE_BYTES],
    ) -> bool {
        let (digest, signature) =
            (Hash::of_value(purpose, &digest), Signature::from_bytes(signature));
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(&digest.0, &signature).is_ok())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({:?})", self.id())
    }
}

/// A value that can be signed.
pub trait Signable: Serialize {
    /// Signed along with the value, so that a signature on one type never fits another.
    const PURPOSE: &'static str;
}

/// A value and somebody's signature on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    value: T,
    signature: Signature,
}

impl<T: Signable> Signed<T> {
    /// The value, if `signer` signed it.
    pub fn verify(&self, signer: PeerId) -> Option<&T> {
        let digest = Hash::of_value(T::PURPOSE, &self.value);
        let key = VerifyingKey::from_bytes(&signer.0).ok()?;
        key.verify_strict(&digest.0, &self.signature).ok().map(|()| &self.value)
    }

    /// The value, for a holder that signed it or has checked it already.
    pub fn trusted(&self) -> &T {
        &self.value
    }
}

/// What a ticket entitles its holder to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Watch and help.
    Viewer,
    /// Also add titles to the catalogue.
    Publisher,
    /// Describe ISPs and price the traffic between them.
    Portal,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 3] = [Self::Viewer, Self::Publisher, Self::Portal];

    /// Whether a daemon of this kind may join with the role.
    pub fn admits(self, kind: NodeKind) -> bool {
        match kind {
            NodeKind::Viewer | NodeKind::Helper => self != Self::Portal,
            NodeKind::Origin => self == Self::Publisher,
            NodeKind::Portal => self == Self::Portal,
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Viewer => "viewer",
            Self::Publisher => "publisher",
            Self::Portal => "portal",
        })
    }
}

/// The part that a daemon plays in the swarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeKind {
    /// Watches, and serves the whole blocks that it has.
    Viewer,
    /// Keeps and serves a share of each block, without watching.
    Helper,
    /// A media server.
    Origin,
    /// An ISP portal.
    Portal,
}

/// The tracker's short-lived word that a peer belongs to the swarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerCertificate {
    /// Its holder.
    pub peer: PeerId,
    /// The role that the holder's ticket proved.
    pub role: Role,
    /// The part that the holder plays.
    pub kind: NodeKind,
    /// Unix seconds on the tracker's clock.
    pub expires: u64,
}

impl Signable for PeerCertificate {
    const PURPOSE: &'static str = "pass";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_binds_the_signer_and_the_value() {
        let (tracker, stranger) = (Identity::from_seed([1; 32]), Identity::from_seed([2; 32]));
        let pass = PeerCertificate {
            peer: stranger.id(),
            role: Role::Viewer,
            kind: NodeKind::Viewer,
            expires: 9,
        };
        let mut signed = tracker.sign(pass);
        assert_eq!(signed.verify(tracker.id()), Some(&pass));
        assert_eq!(signed.verify(stranger.id()), None);
        signed.value.kind = NodeKind::Origin;
        assert_eq!(signed.verify(tracker.id()), None);
    }
}
