//! `GET` and `HEAD /watch/PATH`.

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use percent_encoding::percent_decode_str;
use tributary_control::ReadMode;
use tributary_wire::CatalogueEntry;

use super::conditions::{self, Verdict};
use super::range::{self, Selection};
use super::{content_type, playhead};
use crate::handle::{Handle, Reader, Unavailable};

pub(super) const SPEEDS: std::ops::RangeInclusive<f64> = 0.1..=16.0;

/// How often a response that has no bytes yet looks whether its path has changed.
const RECHECK_PERIOD: std::time::Duration = std::time::Duration::from_millis(500);

pub(super) async fn respond(
    State(handle): State<Handle>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Unavailable> {
    let Some(pace) = pace(uri.query().unwrap_or_default()) else {
        return Ok((
            StatusCode::BAD_REQUEST,
            "speed must be a number from 0.1 to 16, as in ?speed=2\n",
        )
            .into_response());
    };
    let player = match playhead::named_in(uri.query().unwrap_or_default()) {
        Ok(player) => player,
        Err(refusal) => return Ok(refusal.into_response()),
    };
    let path = percent_decode_str(uri.path().strip_prefix("/watch/").unwrap_or_default())
        .decode_utf8_lossy();
    let mut listing = handle.look_up(&path).await?;
    loop {
        let request =
            Watch { path: &path, method: &method, headers: &headers, pace, player: player.clone() };
        listing = tokio::select! {
            response = request.answer(&handle, &listing) => return response,
            newer = successor(&handle, &path, &listing) => newer?,
        };
    }
}

/// The next version of a path. Nobody may be able to send the old one while a response waits for
/// its first bytes.
async fn successor(
    handle: &Handle,
    path: &str,
    old: &CatalogueEntry,
) -> Result<CatalogueEntry, Unavailable> {
    loop {
        tokio::time::sleep(RECHECK_PERIOD).await;
        match handle.look_up(path).await {
            Ok(listing) if listing != *old => return Ok(listing),
            Err(absent @ Unavailable::Unknown(_)) => return Err(absent),
            _ => {}
        }
    }
}

struct Watch<'a> {
    path: &'a str,
    method: &'a Method,
    headers: &'a HeaderMap,
    pace: ReadMode,
    player: Option<String>,
}

impl Watch<'_> {
    async fn answer(
        self,
        handle: &Handle,
        listing: &CatalogueEntry,
    ) -> Result<Response, Unavailable> {
        let Self { path, method, headers, pace, player } = self;
        let (size, tag) = (
            listing.bytes,
            format!("\"{}-{:x}-{:x}\"", listing.head.id(), listing.offset, listing.bytes),
        );

        // A path can come to name another title, so a cache has to ask each time.
        let mut response = Response::builder()
            .header(header::ETAG, &tag)
            .header(header::CACHE_CONTROL, "no-cache");
        let selection = match conditions::evaluate(headers, &tag) {
            Verdict::Failed => return Ok(StatusCode::PRECONDITION_FAILED.into_response()),
            Verdict::NotModified => {
                return Ok(finish(response.status(StatusCode::NOT_MODIFIED), Body::empty()));
            }
            Verdict::Proceed { range: Some(range) } if method == Method::GET => {
                range::select(range, size)
            }
            Verdict::Proceed { .. } => Selection::Whole,
        };
        response = response.header(header::ACCEPT_RANGES, "bytes");
        let bytes = match selection {
            Selection::Whole => 0..size,
            Selection::Part(bytes) => {
                let content_range = format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1);
                response = response
                    .status(StatusCode::PARTIAL_CONTENT)
                    .header(header::CONTENT_RANGE, content_range);
                bytes
            }
            Selection::Unsatisfiable => {
                let response = response
                    .status(StatusCode::RANGE_NOT_SATISFIABLE)
                    .header(header::CONTENT_RANGE, format!("bytes */{size}"));
                return Ok(finish(response, Body::empty()));
            }
        };
        let content_type = content_type::of(path);
        if content_type::may_run_scripts(content_type) {
            response = response.header(header::CONTENT_SECURITY_POLICY, "sandbox");
        }
        let response = response
            .header(header::CONTENT_TYPE, content_type)
            .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(header::CONTENT_LENGTH, bytes.end - bytes.start);
        Ok(finish(
            response,
            if method == Method::HEAD {
                Body::empty()
            } else {
                let reader = handle.read(listing, bytes, pace);
                player.into_iter().for_each(|player| reader.assign(player));
                body(reader).await?
            },
        ))
    }
}

/// Waits for the first bytes, so that a title that cannot be had gets an error status. A later
/// failure breaks the connection short of `Content-Length`, which every client notices.
async fn body(mut reader: Reader) -> Result<Body, Unavailable> {
    let first = reader.next().await?;
    let rest = stream::try_unfold(reader, async |mut reader| {
        let next = reader
            .next()
            .await
            .inspect_err(|cause| tracing::warn!("a response is cut short: {cause}"));
        next.map(|chunk| chunk.map(|chunk| (chunk, reader)))
    });
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
}

fn finish(response: axum::http::response::Builder, body: Body) -> Response {
    response.body(body).unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

/// The pace that a query asks for, or `None` if its speed makes no sense.
fn pace(query: &str) -> Option<ReadMode> {
    let mut pace = ReadMode::Playback(1.0);
    for (key, value) in query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, ""))) {
        match key {
            "download" if !matches!(value, "0" | "false") => return Some(ReadMode::Download),
            "speed" => {
                pace =
                    ReadMode::Playback(value.parse().ok().filter(|speed| SPEEDS.contains(speed))?)
            }
            _ => {}
        }
    }
    Some(pace)
}
