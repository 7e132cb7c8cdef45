//! Builds a title's manifest a block at a time, so that a huge file holds up nothing else.

use std::io;

use tributary_media::Timeline;
use tributary_media::probe::probe;
use tributary_wire::{BlockEntry, Hash, Manifest, TitleInfo};

use super::checksums::Checksums;
use super::layout::{Timing, TitleLayout};
use super::remote::ReadAhead;
use super::source::{Source, changed};

/// What reading a title through has found.
pub(super) type Hashed = (Manifest, Checksums);

/// A manifest in the making.
pub(super) struct Hashing {
    /// The head, but for its root.
    shape: TitleInfo,
    timeline: Timeline,
    entries: Vec<BlockEntry>,
    checksums: Checksums,
    ahead: ReadAhead,
}

impl Hashing {
    pub(super) fn start(source: &Source, layout: &TitleLayout) -> io::Result<Self> {
        let bytes = layout.bytes();
        let (first, mut ahead) =
            (layout.parts.first().ok_or_else(changed)?, ReadAhead::for_hashing());
        let timeline = source.inspect(first, &mut ahead, |file| match &layout.timing {
            Timing::Container => probe(file, bytes, false),
            Timing::ContainerSegments => probe(file, bytes, true),
            Timing::Listed(timeline) => timeline.clone(),
            Timing::Playlist => Timeline::default(),
        })?;
        let duration_ms = if bytes == 0 { 0 } else { timeline.duration_ms() };
        let block_symbols = TitleInfo::block_symbols_for(bytes, duration_ms);
        let shape = TitleInfo { bytes, block_symbols, duration_ms, root: Hash([0; 32]) };
        if !shape.is_valid() {
            return Err(io::Error::other("it is too large for one title; split it"));
        }
        Ok(Self { shape, timeline, entries: Vec::new(), checksums: Checksums::default(), ahead })
    }

    /// Hashes one more block, and gives the manifest after the last. It fails if a file is no
    /// longer the version that the layout names.
    pub(super) fn step(
        &mut self,
        source: &Source,
        layout: &TitleLayout,
    ) -> io::Result<Option<Hashed>> {
        let TitleInfo { bytes, block_symbols, duration_ms, .. } = self.shape;
        let block = self.entries.len() as u32;
        if block == self.shape.blocks() {
            let entries = std::mem::take(&mut self.entries);
            let manifest =
                Manifest::new(bytes, block_symbols, duration_ms, entries).ok_or_else(changed)?;
            return Ok(Some((manifest, std::mem::take(&mut self.checksums))));
        }
        let span = self.shape.span(block);
        let due_ms = self.timeline.due_ms(span.start);
        let read = layout.read(source, span, &mut self.ahead);
        // Many titles may be waiting for their server at once.
        let (content, unchanged) = read.inspect_err(|_| self.ahead = ReadAhead::for_hashing())?;
        if !unchanged {
            return Err(changed());
        }
        self.entries.push(BlockEntry { hash: Hash::of(&content), due_ms });
        self.checksums.push(&content);
        Ok(None)
    }
}
