//! What a listing does not say of an object's version: that back ends give it different tags, and
//! how large it is once decompressed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::lock;
use super::reading::Object;
use crate::library::listing::Files;
use crate::library::root::FileVersion;

/// Back ends behind one address.
const MAX_SPELLINGS: usize = 16;

struct Known {
    /// As the server has listed it, at the same size. The last stands for all.
    spellings: Vec<FileVersion>,
    decoded_bytes: Option<u64>,
}

impl Known {
    fn stamp(&self) -> Option<FileVersion> {
        self.spellings.last().map(|it| it.with_size(self.decoded_bytes.unwrap_or(it.bytes)))
    }
}

#[derive(Default)]
pub(super) struct Versions(Mutex<BTreeMap<String, Known>>);

impl Versions {
    /// Puts right the stamps of a listing. One that has been seen before is no change.
    pub(super) fn restate(&self, files: &mut Files, unread: &BTreeSet<String>) {
        let mut all = lock(&self.0);
        let is_unread = |path: &str| {
            unread.contains(path)
                || path.match_indices('/').any(|(end, _)| unread.contains(&path[..=end]))
        };
        all.retain(|path, _| files.contains_key(path) || is_unread(path));
        for (path, stamp) in files {
            let known = all
                .entry(path.clone())
                .or_insert(Known { spellings: Vec::new(), decoded_bytes: None });
            if !known.spellings.contains(stamp) {
                known.spellings.retain(|other| other.bytes == stamp.bytes);
                known.spellings.drain(..known.spellings.len().saturating_sub(MAX_SPELLINGS - 1));
                known.spellings.push(*stamp);
                known.decoded_bytes = None;
            }
            *stamp = known.stamp().unwrap_or(*stamp);
        }
    }

    /// The size on the server of an object that is known to be compressed there.
    pub(super) fn compressed_bytes(&self, path: &str) -> Option<u64> {
        let all = lock(&self.0);
        all.get(path).filter(|it| it.decoded_bytes.is_some())?.spellings.last().map(|it| it.bytes)
    }

    pub(super) fn set_decoded_bytes(&self, path: &str, bytes: u64) {
        if let Some(known) = lock(&self.0).get_mut(path) {
            known.decoded_bytes = Some(bytes);
        }
    }

    pub(super) fn is_misstated(&self, (path, stamp): Object) -> bool {
        lock(&self.0).get(path).is_some_and(|known| known.stamp() != Some(stamp))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_back_ends_tag_counts_as_a_change_once_and_a_new_size_always() {
        let (versions, mut last) = (Versions::default(), None);
        let changes =
            [(1, "a"), (1, "b"), (1, "a"), (1, "b"), (2, "a"), (1, "b")].map(|(bytes, tag)| {
                let mut files = Files::from([("film".into(), FileVersion::remote(bytes, 0, tag))]);
                versions.restate(&mut files, &BTreeSet::new());
                last.replace(files["film"]) != last
            });
        assert_eq!(changes, [true, true, false, false, true, true]);
    }
}
