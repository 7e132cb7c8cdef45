//! Turns the scheduler's bursts and tree packets into datagrams.

use std::marker::PhantomData;

use bytes::{Bytes, BytesMut};
use tributary_transport::{LinkCommand, LinkState};
use tributary_wire::{SYMBOL_BYTES, SYMBOL_DATAGRAM_BYTES, SymbolHeader, Time, TreeHeader};

use super::{BlockCache, Codec, Output, Outputs};
use crate::{BlockRef, Burst, DatagramSink, LinkId, TreePacket};

/// Tree packets are written into buffers of this size.
const PACKET_BUFFER_BYTES: usize = 16 * 1024;
/// The least that a packet takes of a link's room, since QUIC charges for its bookkeeping too.
const LEAST_PACKET_BYTES: usize = 256;

/// Makes symbols from the blocks in memory, as far as their links have room.
pub struct SymbolSink<'a, C, L> {
    cache: &'a mut BlockCache,
    links: &'a mut L,
    out: &'a mut Outputs,
    codec: PhantomData<C>,
}

impl<'a, C, L> SymbolSink<'a, C, L> {
    /// A sink that adds its datagrams to `out`.
    pub fn new(cache: &'a mut BlockCache, links: &'a mut L, out: &'a mut Outputs) -> Self {
        Self { cache, links, out, codec: PhantomData }
    }

    fn emit(&mut self, link: LinkId, data: BytesMut, size: usize) {
        self.out.push_back(Output::Link(LinkCommand::Datagrams {
            link,
            data: data.freeze(),
            size,
        }));
    }
}

impl<C: Codec, L: LinkState> DatagramSink for SymbolSink<'_, C, L> {
    fn traffic(&self, link: LinkId) -> (u64, u64) {
        let traffic = self.links.traffic(link);
        (traffic.sent, traffic.received)
    }

    fn content(&mut self, block: BlockRef) -> Option<Bytes> {
        self.cache.with(block, |block| block.bytes().clone())
    }

    fn forward(&mut self, now: Time, link: LinkId, packet: &TreePacket) -> bool {
        if self.links.room(link) == 0 {
            return false;
        }
        let (size, buffer) =
            (TreeHeader::BYTES + packet.symbol.len(), &mut self.cache.packet_buffer);
        self.links.reserve(link, size.max(LEAST_PACKET_BYTES));
        if buffer.capacity() < size {
            buffer.reserve(PACKET_BUFFER_BYTES);
        }
        packet.header.write(now.stamp(), buffer);
        buffer.extend_from_slice(&packet.symbol);
        let data = buffer.split();
        self.emit(link, data, size);
        true
    }

    fn send(&mut self, now: Time, burst: &Burst) -> u32 {
        let count = burst.ids.len().min(self.links.room(burst.link) / SYMBOL_DATAGRAM_BYTES);
        if count == 0 {
            return 0;
        }
        self.cache.drop_encoders(now);
        let size = SYMBOL_DATAGRAM_BYTES - SYMBOL_BYTES + C::SYMBOL_BYTES;
        let (mut data, mut is_last) = (BytesMut::with_capacity(count * size), false);
        let written = self.cache.with(burst.block, |block| {
            is_last =
                burst.ids.start as usize + count == block.bytes().len().div_ceil(SYMBOL_BYTES);
            burst.ids.clone().take(count).all(|id| {
                SymbolHeader { grant: burst.grant, id, stamp: now.stamp() }.write(&mut data);
                C::write_symbol(block, id, &mut data)
            })
        });
        if is_last {
            self.cache.pass(burst.block);
        }
        burst.then.into_iter().for_each(|next| self.cache.prefetch(next));
        match written {
            Some(true) => {
                self.links.reserve(burst.link, count * SYMBOL_DATAGRAM_BYTES);
                self.emit(burst.link, data, size);
                return count as u32;
            }
            Some(false) => self.cache.lacking.push(burst.block),
            None => {}
        }
        0
    }
}
