//! Hands each reader its bytes a block at a time, or its pages, as it asks for them.

use std::{collections::HashMap, ops::Range};

use bytes::Bytes;
use tributary_control::{BlockRef, Peer, PeerConfig, Playhead, Read, ReaderId};
use tributary_daemon::shelf::Shelf;
use tributary_wire::{PAGE_BLOCKS, Time, TitleId, TitleInfo};

use crate::{
    cache::{Cache, Job},
    handle::{Asking, Unavailable},
};

/// Each reader keeps at least two blocks in the cache, and all together at most half of it.
const BYTES_PER_READER: u64 = 1 << 20;
const MAX_READERS: u64 = 128;

pub(super) struct Feeds {
    /// The most readers; `None` on a helper.
    limit: Option<usize>,
    feeds: HashMap<ReaderId, Feed>,
    /// Readers that have failed, until they are closed.
    failed: HashMap<ReaderId, Unavailable>,
}

struct Feed {
    title: TitleId,
    head: TitleInfo,
    bytes: Range<u64>,
    asking: Option<Asking>,
    /// The name under which its player reports.
    player: Option<String>,
}

impl Feeds {
    pub(super) fn new(config: &PeerConfig) -> Self {
        let limit = (config.storage / BYTES_PER_READER).min(MAX_READERS) as usize;
        Self {
            limit: (!config.helper).then_some(limit),
            feeds: HashMap::new(),
            failed: HashMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.feeds.len()
    }

    /// Returns whether the reader is taken on.
    pub(super) fn open(&mut self, reader: ReaderId, read: &Read) -> bool {
        match self.limit {
            None => drop(self.failed.insert(reader, Unavailable::Helper)),
            Some(limit) if self.feeds.len() >= limit => {
                drop(self.failed.insert(reader, Unavailable::Busy(limit)))
            }
            Some(_) => {
                self.feeds.insert(
                    reader,
                    Feed {
                        title: read.head.id(),
                        head: read.head,
                        bytes: read.bytes.clone(),
                        asking: None,
                        player: None,
                    },
                );
            }
        }
        self.feeds.contains_key(&reader)
    }

    pub(super) fn assign(&mut self, reader: ReaderId, player: String) {
        self.feeds.entry(reader).and_modify(|feed| feed.player = Some(player));
    }

    /// Sets the clocks of a player's readers, and returns how many there are.
    pub(super) fn follow(&self, now: Time, player: &str, at: Playhead, peer: &mut Peer) -> usize {
        let own = || self.feeds.iter().filter(|(_, feed)| feed.player.as_deref() == Some(player));
        own().for_each(|(&reader, _)| peer.handle_playhead(now, reader, at));
        own().count()
    }

    pub(super) fn ask(&mut self, reader: ReaderId, asking: Asking) {
        let failure = || self.failed.get(&reader).cloned().unwrap_or(Unavailable::Stopping);
        match (self.feeds.get_mut(&reader), asking) {
            (Some(feed), asking) => feed.asking = Some(asking),
            (None, Asking::Bytes(reply)) => drop(reply.send(Err(failure()))),
            (None, Asking::Passage(reply)) => drop(reply.send(Err(failure()))),
            (None, Asking::Page(reply)) => drop(reply.send(Err(failure()))),
        }
    }

    pub(super) fn close(&mut self, now: Time, reader: ReaderId, peer: &mut Peer) {
        self.failed.remove(&reader);
        if self.feeds.remove(&reader).is_some() {
            peer.close_reader(now, reader);
        }
    }

    pub(super) fn starve(&mut self, reader: ReaderId) {
        if let Some(feed) = self.feeds.remove(&reader) {
            self.failed.insert(reader, Unavailable::NoSource);
            feed.asking.into_iter().for_each(|reply| self.ask(reader, reply));
        }
    }

    /// Answers the readers whose next block or page is verified and in memory.
    pub(super) fn deliver(
        &mut self,
        now: Time,
        shelf: &mut Shelf,
        cache: &mut Cache,
        peer: &mut Peer,
    ) {
        for (&reader, feed) in &mut self.feeds {
            let block = BlockRef { title: feed.title, index: feed.head.block_at(feed.bytes.start) };
            let end = match feed.asking.take() {
                Some(Asking::Bytes(reply)) if let Some(chunk) = feed.chunk(block, shelf, peer) => {
                    let end = feed.bytes.start + chunk.len() as u64;
                    reply.send(Ok(chunk)).ok();
                    end
                }
                Some(Asking::Passage(reply)) if peer.holds_whole(block) => {
                    let end = feed.bytes.end.min(feed.head.span(block.index).end);
                    reply.send(Ok(end - feed.bytes.start)).ok();
                    end
                }
                Some(Asking::Page(reply)) if let Some(page) = peer.page_of(block) => {
                    // Neighbours may ask for the pages of the blocks that a survey finds.
                    cache.start(Job::SavePage(page.clone()));
                    reply.send(Ok(page.clone())).ok();
                    feed.bytes.end.min(feed.head.span(block.index + PAGE_BLOCKS).start)
                }
                asking => {
                    feed.asking = asking;
                    continue;
                }
            };
            feed.bytes.start = end;
            peer.advance_reader(now, reader, end);
        }
    }
}

impl Feed {
    /// The part of a block that this reader wants.
    fn chunk(&self, block: BlockRef, shelf: &mut Shelf, peer: &Peer) -> Option<Bytes> {
        let content =
            peer.holds_whole(block).then(|| shelf.with(block, |it| it.bytes().clone()))??;
        let span = self.head.span(block.index);
        let [start, end] =
            [self.bytes.start, self.bytes.end.min(span.end)].map(|at| (at - span.start) as usize);
        (content.len() == self.head.length(block.index)).then(|| content.slice(start..end))
    }
}
