//! ALTO over HTTP: media types, status codes, and limits on what clients can make the portal do.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, DefaultBodyLimit};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::ERROR;
use super::directory::{DIRECTORY, RESOURCES, Resource, directory};
use super::request::{self, Fault, Field};
use crate::source::Current;

/// Room for some 40,000 IPv4 endpoints.
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// Answers are written one at a time, which leaves a core for the network task.
const WRITERS: usize = 1;
/// Only so many answers above this size wait in memory for their clients to read them.
const LARGE_BYTES: usize = 256 << 10;
const MAX_LARGE_ANSWERS: usize = 8;

#[derive(Clone)]
struct Server {
    maps: watch::Receiver<Current>,
    writers: Arc<Semaphore>,
    large_answers: Arc<Semaphore>,
}

/// A large answer, which holds its place until the last byte is sent.
struct Large {
    body: Vec<u8>,
    _place: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Large {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

pub(crate) fn router(maps: watch::Receiver<Current>) -> Router {
    let [writers, large_answers] = [WRITERS, MAX_LARGE_ANSWERS].map(Semaphore::new).map(Arc::new);
    let server = Server { maps, writers, large_answers };
    let mut router = Router::new().route("/directory", get(list));
    for resource in &RESOURCES {
        let server = server.clone();
        let handler = async move |ConnectInfo(client), headers: HeaderMap, body| {
            server.serve(resource, client, &headers, body).await.unwrap_or_else(|| {
                let busy = "the portal is busy with other large answers: try again\n";
                (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "5")], busy)
                    .into_response()
            })
        };
        let route = if resource.accepts.is_some() { post(handler) } else { get(handler) };
        router = router.route(resource.path, route);
    }
    router.layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
}

async fn list(headers: HeaderMap) -> Response {
    let is_secure = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let base = host.map(|host| format!("{}://{host}", if is_secure { "https" } else { "http" }));
    unacceptable(&headers, DIRECTORY).unwrap_or_else(|| {
        let body = directory(&base.unwrap_or_default()).to_string();
        ([(header::CONTENT_TYPE, DIRECTORY)], body).into_response()
    })
}

impl Server {
    /// `None` if there is no room for the answer now.
    async fn serve(
        &self,
        resource: &'static Resource,
        client: SocketAddr,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Option<Response> {
        let refusal = resource.accepts.and_then(|accepts| unsupported(headers, accepts));
        if let Some(refusal) = refusal.or_else(|| unacceptable(headers, resource.media_type)) {
            return Some(refusal);
        }
        let turn = self.writers.clone().acquire_owned().await.ok()?;
        let map = self.maps.borrow().map.clone();
        let write = move || {
            let _turn = turn;
            let parameters = resource.accepts.map_or(Ok(Value::Null), |_| request::parse(&body))?;
            (resource.answer)(&map, &Field::root(&parameters), client.ip().to_canonical())
        };
        let (status, media_type, body) = match tokio::task::spawn_blocking(write).await.ok()? {
            Ok(body) => (StatusCode::OK, resource.media_type, body),
            Err(Fault(meta)) => {
                (StatusCode::BAD_REQUEST, ERROR, json!({ "meta": meta }).to_string().into())
            }
        };
        let body = if body.len() > LARGE_BYTES {
            let _place = self.large_answers.clone().try_acquire_owned().ok()?;
            Bytes::from_owner(Large { body, _place })
        } else {
            body.into()
        };
        Some((status, [(header::CONTENT_TYPE, media_type)], body).into_response())
    }
}

fn unsupported(headers: &HeaderMap, accepts: &str) -> Option<Response> {
    let given = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let given = given.and_then(|value| value.split(';').next()).unwrap_or_default();
    (!given.trim().eq_ignore_ascii_case(accepts)).then(|| {
        (StatusCode::UNSUPPORTED_MEDIA_TYPE, format!("send Content-Type: {accepts}\n"))
            .into_response()
    })
}

/// The most specific range in `Accept` that covers the media type decides.
fn unacceptable(headers: &HeaderMap, media_type: &str) -> Option<Response> {
    let lists = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let ranges: Vec<_> = lists.flat_map(|list| list.split(',')).map(str::to_lowercase).collect();
    let verdict = |range: &String| {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next()?;
        let precision = ["*/*", "application/*", media_type].iter().position(|&it| it == name)?;
        let quality = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
        Some((precision, quality != Some(0.0)))
    };
    let is_welcome = ranges.iter().all(|range| range.trim().is_empty())
        || ranges.iter().filter_map(verdict).max().is_some_and(|verdict| verdict.1);
    (!is_welcome).then(|| {
        (StatusCode::NOT_ACCEPTABLE, format!("send Accept: {media_type},{ERROR}\n")).into_response()
    })
}
