//! Accepts HTTP connections, and limits their number and how long they may be silent, so that they
//! take neither every descriptor nor every place.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{Id, JoinSet};
use tokio::time::{Instant, sleep, timeout};

const MAX_CONNECTIONS: usize = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 5\r\n\
    Content-Length: 37\r\n\r\nall HTTP connections are being used\r\n";

#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub(super) connections: usize,
    /// For a request's head, and for its body. Once all places are taken, a response that has not
    /// moved for this long gives way.
    pub(super) patience: Duration,
}

impl Limits {
    /// Takes all the descriptors that the system allows, and leaves half of them to files.
    pub(super) fn of_this_process() -> Self {
        let connections = (raise_descriptor_limit() / 2).clamp(1, MAX_CONNECTIONS as u64) as usize;
        Self { connections, patience: Duration::from_secs(30) }
    }
}

#[cfg(unix)]
fn raise_descriptor_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(2 * MAX_CONNECTIONS as u64);
    if limit.current.is_some_and(|current| current < wanted) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit }).ok();
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

#[cfg(not(unix))]
fn raise_descriptor_limit() -> u64 {
    u64::MAX
}

/// Whether a connection has a request under way, and when that last moved or ended.
#[derive(Clone)]
struct Activity(Arc<Mutex<(bool, Instant)>>);

impl Activity {
    fn state(&self) -> MutexGuard<'_, (bool, Instant)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, is_busy: bool) {
        *self.state() = (is_busy, Instant::now());
    }
}

pub(super) async fn serve(listener: TcpListener, router: Router, limits: Limits) {
    let (mut tasks, mut open) = (JoinSet::new(), HashMap::<Id, (Activity, _)>::new());
    loop {
        let accepted = tokio::select! {
            biased;
            Some(ended) = tasks.join_next_with_id() => {
                open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                continue;
            }
            // The connection that has made room must let go of its descriptor first.
            accepted = listener.accept(), if open.len() <= limits.connections => accepted,
        };
        let Ok((stream, remote)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if open.len() == limits.connections {
            let states = open.values().map(|(activity, task)| (*activity.state(), task));
            let idlest = states.min_by_key(|it| it.0);
            match idlest
                .filter(|((is_busy, moved), _)| !is_busy || moved.elapsed() > limits.patience)
            {
                Some((_, task)) => tokio::task::AbortHandle::abort(task),
                None => {
                    stream.into_std().and_then(|mut it| std::io::Write::write(&mut it, FULL)).ok();
                    continue;
                }
            }
        }
        let activity = Activity(Arc::new(Mutex::new((false, Instant::now()))));
        let task = tasks.spawn(converse(stream, remote, router.clone(), activity.clone(), limits));
        open.insert(task.id(), (activity, task));
    }
}

async fn converse(
    stream: TcpStream,
    remote: SocketAddr,
    router: Router,
    activity: Activity,
    limits: Limits,
) {
    // Nagle's algorithm would hold back the tail of each block.
    stream.set_nodelay(true).ok();
    let router = TowerToHyperService::new(router);
    let respond = service_fn(|mut request: Request<Incoming>| {
        activity.note(true);
        request.extensions_mut().insert(ConnectInfo(remote));
        let patience = if request.body().is_end_stream() { Duration::MAX } else { limits.patience };
        let (response, activity) = (timeout(patience, router.call(request)), activity.clone());
        async move {
            let response =
                response.await.unwrap_or_else(|_| Ok(StatusCode::REQUEST_TIMEOUT.into_response()));
            Ok::<Response<_>, Infallible>(response?.map(|body| Watched { body, activity }))
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.patience);
    http.serve_connection(TokioIo::new(stream), respond).await.ok();
}

/// A response's body, which is asked for more only while its reader keeps up.
struct Watched {
    body: Body,
    activity: Activity,
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.activity.note(true);
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.activity.note(false);
    }
}

#[cfg(test)]
mod tests {
    use axum::routing::{get, post};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    const GET: &str = "GET / HTTP/1.1\r\nConnection: close\r\n\r\n";

    /// `/wait` tells the receiver that it has begun, and never answers.
    async fn server(
        connections: usize,
        patience: Duration,
    ) -> (SocketAddr, tokio::sync::mpsc::UnboundedReceiver<()>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (begins, begun)) =
            (listener.local_addr().unwrap(), tokio::sync::mpsc::unbounded_channel());
        let wait = async move || {
            begins.send(()).unwrap();
            std::future::pending::<()>().await
        };
        let router = Router::new()
            .route("/", get(async || "ok"))
            .route("/wait", get(wait))
            .route("/echo", post(async |body: String| body));
        tokio::spawn(serve(listener, router, Limits { connections, patience }));
        (address, begun)
    }

    async fn send(address: SocketAddr, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    }

    async fn rest_of(mut stream: TcpStream) -> String {
        let mut text = String::new();
        stream.read_to_string(&mut text).await.ok();
        text
    }

    #[tokio::test]
    async fn silent_connections_give_way_to_one_that_asks() {
        let (address, _) = server(2, Duration::from_secs(3600)).await;
        let (oldest, _others) =
            (send(address, "").await, [send(address, "GET / HT").await, send(address, "").await]);
        assert!(rest_of(send(address, GET).await).await.ends_with("ok"));
        assert_eq!(rest_of(oldest).await, "");
    }

    #[tokio::test]
    async fn requests_under_way_keep_their_places() {
        let (address, mut begun) = server(1, Duration::from_secs(3600)).await;
        let _busy = send(address, "GET /wait HTTP/1.1\r\n\r\n").await;
        begun.recv().await;
        assert_eq!(rest_of(send(address, "").await).await.as_bytes(), FULL);
    }

    #[tokio::test]
    async fn a_head_or_a_body_that_never_ends_is_given_up() {
        let (address, _) = server(8, Duration::from_millis(50)).await;
        for unfinished in
            ["", "GET / HTTP/1.1\r\n", "POST /echo HTTP/1.1\r\nContent-Length: 9\r\n\r\nhalf"]
        {
            assert!(!rest_of(send(address, unfinished).await).await.contains("200"));
        }
    }
}
