//! The names and calls of release 1, so that programs written against it keep compiling.

#![allow(deprecated)]

#[deprecated = "drive a node with `driver::Driver`"]
pub mod member;

/// The old name of [`tcp_probe`](crate::tcp_probe).
#[deprecated = "renamed to `tcp_probe`"]
pub mod beacon {
    pub use crate::tcp_probe::*;
}

/// The old name of [`resources`](crate::resources).
#[deprecated = "renamed to `resources`"]
pub mod footing {
    pub use crate::resources::Defaults;

    /// The old name of [`DaemonResources`](crate::resources::DaemonResources).
    pub type Footing = crate::resources::DaemonResources;
}

pub(crate) mod settings {
    /// The old name of [`CommonFlags`](crate::settings::CommonFlags).
    #[deprecated = "renamed to `CommonFlags`"]
    pub type Common = crate::settings::CommonFlags;
    /// The old name of [`AdminFlags`](crate::settings::AdminFlags).
    #[deprecated = "renamed to `AdminFlags`"]
    pub type Oversight = crate::settings::AdminFlags;
}

/// A limit on how often something may happen.
#[deprecated = "the daemons keep their own limits"]
pub mod rate_limit {
    use std::time::Instant;

    use tributary_wire::{Time, TokenBucket};

    /// Allows a burst, and after it a steady number a second.
    #[derive(Debug, Clone, Copy)]
    pub struct RateLimit {
        bucket: TokenBucket,
        limit: (f64, f64),
        first: Option<Instant>,
    }

    impl RateLimit {
        /// A limit that starts with its whole burst.
        pub fn new(per_second: u32, burst: u32) -> Self {
            let limit = (per_second.max(1).into(), burst.into());
            Self { bucket: TokenBucket::FULL, limit, first: None }
        }

        /// Whether one more is allowed now. If so, it is counted.
        pub fn allows(&mut self, now: Instant) -> bool {
            self.bucket.try_take(Time::ZERO + (now - *self.first.get_or_insert(now)), self.limit)
        }
    }
}

/// The blocks that are in memory.
#[deprecated = "a node has its own"]
pub mod shelf {
    use bytes::Bytes;
    use tributary_control::{
        BlockRef, Burst, DatagramSink, LinkId, RaptorQ, SymbolSink, TreePacket,
    };
    use tributary_transport::{LinkState, QuicLinks};
    use tributary_wire::Time;

    use super::member::Member;

    /// Recently used blocks.
    pub type Shelf = tributary_control::BlockCache;

    /// Sends bursts from a shelf to a member's neighbours.
    pub struct SymbolOutlet<'a> {
        /// Where the blocks are.
        pub shelf: &'a mut Shelf,
        /// Where the datagrams go.
        pub member: &'a mut Member,
    }

    impl SymbolOutlet<'_> {
        fn sink(&mut self) -> SymbolSink<'_, RaptorQ, QuicLinks> {
            SymbolSink::new(self.shelf, &mut self.member.driver.links, &mut self.member.unsent)
        }
    }

    impl DatagramSink for SymbolOutlet<'_> {
        fn send(&mut self, now: Time, burst: &Burst) -> u32 {
            self.sink().send(now, burst)
        }

        fn forward(&mut self, now: Time, link: LinkId, packet: &TreePacket) -> bool {
            self.sink().forward(now, link, packet)
        }

        fn content(&mut self, block: BlockRef) -> Option<Bytes> {
            self.sink().content(block)
        }

        fn traffic(&self, link: LinkId) -> (u64, u64) {
            let traffic = self.member.driver.links.traffic(link);
            (traffic.sent, traffic.received)
        }
    }
}
