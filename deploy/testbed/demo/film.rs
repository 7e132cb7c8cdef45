//! The demo's video on demand: the built-in clip, or the largest in the user's library.

use std::cmp::Reverse;
use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use tributary_daemon::process::{UsageError, say};
use tributary_wire::Size;

use super::{ISPS, Row};
use crate::real::{Deployment, Gateway, Listed};

/// Made by `make-clip.sh`.
const CLIP: &[u8] = include_bytes!("clip.mp4");
/// How the files that a viewer would pick from a library end.
const VIDEOS: [&str; 6] = [".mp4", ".m4v", ".mov", ".mkv", ".webm", ".ts"];

#[derive(Clone)]
pub(super) struct Film {
    library: PathBuf,
    pub(super) path: String,
    pub(super) bytes: u64,
}

impl Film {
    /// Waits until `peer` lists a video.
    pub(super) fn find(
        deployment: &mut Deployment,
        library: PathBuf,
        peer: &Gateway,
    ) -> anyhow::Result<Self> {
        let Listed { path, bytes } = deployment.wait_for("a video to be indexed", || {
            let titles = peer.json::<Vec<Listed>>("/api/titles").ok()?.into_iter();
            titles.filter(|t| t.bytes > 0 && is_video(&t.path)).min_by_key(|t| Reverse(t.bytes))
        })?;
        Ok(Self { library, path, bytes })
    }

    /// Plays to the end. `count` hears of the bytes that are the original's.
    pub(super) fn watch(
        &self,
        peer: &Gateway,
        mut count: impl FnMut(u64) + Send,
    ) -> anyhow::Result<()> {
        let mut before = 0;
        peer.watch(&self.library, &self.path, 0, |next| {
            count(next - std::mem::replace(&mut before, next));
            true
        })
    }

    pub(super) fn sum_up(&self, received: u64, sent: u64, rows: &[Row]) {
        let share = 100.0 * sent as f64 / received as f64;
        let [received, sent] = [received, sent].map(Size);
        say(format_args!(
            "Viewers received {received}. The origin sent {sent}, or {share:.0}% of that."
        ));
        if rows.iter().any(|row| row.isp.is_some()) {
            let crossed = Size(rows.iter().map(|row| row.crossed).sum());
            let least = Size(self.bytes * (ISPS.len() as u64 - 1));
            say(format_args!("{crossed} crossed between ISPs; one copy into each is {least}."));
        }
    }
}

/// The user's library, or else one with the clip in it.
pub(super) fn library(deployment: &Deployment, given: Option<PathBuf>) -> anyhow::Result<PathBuf> {
    if let Some(library) = given {
        return Ok(check_library(library)?);
    }
    let library = deployment.make_library()?;
    fs::write(library.join("clip.mp4"), CLIP).context("cannot unpack the clip")?;
    Ok(library)
}

fn is_video(path: &str) -> bool {
    VIDEOS.iter().any(|ending| path.to_lowercase().ends_with(ending))
}

/// Says at once what would otherwise show only as a long wait for a title.
fn check_library(library: PathBuf) -> Result<PathBuf, UsageError> {
    let refusal = |cause| UsageError(format!("--library {}: {cause}", library.display()));
    fs::read_dir(&library).map_err(|cause| refusal(format!("{cause}: name a folder of videos")))?;
    let files = walkdir::WalkDir::new(&library).into_iter().flatten();
    let mut files =
        files.filter(|entry| entry.metadata().is_ok_and(|m| m.is_file() && m.len() > 0));
    if !files.any(|file| is_video(&file.file_name().to_string_lossy())) {
        return Err(refusal(format!("it holds no video: add one of {}", VIDEOS.join(", "))));
    }
    Ok(library)
}
