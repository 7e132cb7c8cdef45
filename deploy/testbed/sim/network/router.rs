//! A host's public address, and the router that may stand in front of it (RFC 4787).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use crate::scenario::RouterKind;

/// Hosts are numbered from here, in the range that is set aside for benchmarks.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const PORT: u16 = 7000;
/// The range has this many addresses for each of its four parts. A host that moves takes the same
/// place in the next part.
const PART: u32 = 1 << 15;

/// Where a host with no router is dialled.
pub(in crate::sim) fn address_of(host: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + host), PORT).into()
}

pub(super) fn host_at(address: SocketAddr) -> Option<u32> {
    let SocketAddr::V4(address) = address else { return None };
    Some(address.ip().to_bits().checked_sub(FIRST_ADDRESS.to_bits())? % PART)
}

pub(super) struct Router {
    /// Which address of the range is the host's now.
    number: u32,
    pub(super) kind: RouterKind,
    /// The public port towards each address that the host has sent to.
    mappings: BTreeMap<SocketAddr, u16>,
}

impl Router {
    pub(super) fn new(host: u32, kind: RouterKind) -> Self {
        Self { number: host, kind, mappings: BTreeMap::new() }
    }

    /// Lets a packet out, and returns the address that it then comes from.
    pub(super) fn send_to(&mut self, remote: SocketAddr) -> SocketAddr {
        let port = match self.kind {
            RouterKind::None => return address_of(self.number),
            RouterKind::Cone => PORT,
            RouterKind::Symmetric => (PORT + 1).wrapping_add(self.mappings.len() as u16),
        };
        (address_of(self.number).ip(), *self.mappings.entry(remote).or_insert(port)).into()
    }

    pub(super) fn admits(&self, from: SocketAddr, to: SocketAddr) -> bool {
        to.ip() == address_of(self.number).ip()
            && (self.kind == RouterKind::None || self.mappings.get(&from) == Some(&to.port()))
    }

    pub(super) fn renumber(&mut self) {
        self.number = (self.number + PART) % (4 * PART);
        self.forget();
    }

    pub(super) fn forget(&mut self) {
        self.mappings.clear();
    }
}
