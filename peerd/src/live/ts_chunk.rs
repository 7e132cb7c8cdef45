//! The pieces in which a broadcast passes between its edges and the swarm.

use bytes::Bytes;
use tributary_media::ts::packet::{PACKET_BYTES, packets};

/// Whole transport-stream packets, in order.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TsChunk {
    pub(crate) packets: Bytes,
    /// Set if a player can start at the first of them (a key frame): the programme tables (PAT,
    /// PMT) to send first.
    pub(crate) tables: Option<Bytes>,
    /// Whether packets were lost, or the rendition changed, just before it.
    pub(crate) follows_gap: bool,
}

impl TsChunk {
    /// What a player that starts here needs first: the tables, less those that the packets start
    /// with anyway.
    pub(super) fn preface(&self) -> Bytes {
        let Some(tables) = &self.tables else { return Bytes::new() };
        let leading = packets(&self.packets).take_while(|packet| {
            packet.is_service_table() || packets(tables).any(|table| table.pid() == packet.pid())
        });
        if packets(tables).all(|table| leading.clone().any(|packet| packet == table)) {
            return Bytes::new();
        }
        let mut starts = (0..tables.len()).step_by(PACKET_BYTES);
        let repeated = starts.find(|&at| self.packets.starts_with(&tables[at..]));
        tables.slice(..repeated.unwrap_or(tables.len()))
    }

    /// The preface and the packets.
    pub(super) fn opening(&self) -> Bytes {
        [self.preface(), self.packets.clone()].concat().into()
    }
}
