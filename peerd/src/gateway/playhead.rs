//! `POST /api/playhead`: a player that read `/watch/PATH?player=NAME` says where it really is.
//!
//! It needs no token. The name is the player's own secret, and reaches only its own readers.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tributary_control::{PlayerState, Playhead};

use super::watch::SPEEDS;
use crate::handle::Handle;

type Refusal = (StatusCode, &'static str);

const NAME_BYTES: std::ops::RangeInclusive<usize> = 16..=64;
/// A title's playing time is 32 bits of milliseconds.
const POSITIONS: std::ops::RangeInclusive<f64> = 0.0..=4.3e6;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Report {
    player: String,
    position: f64,
    speed: Option<f64>,
    #[serde(default)]
    state: PlayerState,
}

#[derive(Debug, Serialize)]
pub(super) struct Followed {
    readers: usize,
}

pub(super) async fn report(
    State(handle): State<Handle>,
    Json(Report { player, position, speed, state }): Json<Report>,
) -> Result<Json<Followed>, Refusal> {
    let playhead = Playhead { seconds: position, speed: speed.unwrap_or(1.0), motion: state };
    if !POSITIONS.contains(&position) || !SPEEDS.contains(&playhead.speed) {
        let form = "position is in seconds from 0, and speed from 0.1 to 16\n";
        return Err((StatusCode::UNPROCESSABLE_ENTITY, form));
    }
    let readers = handle.follow(name(&player)?, playhead).await;
    let readers =
        readers.map_err(|_| (StatusCode::SERVICE_UNAVAILABLE, "the peer is stopping\n"))?;
    Ok(Json(Followed { readers }))
}

/// The player that a query of `/watch` names.
pub(super) fn named_in(query: &str) -> Result<Option<String>, Refusal> {
    query.split('&').find_map(|pair| pair.strip_prefix("player=")).map(name).transpose()
}

fn name(text: &str) -> Result<String, Refusal> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let form = "a player's name is 16 to 64 random letters, digits and hyphens\n";
    (is_plain && NAME_BYTES.contains(&text.len()))
        .then(|| text.into())
        .ok_or((StatusCode::BAD_REQUEST, form))
}
