//! Turns the scheduler's bursts and parcels into datagrams.

use std::collections::HashMap;

use bytes::{Bytes, BytesMut};
use tributary_control::{BlockRef, Burst, DatagramSink, LinkId, TreePacket};
use tributary_wire::{SYMBOL_BYTES, SYMBOL_DATAGRAM_BYTES, SymbolHeader, Time, TreeHeader};

use super::Shelf;
use crate::member::Member;

/// Parcels are written into buffers of this size.
const PARCEL_BUFFER_BYTES: usize = 16 * 1024;
/// The least that a parcel takes of a link's room, since QUIC charges for its bookkeeping too.
const LEAST_PARCEL_BYTES: usize = 256;

/// What an outlet leaves with the shelf from one poll to the next.
#[derive(Debug, Default)]
pub(super) struct Sending {
    /// The poll under way, and the datagram bytes that each link still takes in it. A connection
    /// tells its room only while nothing is queued.
    rooms: (Time, HashMap<LinkId, usize>),
    /// Parcels are cut from this, so that many share an allocation.
    parcels: BytesMut,
}

/// Sends bursts from a shelf to a member's neighbours.
pub struct SymbolOutlet<'a> {
    /// Where the blocks are.
    pub shelf: &'a mut Shelf,
    /// Where the datagrams go.
    pub member: &'a mut Member,
}

impl SymbolOutlet<'_> {
    fn room(&mut self, now: Time, link: LinkId) -> &mut usize {
        let (poll, rooms) = &mut self.shelf.sending.rooms;
        if std::mem::replace(poll, now) != now {
            rooms.clear();
        }
        let room = rooms.entry(link).or_default();
        if *room < SYMBOL_DATAGRAM_BYTES {
            *room = self.member.datagram_room(link) * SYMBOL_DATAGRAM_BYTES;
        }
        room
    }
}

impl DatagramSink for SymbolOutlet<'_> {
    fn traffic(&self, link: LinkId) -> (u64, u64) {
        let traffic = self.member.traffic(link);
        (traffic.sent, traffic.received)
    }

    fn content(&mut self, block: BlockRef) -> Option<Bytes> {
        self.shelf.with(block, |block| block.bytes().clone())
    }

    fn forward(&mut self, now: Time, link: LinkId, parcel: &TreePacket) -> bool {
        let (bytes, room) = (TreeHeader::BYTES + parcel.symbol.len(), self.room(now, link));
        if *room == 0 {
            return false;
        }
        *room = room.saturating_sub(bytes.max(LEAST_PARCEL_BYTES));
        let buffer = &mut self.shelf.sending.parcels;
        if buffer.capacity() < bytes {
            buffer.reserve(PARCEL_BUFFER_BYTES);
        }
        parcel.header.write(now.stamp(), buffer);
        buffer.extend_from_slice(&parcel.symbol);
        self.member.send_datagrams(link, std::iter::once(buffer.split().freeze()));
        true
    }

    fn send(&mut self, now: Time, burst: &Burst) -> u32 {
        let count = burst.ids.len().min(*self.room(now, burst.link) / SYMBOL_DATAGRAM_BYTES);
        if count == 0 {
            return 0;
        }
        self.shelf.drop_encoders(now);
        let mut datagrams = BytesMut::with_capacity(count * SYMBOL_DATAGRAM_BYTES);
        let mut is_last = false;
        let written = self.shelf.with(burst.block, |block| {
            is_last =
                burst.ids.start as usize + count == block.bytes().len().div_ceil(SYMBOL_BYTES);
            burst.ids.clone().take(count).all(|id| {
                SymbolHeader { grant: burst.grant, id, stamp: now.stamp() }.write(&mut datagrams);
                block.write_symbol(id, &mut datagrams)
            })
        });
        if is_last {
            self.shelf.pass(burst.block);
        }
        if let Some(next) = burst.then {
            self.shelf.prefetch(next);
        }
        match written {
            Some(true) => {
                let mut datagrams = datagrams.freeze();
                self.member.send_datagrams(
                    burst.link,
                    (0..count).map(|_| datagrams.split_to(SYMBOL_DATAGRAM_BYTES)),
                );
                *self.room(now, burst.link) -= count * SYMBOL_DATAGRAM_BYTES;
                return count as u32;
            }
            Some(false) => self.shelf.lacking.push(burst.block),
            None => {}
        }
        0
    }
}
