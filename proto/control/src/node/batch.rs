//! Granted symbols that have come one after another, which a peer takes in one step.

use bytes::Bytes;
use tributary_wire::{SymbolHeader, Time};

use crate::LinkId;

#[derive(Debug, Default)]
pub(super) struct Batch {
    first: Option<(LinkId, SymbolHeader)>,
    datagrams: Vec<Bytes>,
    /// When the last of them came.
    pub(super) arrived: Time,
}

impl Batch {
    /// Whether a symbol is the next of the same burst.
    pub(super) fn continues_with(&self, link: LinkId, header: SymbolHeader) -> bool {
        self.first.is_none_or(|(sender, first)| {
            (link, header) == (sender, SymbolHeader { id: first.id + self.count(), ..first })
        })
    }

    pub(super) fn push(&mut self, link: LinkId, header: SymbolHeader, datagram: Bytes) {
        self.first.get_or_insert((link, header));
        self.datagrams.push(datagram);
    }

    /// Who sent it, and its first symbol's header.
    pub(super) fn first(&self) -> Option<(LinkId, SymbolHeader)> {
        self.first
    }

    pub(super) fn count(&self) -> u32 {
        self.datagrams.len() as u32
    }

    /// With their ids.
    pub(super) fn symbols(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let parts = self.datagrams.iter().filter_map(|datagram| SymbolHeader::split(datagram));
        parts.map(|(header, symbol)| (header.id, symbol))
    }

    pub(super) fn clear(&mut self) {
        self.first = None;
        self.datagrams.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_or_another_sender_grant_or_stamp_ends_a_batch() {
        let (mut batch, first) = (Batch::default(), SymbolHeader { grant: 3, id: 7, stamp: 90 });
        assert!(batch.continues_with(LinkId(1), first));
        batch.push(LinkId(1), first, Bytes::new());
        let next = SymbolHeader { id: 8, ..first };
        assert!(batch.continues_with(LinkId(1), next) && !batch.continues_with(LinkId(2), next));
        let others = [
            first,
            SymbolHeader { id: 9, ..next },
            SymbolHeader { grant: 4, ..next },
            SymbolHeader { stamp: 91, ..next },
        ];
        assert!(others.iter().all(|&other| !batch.continues_with(LinkId(1), other)));
    }
}
