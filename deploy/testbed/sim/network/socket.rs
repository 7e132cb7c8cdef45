//! One host's view of the network, as the transport that a node expects.

use std::net::SocketAddr;

use tributary_control::SYMBOL_WIRE_BYTES;
use tributary_transport::{CloseReason, LinkCommand, LinkEvent, LinkId, LinkState, Links, Traffic};
use tributary_wire::{SYMBOL_DATAGRAM_BYTES, Time};

use super::{DATAGRAM_OVERHEAD, End, Network, Port};

/// What one call of the kernel's segmentation offload takes.
const BURST_SYMBOLS: usize = 56;

/// A host's links at one instant. A full queue holds symbols back, as congestion control would.
pub(in crate::sim) struct Socket<'n, 'a> {
    network: &'n mut Network<'a>,
    now: Time,
    host: u32,
    /// Bytes on the wire that are about to be sent, and the ISP that each lot goes to.
    reserved: Vec<(usize, usize)>,
    /// The ISPs towards which a queue was full.
    blocked: Vec<usize>,
}

impl<'a> Network<'a> {
    pub(in crate::sim) fn socket(&mut self, now: Time, host: u32) -> Socket<'_, 'a> {
        Socket { network: self, now, host, reserved: Vec::new(), blocked: Vec::new() }
    }
}

impl Socket<'_, '_> {
    /// When to drive the node again for the network's sake.
    pub(in crate::sim) fn deadline(&self) -> Option<Time> {
        let (port, trunks) = (self.port(), &self.network.trunks[self.port().isp]);
        let reopens =
            self.blocked.iter().map(|&isp| port.uplink.reopens().max(trunks[isp].reopens()));
        reopens.chain(port.events.front().map(|_| self.now)).min()
    }

    fn port(&self) -> &Port {
        &self.network.ports[self.host as usize]
    }

    fn number(&self, link: LinkId) -> Option<u32> {
        self.port().links.get(&link).copied()
    }

    fn end(&self, link: LinkId) -> Option<&End> {
        Some(&self.network.ends[self.number(link)? as usize])
    }

    fn remote_isp(&self, link: LinkId) -> Option<usize> {
        Some(self.network.ports[self.network.hosts(self.number(link)?)[1] as usize].isp)
    }
}

impl LinkState for Socket<'_, '_> {
    fn room(&mut self, link: LinkId) -> usize {
        let (Some(isp), port) = (self.remote_isp(link), self.port()) else { return 0 };
        let (mut uplink, mut trunk) =
            (port.uplink.room(self.now), self.network.trunks[port.isp][isp].room(self.now));
        for &(bytes, to) in &self.reserved {
            uplink = uplink.saturating_sub(bytes);
            trunk = trunk.saturating_sub(if to == isp { bytes } else { 0 });
        }
        let symbols = uplink.min(trunk).div_ceil(SYMBOL_WIRE_BYTES).min(BURST_SYMBOLS);
        self.blocked.extend((symbols == 0).then_some(isp));
        symbols * SYMBOL_DATAGRAM_BYTES
    }

    fn reserve(&mut self, link: LinkId, bytes: usize) {
        let Some(isp) = self.remote_isp(link) else { return };
        let bytes = bytes + bytes.div_ceil(SYMBOL_DATAGRAM_BYTES) * DATAGRAM_OVERHEAD;
        match self.reserved.iter_mut().find(|lot| lot.1 == isp) {
            Some(lot) => lot.0 += bytes,
            None => self.reserved.push((bytes, isp)),
        }
    }

    fn traffic(&self, link: LinkId) -> Traffic {
        self.end(link).map(|end| end.traffic).unwrap_or_default()
    }

    fn sent(&self) -> u64 {
        self.port().sent - self.port().sent_before
    }

    fn has_backlog(&self, _: LinkId) -> bool {
        false
    }

    fn remote_address(&self, link: LinkId) -> Option<SocketAddr> {
        self.end(link).map(|end| end.remote)
    }
}

impl Links for Socket<'_, '_> {
    fn poll_event(&mut self) -> Option<LinkEvent> {
        self.network.ports[self.host as usize].events.pop_front()
    }

    fn execute(&mut self, command: LinkCommand) {
        let (now, host) = (self.now, self.host);
        match command {
            LinkCommand::Dial { link, address, .. } => self.network.dial(now, host, link, address),
            LinkCommand::Punch { to, punch } => self.network.punch(now, host, to, punch),
            LinkCommand::Send { link, frames, .. } if let Some(end) = self.number(link) => {
                self.network.write(end, &frames)
            }
            LinkCommand::Datagrams { link, data, size } if let Some(end) = self.number(link) => {
                self.network.send_datagrams(now, end, data, size)
            }
            LinkCommand::Close { link, code, words } if let Some(end) = self.number(link) => {
                self.network.close(now, end, CloseReason::Told(code, words.into()))
            }
            _ => {}
        }
    }

    fn flush(&mut self) {
        self.reserved.clear();
        self.network.flush(self.now);
    }
}
