//! The HTTP client under `object_store`. It blocks, as the threads that read a library expect.

use std::error::Error;
use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body::Frame;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use ureq::http::{Method, Request, Response, StatusCode, Uri, header};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, BodyReader, Proxy};

use super::keys::drop_odd_keys;
use super::{READS_AT_ONCE, RETRIES};
use crate::library::source::is_outage;

/// For a connection, and then for a response's head.
const PATIENCE: Duration = Duration::from_secs(10);
/// For the body of a listing.
const DOCUMENT_PATIENCE: Duration = Duration::from_secs(60);
/// An object's bytes get this long, and a second more for each megabit.
const OBJECT_PATIENCE: Duration = Duration::from_secs(4);
const SLOWEST_BYTES_A_SECOND: u64 = 125_000;
/// A folder of some 100,000 files, or anything else that is not an object.
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;
const CHUNK_BYTES: u64 = 256 << 10;

/// Marks a request whose answer is this many bytes of an object, which may be any number.
#[derive(Debug, Clone, Copy)]
pub(super) struct ForObject(pub(super) u64);

/// An answer that asking again would not change.
#[derive(Debug, thiserror::Error)]
#[error("the server answers {status}{}", code.as_ref().map(|it| format!(", {it}")).unwrap_or_default())]
struct Refusal {
    status: StatusCode,
    /// S3's name for the fault.
    code: Option<String>,
}

#[derive(Debug, Clone)]
pub(super) struct Client {
    direct: Agent,
    proxied: Agent,
    authorization: Option<String>,
}

impl Client {
    /// `redirects` lets the server send it elsewhere, but never from HTTPS to HTTP.
    pub(super) fn new(https_only: bool, redirects: bool, authorization: Option<String>) -> Self {
        let agent = |proxy| {
            #[allow(deprecated, reason = "ring is what the transport uses")]
            let provider = rustls::crypto::ring::default_provider();
            let tls = TlsConfig::builder()
                .root_certs(RootCerts::PlatformVerifier)
                .unversioned_rustls_crypto_provider(Arc::new(provider));
            Agent::config_builder()
                .tls_config(tls.build())
                .proxy(proxy)
                .https_only(https_only)
                .max_redirects(if redirects { 5 } else { 0 })
                .http_status_as_error(false)
                .allow_non_standard_methods(true)
                .max_idle_connections(READS_AT_ONCE)
                .max_idle_connections_per_host(READS_AT_ONCE)
                .user_agent(concat!("tributary/", env!("CARGO_PKG_VERSION")))
                .timeout_resolve(Some(PATIENCE))
                .timeout_connect(Some(PATIENCE))
                .timeout_recv_response(Some(PATIENCE))
                .build()
                .into()
        };
        Self { direct: agent(None), proxied: agent(Proxy::try_from_env()), authorization }
    }

    /// Fetches a page that is no object, with as many tries as `object_store` would make.
    pub(super) fn page(&self, url: &str) -> io::Result<Bytes> {
        let (began, mut pause) = (Instant::now(), RETRIES.backoff.init_backoff);
        for _ in 0..RETRIES.max_retries {
            match self.page_once(url) {
                Err(cause) if is_outage(&cause) && began.elapsed() < RETRIES.retry_timeout => {}
                outcome => return outcome,
            }
            thread::sleep(pause);
            pause = (pause * 2).min(RETRIES.backoff.max_backoff);
        }
        self.page_once(url)
    }

    fn page_once(&self, url: &str) -> io::Result<Bytes> {
        let request = Request::get(url).body(Bytes::new().into()).map_err(io::Error::other)?;
        let response = self.send(request).map_err(|cause| explain(&cause))?;
        if !response.status().is_success() {
            let cause = format!("the server answers {}", response.status());
            return Err(io::Error::new(ErrorKind::NetworkDown, cause));
        }
        document(response.into_body()).map_err(|cause| explain(&cause))
    }

