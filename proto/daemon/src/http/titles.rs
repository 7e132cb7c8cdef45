//! `/api/titles`, as peers and media servers both show it.

use serde::{Deserialize, Serialize};
use tributary_wire::{CatalogueEntry, Rate};

/// Titles in one answer.
pub const TITLES_PER_PAGE: usize = 1000;

/// The query of `/api/titles`.
#[derive(Debug, Deserialize)]
pub struct TitlesQuery {
    /// The last path of the page before.
    #[serde(default)]
    pub after: String,
}

/// One path in `/api/titles`.
#[derive(Debug, Serialize)]
pub struct ListedTitle {
    path: String,
    bytes: u64,
    /// The segments of one rendition share it, and the two figures below.
    id: String,
    seconds: Option<f64>,
    rate: Option<Rate>,
}

impl From<CatalogueEntry> for ListedTitle {
    fn from(CatalogueEntry { path, bytes, head, .. }: CatalogueEntry) -> Self {
        let seconds = head.rate().map(|_| f64::from(head.duration_ms) / 1e3);
        Self { path, bytes, id: head.id().to_string(), seconds, rate: head.rate() }
    }
}
