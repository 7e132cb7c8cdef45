//! The part of a peer's status that the testbed reads, from a machine or from `/api/status`.

use serde::{Deserialize, Deserializer, de};
use tributary_control::status::PeerStatus;
use tributary_wire::NodeKind;

/// The first four bytes of a daemon's key or of a title's id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShortId(u32);

impl ShortId {
    fn parse(hex: &str) -> Option<Self> {
        u32::from_str_radix(hex.get(..8)?, 16).ok().map(Self)
    }
}

impl<'de> Deserialize<'de> for ShortId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(from)?).ok_or_else(|| de::Error::custom("not an id"))
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
pub(crate) struct Observed {
    pub(crate) id: ShortId,
    pub(crate) received: Received,
    pub(crate) sent: u64,
    pub(crate) prices: Prices,
    pub(crate) waiting_for: Option<String>,
    pub(crate) neighbours: Vec<Neighbour>,
    pub(crate) titles: Vec<Title>,
}

/// Payload bytes by the kind of their sender.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(crate) struct Received {
    pub(crate) from_origin: u64,
    pub(crate) from_viewers: u64,
    pub(crate) from_helpers: u64,
}

impl Received {
    /// From the origin, from viewers and from helpers.
    pub(crate) fn by_sender(self) -> [u64; 3] {
        [self.from_origin, self.from_viewers, self.from_helpers]
    }

    pub(crate) fn total(self) -> u64 {
        self.by_sender().iter().sum()
    }
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(crate) struct Prices {
    pub(crate) uplink: f64,
    pub(crate) storage: f64,
    pub(crate) origin: f64,
    pub(crate) isp: f64,
    pub(crate) slack: f64,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct Neighbour {
    pub(crate) id: ShortId,
    pub(crate) kind: NodeKind,
    pub(crate) received: u64,
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct Title {
    pub(crate) id: ShortId,
    pub(crate) stored: u64,
    pub(crate) fraction: Option<f64>,
    pub(crate) share_price: f64,
    pub(crate) need_price: f64,
    pub(crate) buffer_seconds: Option<f64>,
}

impl From<PeerStatus> for Observed {
    fn from(status: PeerStatus) -> Self {
        let short = |hex: &str| ShortId::parse(hex).unwrap_or_default();
        let neighbours = status.neighbours.iter().map(|neighbour| Neighbour {
            id: short(&neighbour.id),
            kind: neighbour.kind,
            received: neighbour.received,
        });
        let titles = status.titles.iter().map(|title| Title {
            id: short(&title.id),
            stored: title.stored,
            fraction: title.fraction,
            share_price: title.share_price.0,
            need_price: title.need_price.0,
            buffer_seconds: title.buffer_seconds,
        });
        Self {
            id: short(&status.id),
            received: Received {
                from_origin: status.received.from_origin,
                from_viewers: status.received.from_viewers,
                from_helpers: status.received.from_helpers,
            },
            sent: status.sent,
            prices: Prices {
                uplink: status.prices.uplink.0,
                storage: status.prices.storage.0,
                origin: status.prices.origin.0,
                isp: status.prices.isp.0,
                slack: status.prices.slack.0,
            },
            waiting_for: status.waiting_for.map(|goal| goal.to_string()),
            neighbours: neighbours.collect(),
            titles: titles.collect(),
        }
    }
}
