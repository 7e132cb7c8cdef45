//! The titles that an operator has had placed on helpers, and how far each helper has got.

use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;
use tributary_wire::push::{PreloadAck, Progress};
use tributary_wire::{PeerId, Time, TitleId, TitleInfo};

use super::receivers::lacking;

const MAX_PRELOADS: usize = 64;
/// A helper that has not reported for this long is given up.
const SILENCE_SECONDS: f64 = 15.0;

/// How a title's preload on helpers stands.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PreloadStatus {
    /// The helpers that were asked; `None` until the tracker has answered.
    pub helpers: Option<Vec<HelperProgress>>,
}

/// How far one helper has got.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct HelperProgress {
    /// The first digits of its key.
    pub id: String,
    /// The share of the title's blocks that it has had.
    pub done: f64,
    /// The share of each that it keeps.
    pub share: f64,
    /// Whether it has stopped reporting before it was done.
    pub is_lost: bool,
}

#[derive(Debug, Default)]
pub(super) struct Preloads(VecDeque<(TitleId, u32, Option<Helpers>)>);

/// The blocks that each lacks, the share that it keeps, and when it said so.
type Helpers = BTreeMap<PeerId, (u32, f64, Time)>;

impl Preloads {
    pub(super) fn begin(&mut self, head: &TitleInfo) {
        let title = head.id();
        self.0.retain(|preload| preload.0 != title);
        self.0.truncate(MAX_PRELOADS - 1);
        self.0.push_front((title, head.blocks(), None));
    }

    pub(super) fn handle_preloading(
        &mut self,
        now: Time,
        PreloadAck { title, helpers }: PreloadAck,
    ) {
        if let Some((_, blocks, asked)) = self.0.iter_mut().find(|preload| preload.0 == title) {
            *asked =
                Some(helpers.into_iter().map(|helper| (helper, (*blocks, 0.0, now))).collect());
        }
    }

    pub(super) fn handle_progress(&mut self, now: Time, from: PeerId, progress: &Progress) {
        let preload = self.0.iter_mut().find(|preload| preload.0 == progress.title);
        if let Some(helper) = preload.and_then(|preload| preload.2.as_mut()?.get_mut(&from)) {
            *helper = (lacking(progress), progress.share.0.clamp(0.0, 1.0), now);
        }
    }

    pub(super) fn status(&self, now: Time, title: TitleId) -> Option<PreloadStatus> {
        let (_, blocks, helpers) = self.0.iter().find(|preload| preload.0 == title)?;
        let placed =
            |(helper, &(lacking, share, heard)): (&PeerId, &(u32, f64, Time))| HelperProgress {
                id: helper.short(),
                done: 1.0 - f64::from(lacking) / f64::from(*blocks).max(1.0),
                share,
                is_lost: lacking > 0 && now.seconds_since(heard) > SILENCE_SECONDS,
            };
        Some(PreloadStatus {
            helpers: helpers.as_ref().map(|helpers| helpers.iter().map(placed).collect()),
        })
    }
}
