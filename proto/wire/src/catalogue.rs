//! What keeps a catalogue that is not ready from being taken for the truth.

use serde::{Deserialize, Serialize};

use crate::CatalogueEntry;

/// The most gaps in one message.
pub const MAX_GAPS: usize = 200;

/// Paths that may exist, though the catalogue does not list them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    /// One file's path; or what many start with, which is empty or ends in a slash.
    pub path: String,
    /// Why they are not listed.
    pub cause: GapCause,
}

/// Why a [`Gap`] is there. Those that end by themselves come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum GapCause {
    /// An origin is still reading.
    Indexing,
    /// An origin has yet to come back, after its own restart or the tracker's.
    Rejoining,
    /// An origin has failed to read, and will try again.
    Unreadable,
    /// No origin has ever said what it has.
    NoOrigin,
}

impl Gap {
    /// A gap that any path may be in.
    pub fn everywhere(cause: GapCause) -> Self {
        Self { path: String::new(), cause }
    }

    /// Whether a file of this path would be in it.
    pub fn hides(&self, path: &str) -> bool {
        let is_folder = self.path.is_empty() || self.path.ends_with('/');
        if is_folder { path.starts_with(&self.path) } else { path == self.path }
    }

    /// Whether a file under `folder`, which is empty or ends in a slash, may be in it.
    pub fn overlaps(&self, folder: &str) -> bool {
        self.path.starts_with(folder) || self.hides(folder)
    }
}

/// An origin has published all of its library but these, which replace any that it named before.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CatalogueGaps {
    /// At most [`MAX_GAPS`].
    pub gaps: Vec<Gap>,
}

/// Comes in place of a `Found` that would find nothing, or ahead of a `Listed` that may lack paths.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Unsettled {
    /// The request's number.
    pub request: u32,
    /// At most [`MAX_GAPS`].
    pub gaps: Vec<Gap>,
}

/// An origin's own answer to a `Lookup`. Its link shows that a publisher says it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OriginFound {
    /// The look-up's number.
    pub request: u32,
    /// `None` if this origin does not have it, though another may.
    pub listing: Option<CatalogueEntry>,
}

/// Widens gaps to their folders until at most [`MAX_GAPS`] are left.
pub fn merge_gaps(mut gaps: Vec<Gap>) -> Vec<Gap> {
    let depth = |gap: &Gap| gap.path.split_inclusive('/').count();
    while gaps.len() > MAX_GAPS {
        let kept = gaps.iter().map(depth).max().unwrap_or(0).saturating_sub(1);
        gaps.iter_mut()
            .for_each(|gap| gap.path = gap.path.split_inclusive('/').take(kept).collect());
        gaps.sort_by(|a, b| (&a.path, a.cause).cmp(&(&b.path, b.cause)));
        gaps.dedup();
    }
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gap(path: &str) -> Gap {
        Gap { path: path.into(), cause: GapCause::Indexing }
    }

    #[test]
    fn a_gap_is_one_file_or_all_under_a_folder() {
        let hidden = |at: &str| ["a/b", "a/b.srt", "c"].map(|path| gap(at).hides(path));
        assert_eq!(
            ["a/b", "a/", ""].map(hidden),
            [[true, false, false], [true, true, false], [true; 3]]
        );
        assert_eq!(
            ["", "a/", "a/b/", "c/"].map(|it| gap("a/").overlaps(it)),
            [true, true, true, false]
        );
        assert_eq!(["", "a/", "a/b/"].map(|it| gap("a/b").overlaps(it)), [true, true, false]);
    }

    #[test]
    fn too_many_gaps_become_their_folders() {
        let many = |folder| (0..=MAX_GAPS).map(move |n| gap(&format!("{folder}{n}")));
        assert_eq!(merge_gaps(many("a/b/").chain([gap("c")]).collect()), [gap("a/b/"), gap("c")]);
        assert_eq!(merge_gaps(many("").collect()), [gap("")]);
    }
}
