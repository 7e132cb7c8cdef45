//! Titles that the driver keeps in files of their own, outside the cache and its cap.

use std::sync::Arc;

use tributary_wire::{ManifestPage, Time, TitleId, TitleInfo, peer::HaveRange};

use super::Peer;
use crate::{Action, BlockRef, Read, ReaderId};

impl Peer {
    /// Starts a reader that fetches the manifest's pages and no block, so that the driver can
    /// check a file. It is advanced and closed like any other.
    pub fn open_manifest_reader(&mut self, now: Time, reader: ReaderId, read: &Read) {
        self.open_reader(now, reader, read);
        self.fetcher.fetch_only_pages(reader);
    }

    /// The page that describes a block, while a reader is near it.
    pub fn page_of(&self, block: BlockRef) -> Option<&Arc<ManifestPage>> {
        self.fetcher.page_of(block)
    }

    /// From now on the title's blocks go to a file, which has these `runs` already. They take no
    /// room in the cache, and are never pushed out of it.
    pub fn adopt_file(&mut self, now: Time, head: TitleInfo, runs: &[HaveRange]) {
        self.store.adopt(head.id());
        self.restore(now, head, runs);
        self.announce(now);
    }

    /// Forgets all of a title that was adopted.
    pub fn release_file(&mut self, now: Time, title: TitleId) {
        if let Some(head) = self.store.get(title).map(|held| held.head) {
            self.hold(now, title, head, &[HaveRange { start: 0, end: head.blocks(), depth: 0 }]);
        }
        self.store.release(title);
        self.uploader.refuse(|granted| granted.title == title, &mut self.out);
        self.out.push(Action::DropTitle(title));
    }
}
