//! What viewers have asked of one title, and so how deep each block is worth filling.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;
use tributary_tuning::HelperTuning;
use tributary_wire::peer::ReadPosition;
use tributary_wire::{Time, TitleInfo};

use crate::LinkId;

/// Viewers that are remembered for each title.
const MAX_RANGES: usize = 32;
/// Nor for more blocks than this, whatever rate a title's unsigned head claims.
const MAX_BLOCKS_AHEAD: f64 = 512.0;

#[derive(Debug)]
pub(super) struct Popularity {
    tuning: &'static HelperTuning,
    pub(super) head: TitleInfo,
    ranges: VecDeque<ViewerRange>,
    /// When a viewer last would have paid for more than is held.
    pub(super) last_scarce: Option<Time>,
    /// The stored fraction, averaged so that the disk does not follow every swing.
    pub(super) settled_fraction: f64,
    /// The next block to look at for lasting demand.
    pub(super) sweep: u32,
}

/// One viewer's stretch of the title.
#[derive(Debug)]
struct ViewerRange {
    /// Set while the viewer is still on this stretch.
    link: Option<LinkId>,
    /// The blocks that it has had.
    passed: Range<u32>,
    /// The blocks that it will soon ask for.
    coming: Range<u32>,
    /// The share of each block that it would take from this helper.
    share: f64,
}

/// The share of a block that is worth filling.
#[derive(Debug, Default, PartialEq)]
pub(super) struct FillTarget {
    /// From a viewer's spare uplink, which costs the origin nothing: what anyone has asked for.
    pub(super) if_free: f64,
    /// From the origin: what two viewers are about to take, or three have wanted. Every such
    /// symbol can be expected to save the origin more than it cost.
    pub(super) from_origin: f64,
}

impl Popularity {
    pub(super) fn new(
        head: TitleInfo,
        settled_fraction: f64,
        tuning: &'static HelperTuning,
    ) -> Self {
        Self {
            tuning,
            head,
            ranges: VecDeque::new(),
            last_scarce: None,
            settled_fraction,
            sweep: 0,
        }
    }

    /// Blocks that play in `seconds`.
    fn blocks_in(&self, seconds: f64) -> u32 {
        (seconds * 1e3 * f64::from(self.head.blocks()) / f64::from(self.head.duration_ms.max(1)))
            .ceil()
            .min(MAX_BLOCKS_AHEAD) as u32
    }

    /// Notes where the viewers that are bidding now are, and what share each asks for.
    pub(super) fn observe(&mut self, viewers: &[(LinkId, ReadPosition, f64)]) {
        let soon = self.blocks_in(self.tuning.stay_seconds);
        let continues = |range: &ViewerRange, link, cursor: &ReadPosition| {
            range.link == Some(link)
                && (range.passed.start..=range.passed.end.saturating_add(soon))
                    .contains(&cursor.next)
        };
        for range in &mut self.ranges {
            if !viewers.iter().any(|(link, cursor, _)| continues(range, *link, cursor)) {
                (range.link, range.coming) = (None, 0..0);
            }
        }
        for &(link, cursor, share) in viewers {
            let end = cursor.end.min(self.head.blocks());
            let next = cursor.next.min(end);
            // The block that it is gathering now would come too late.
            let coming = next + 1..end.min(next.saturating_add(soon));
            if let Some(range) = self.ranges.iter_mut().find(|range| range.link == Some(link)) {
                (range.passed.end, range.coming) = (end.min(next + 1), coming);
                range.share += (share - range.share) / self.tuning.share_ticks;
            } else {
                self.ranges.push_back(ViewerRange {
                    link: Some(link),
                    passed: next..end.min(next + 1),
                    coming,
                    share,
                });
            }
        }
        while self.ranges.len() > MAX_RANGES
            && let Some(oldest) = self.ranges.iter().position(|range| range.link.is_none())
        {
            self.ranges.remove(oldest);
        }
    }

    pub(super) fn has_viewers(&self) -> bool {
        self.ranges.iter().any(|range| range.link.is_some())
    }

    /// The first blocks that each viewer will ask for.
    pub(super) fn imminent(&self, seconds: f64) -> impl Iterator<Item = Range<u32>> {
        let count = self.blocks_in(seconds);
        self.ranges.iter().map(move |range| {
            range.coming.start..range.coming.end.min(range.coming.start.saturating_add(count))
        })
    }

    /// Every block that anybody has wanted or soon will.
    pub(super) fn wanted(&self) -> RangeSet<u32> {
        let stretches =
            self.ranges.iter().flat_map(|range| [range.passed.clone(), range.coming.clone()]);
        stretches.filter(|blocks| !blocks.is_empty()).collect()
    }

    pub(super) fn worth(&self, block: u32) -> FillTarget {
        let (mut coming, mut all) = ([0.0; 2], [0.0; 3]);
        for range in &self.ranges {
            if range.coming.contains(&block) {
                keep_largest(&mut coming, range.share);
            } else if !range.passed.contains(&block) {
                continue;
            }
            keep_largest(&mut all, range.share);
        }
        FillTarget {
            if_free: all[0] * self.tuning.headroom,
            from_origin: coming[1].max(all[2]) * self.tuning.headroom,
        }
    }
}

/// Keeps the largest values seen, largest first.
fn keep_largest(largest: &mut [f64], mut value: f64) {
    for kept in largest {
        (*kept, value) = (kept.max(value), kept.min(value));
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use tributary_wire::Hash;

    use super::*;

    #[test]
    fn only_a_symbol_that_will_be_used_twice_is_worth_the_origins_while() {
        let head = TitleInfo {
            bytes: 1000 * 112_000,
            block_symbols: 100,
            duration_ms: 1_000_000,
            root: Hash([0; 32]),
        };
        let viewer = |link, next, share| {
            (LinkId(link), ReadPosition { playing: next, next, end: 1000 }, share)
        };
        let mut demand = Popularity::new(head, 0.0, &Tuning::DEFAULT.helper);
        demand.observe(&[viewer(1, 10, 0.4), viewer(2, 20, 0.2), viewer(3, 500, 0.8)]);
        assert_eq!(demand.worth(15), FillTarget { if_free: 0.5, from_origin: 0.0 });
        assert_eq!(demand.worth(25), FillTarget { if_free: 0.5, from_origin: 0.25 });
        assert_eq!(demand.worth(300), FillTarget::default());
        demand.observe(&[]);
        assert_eq!(demand.worth(25), FillTarget::default());
    }
}