    fn send(&self, request: HttpRequest) -> Result<Response<ureq::Body>, HttpError> {
        let (mut head, body) = request.into_parts();
        let has_range = head.headers.contains_key(header::RANGE);
        if let Some(Ok(value)) = self.authorization.as_ref().map(|value| value.parse()) {
            head.headers.insert(header::AUTHORIZATION, value);
        }
        if head.method == "PROPFIND" {
            head.uri = as_folder(&head.uri).unwrap_or(head.uri);
        }
        let agent = if is_local(&head.uri) { &self.direct } else { &self.proxied };
        let patience =
            Some(head.extensions.get().map_or(DOCUMENT_PATIENCE, |&ForObject(bytes)| {
                OBJECT_PATIENCE + Duration::from_secs(bytes.min(1 << 44) / SLOWEST_BYTES_A_SECOND)
            }));
        let sent = if matches!(head.method, Method::PUT | Method::POST) {
            let request = Request::from_parts(head, body.as_bytes().map_or(&[][..], |it| &it[..]));
            agent.run(agent.configure_request(request).timeout_recv_body(patience).build())
        } else {
            let request = Request::from_parts(head, ());
            agent.run(agent.configure_request(request).timeout_recv_body(patience).build())
        };
        let response = sent.map_err(failure)?;
        let status = response.status();
        let is_lasting = match status.as_u16() {
            200 => has_range,
            408 | 429 | 500 => false,
            300..=501 => true,
            _ => false,
        };
        if !is_lasting {
            return Ok(response);
        }
        let code = (status != StatusCode::OK).then(|| fault_code(response.into_body())).flatten();
        Err(HttpError::new(HttpErrorKind::Unknown, Refusal { status, code }))
    }
}

impl HttpConnector for Client {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_object = request.extensions().get::<ForObject>().is_some();
        let is_s3_listing = request.uri().query().is_some_and(|it| it.contains("list-type=2"));
        let (head, body) = self.send(request)?.into_parts();
        let body = match head.status.is_success() {
            false => Bytes::new().into(),
            true if is_object => HttpResponseBody::new(Streamed(Mutex::new(body.into_reader()))),
            true if is_s3_listing => {
                drop_odd_keys(&String::from_utf8_lossy(&document(body)?)).into()
            }
            true => document(body)?.into(),
        };
        Ok(Response::from_parts(head, body))
    }
}

/// The mutex is only there because a body must be `Sync`.
struct Streamed(Mutex<BodyReader<'static>>);

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let reader = self.get_mut().0.get_mut().unwrap_or_else(PoisonError::into_inner);
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        Poll::Ready(match reader.take(CHUNK_BYTES).read_to_end(&mut chunk) {
            Ok(0) => None,
            Ok(_) => Some(Ok(Frame::data(chunk.into()))),
            Err(cause) => Some(Err(HttpError::new(HttpErrorKind::Interrupted, cause))),
        })
    }
}

fn document(body: ureq::Body) -> Result<Bytes, HttpError> {
    let read = body.into_with_config().limit(MAX_DOCUMENT_BYTES).read_to_vec();
    read.map(Bytes::from).map_err(failure)
}

fn fault_code(body: ureq::Body) -> Option<String> {
    let text = body.into_with_config().limit(64 << 10).read_to_string().ok()?;
    let code = text.split_once("<Code>")?.1.chars().take_while(char::is_ascii_alphanumeric);
    Some(code.take(64).collect())
}

/// Sorts a fault by whether `object_store` should try again.
fn failure(cause: ureq::Error) -> HttpError {
    let kind = match &cause {
        // This is how TLS fails.
        ureq::Error::Io(cause) if cause.kind() == ErrorKind::InvalidData => HttpErrorKind::Unknown,
        ureq::Error::Io(_) | ureq::Error::Protocol(_) => HttpErrorKind::Interrupted,
        ureq::Error::Timeout(_) => HttpErrorKind::Timeout,
        ureq::Error::HostNotFound | ureq::Error::ConnectionFailed => HttpErrorKind::Connect,
        _ => HttpErrorKind::Unknown,
    };
    HttpError::new(kind, cause)
}

/// A failure's root cause, without the URL that the layers above it add, which may hold a secret.
pub(super) fn explain(failure: &(dyn Error + 'static)) -> io::Error {
    let root =
        std::iter::successors(Some(failure), |&cause| cause.source()).last().unwrap_or(failure);
    let kind = match root.downcast_ref::<Refusal>().map(|refusal| refusal.status.as_u16()) {
        Some(200) => ErrorKind::Unsupported,
        Some(401 | 403) => ErrorKind::PermissionDenied,
        Some(404 | 410) => ErrorKind::NotFound,
        Some(_) => ErrorKind::InvalidInput,
        None => ErrorKind::NetworkDown,
    };
    let words: String = root.to_string().chars().filter(|c| !c.is_control()).take(300).collect();
    io::Error::new(kind, words)
}

/// Some servers redirect a request for a folder that lacks its closing slash.
fn as_folder(url: &Uri) -> Option<Uri> {
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let path = url.path().trim_end_matches('/');
    format!("{}://{}{path}/{query}", url.scheme()?, url.authority()?).parse().ok()
}

/// Whether a proxy would take the URL's host for its own.
fn is_local(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    match host.parse() {
        Ok(IpAddr::V4(ip)) => ip.is_loopback() || ip.is_link_local(),
        Ok(IpAddr::V6(ip)) => ip.is_loopback(),
        Err(_) => host == "localhost",
    }
}
