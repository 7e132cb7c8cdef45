//! The endpoint behind the trait for links.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use tributary_wire::SYMBOL_DATAGRAM_BYTES;

use super::{Endpoint, Event};
use crate::{Address, LinkCommand, LinkEvent, LinkId, LinkState, Links, Traffic};

/// Links over QUIC.
pub struct QuicLinks {
    /// For waiting on, and for closing.
    pub endpoint: Endpoint,
    /// What each link still takes before the next flush.
    rooms: BTreeMap<LinkId, usize>,
    unroutable: Vec<LinkId>,
}

impl QuicLinks {
    /// Takes over an endpoint that has no connections yet.
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, rooms: BTreeMap::new(), unroutable: Vec::new() }
    }

    /// Whether [`poll_event`](Links::poll_event) has news that waiting on the endpoint would miss.
    pub fn has_events(&self) -> bool {
        !self.unroutable.is_empty()
    }
}

impl LinkState for QuicLinks {
    fn room(&mut self, link: LinkId) -> usize {
        let bytes =
            || self.endpoint.datagram_room(link, SYMBOL_DATAGRAM_BYTES) * SYMBOL_DATAGRAM_BYTES;
        *self.rooms.entry(link).or_insert_with(bytes)
    }

    fn reserve(&mut self, link: LinkId, bytes: usize) {
        self.rooms.entry(link).and_modify(|room| *room = room.saturating_sub(bytes));
    }

    fn traffic(&self, link: LinkId) -> Traffic {
        self.endpoint.traffic(link)
    }

    fn sent(&self) -> u64 {
        self.endpoint.sent()
    }

    fn has_backlog(&self, link: LinkId) -> bool {
        self.endpoint.has_backlog(link)
    }

    fn remote_address(&self, link: LinkId) -> Option<SocketAddr> {
        self.endpoint.remote_address(link)
    }
}

impl Links for QuicLinks {
    fn poll_event(&mut self) -> Option<LinkEvent> {
        if let Some(link) = self.unroutable.pop() {
            return Some(LinkEvent::Unroutable { link });
        }
        let Some(event) = self.endpoint.poll_event() else {
            let (punch, from) = self.endpoint.poll_punch()?;
            return Some(LinkEvent::Punched { from, punch });
        };
        let link = event.connection();
        Some(match event {
            Event::Connected { peer, .. } => {
                LinkEvent::Connected { link, peer, round_trip: self.endpoint.round_trip(link) }
            }
            Event::Frame { frame, .. } => LinkEvent::Frame { link, frame },
            Event::Datagram { data, .. } => LinkEvent::Datagrams { link, size: data.len(), data },
            Event::Closed { reason, .. } => LinkEvent::Closed { link, reason },
        })
    }

    fn execute(&mut self, command: LinkCommand) {
        match command {
            LinkCommand::Dial { link, address, peer } => match address {
                Address::Udp(remote) if self.endpoint.dial_as(link, remote, peer).is_some() => {}
                _ => self.unroutable.push(link),
            },
            LinkCommand::Punch { to, punch } => self.endpoint.punch(to, punch),
            LinkCommand::Send { link, frames, behind_datagrams } => {
                self.endpoint.send_frames(link, &frames, behind_datagrams)
            }
            LinkCommand::Datagrams { link, mut data, size } => {
                let count = data.len() / size.max(1);
                self.endpoint.send_datagrams(link, (0..count).map(|_| data.split_to(size)))
            }
            LinkCommand::Close { link, code, words } => self.endpoint.close(link, code, words),
            LinkCommand::Migrate => self.endpoint.handle_moved(),
        }
    }

    fn flush(&mut self) {
        self.rooms.clear();
        self.endpoint.flush();
    }
}
