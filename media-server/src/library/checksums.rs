//! Quick checksums of the blocks that have matched their hashes, so that a block is hashed once in
//! a run and not at every read. They guard against a failing disk; viewers check the hash itself.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use twox_hash::XxHash3_64;

/// No checksum is even.
const UNKNOWN: u32 = 0;

/// One for each of a title's blocks.
#[derive(Default)]
pub(super) struct Checksums(Vec<AtomicU32>);

impl Checksums {
    /// For blocks that have not been read in this run.
    pub(super) fn unknown(blocks: u32) -> Self {
        Self((0..blocks).map(|_| UNKNOWN.into()).collect())
    }

    /// Adds the next block, which has just been hashed.
    pub(super) fn push(&mut self, content: &[u8]) {
        self.0.push(checksum(content).into());
    }

    /// Whether `content` is the block's: it is if it was before, and else `has_its_hash` decides.
    pub(super) fn confirm(
        &self,
        block: u32,
        content: &[u8],
        has_its_hash: impl FnOnce() -> bool,
    ) -> bool {
        let (Some(known), found) = (self.0.get(block as usize), checksum(content)) else {
            return false;
        };
        let is_sound = known.load(Relaxed) == found || has_its_hash();
        if is_sound {
            known.store(found, Relaxed);
        }
        is_sound
    }
}

fn checksum(content: &[u8]) -> u32 {
    XxHash3_64::oneshot(content) as u32 | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_content_that_has_had_its_hash_is_spared_the_next() {
        let mut sums = Checksums::unknown(1);
        sums.push(b"second");
        let never = || unreachable!("it was hashed again");
        assert!(sums.confirm(1, b"second", never));
        assert!(!sums.confirm(1, b"secont", || false) && sums.confirm(1, b"second", never));
        assert!(!sums.confirm(0, b"first", || false) && !sums.confirm(0, b"first", || false));
        assert!(sums.confirm(0, b"first", || true) && sums.confirm(0, b"first", never));
    }
}
