//! Which blocks of a title somebody holds, and how many symbols of each.

use std::ops::Range;

use rangemap::RangeMap;
use tributary_wire::peer::HaveRange;

/// More runs than this are neither told nor remembered, which only hides some blocks.
const MAX_RUNS: usize = 4096;

#[derive(Debug, Clone, Default)]
pub(crate) struct Availability(RangeMap<u32, u16>);

impl Availability {
    pub(crate) const NONE: Self = Self(RangeMap::new());

    /// Symbols held of `block`: 0, a helper's share, or [`HaveRange::WHOLE`].
    pub(crate) fn depth(&self, block: u32) -> u16 {
        self.0.get(&block).copied().unwrap_or(0)
    }

    pub(crate) fn is_whole(&self, block: u32) -> bool {
        self.depth(block) == HaveRange::WHOLE
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn any_in(&self, blocks: Range<u32>) -> bool {
        self.0.overlaps(&blocks)
    }

    pub(crate) fn set(&mut self, run: HaveRange) {
        match run.depth {
            _ if run.start >= run.end => {}
            0 => self.0.remove(run.start..run.end),
            depth => self.0.insert(run.start..run.end, depth),
        }
    }

    /// Takes in what a neighbour says, in bounded memory.
    pub(crate) fn learn(&mut self, runs: &[HaveRange]) {
        for &run in runs {
            self.set(run);
            if self.0.len() > MAX_RUNS
                && let Some(last) = self.0.last_range_value().map(|(blocks, _)| blocks.clone())
            {
                self.0.remove(last);
            }
        }
    }

    /// The blocks in `blocks` of which nothing is held.
    pub(crate) fn lacking<'a>(&'a self, blocks: &'a Range<u32>) -> impl Iterator<Item = u32> + 'a {
        self.gaps(blocks).flatten()
    }

    pub(crate) fn gaps<'a>(
        &'a self,
        blocks: &'a Range<u32>,
    ) -> impl Iterator<Item = Range<u32>> + 'a {
        self.0.gaps(blocks)
    }

    pub(crate) fn is_all_whole(&self, blocks: u32) -> bool {
        self.0.get_key_value(&0) == Some((&(0..blocks), &HaveRange::WHOLE))
    }

    pub(crate) fn runs(&self) -> impl DoubleEndedIterator<Item = HaveRange> {
        self.0.iter().map(|(blocks, &depth)| HaveRange {
            start: blocks.start,
            end: blocks.end,
            depth,
        })
    }

    /// Runs that replace whatever a neighbour knew of the blocks from `first` on.
    pub(crate) fn snapshot(&self, first: u32) -> Vec<HaveRange> {
        let nothing = HaveRange { start: 0, end: u32::MAX, depth: 0 };
        std::iter::once(nothing)
            .chain(self.runs().filter(|run| run.end > first))
            .take(MAX_RUNS)
            .collect()
    }

    /// The longest stretch without a gap, whatever its depths.
    pub(crate) fn longest_stretch(&self) -> (u32, u32) {
        let (mut longest, mut current) = ((0, 0), (0, 0));
        for run in self.runs() {
            current = (if run.start == current.1 { current.0 } else { run.start }, run.end);
            if current.1 - current.0 > longest.1 - longest.0 {
                longest = current;
            }
        }
        longest
    }
}

/// The run that is just `block`.
pub(crate) fn single(block: u32, depth: u16) -> HaveRange {
    HaveRange { start: block, end: block.saturating_add(1), depth }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_cannot_make_its_availability_grow_without_bound() {
        let mut availability = Availability::default();
        availability.learn(&(0..3 * MAX_RUNS as u32).map(|n| single(2 * n, 1)).collect::<Vec<_>>());
        availability.learn(&[HaveRange { start: 9, end: 3, depth: 1 }, single(u32::MAX, 1)]);
        assert_eq!(availability.runs().count(), MAX_RUNS);
    }

    #[test]
    fn a_snapshot_replaces_what_was_known() {
        let (mut mine, mut known) = (Availability::default(), Availability::default());
        known.set(single(7, HaveRange::WHOLE));
        mine.learn(&[single(1, 5), HaveRange { start: 3, end: 5, depth: 9 }, single(5, 2)]);
        known.learn(&mine.snapshot(2));
        assert_eq!([1, 4, 5, 7].map(|block| known.depth(block)), [0, 9, 2, 0]);
        assert_eq!(mine.longest_stretch(), (3, 6));
    }
}
