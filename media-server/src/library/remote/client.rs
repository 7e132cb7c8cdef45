//! The HTTP client under `object_store`. It blocks, as the threads that read a library expect.

use std::error::Error;
use std::io::{self, ErrorKind, Read};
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
use tributary_daemon::io_errors::is_passing;
use tributary_daemon::outbound::{self, AnsweredBy, Login, SendError};
use ureq::BodyReader;
use ureq::http::{Method, Request, Response, StatusCode, Uri, header};
use url::Url;

use super::keys::drop_odd_keys;
use super::object_response::{ForObject, asked_range, fit_get, fit_head};
use super::retry_after::Pauses;
use super::{RETRIES, lock};

/// For the body of a listing.
const DOCUMENT_PATIENCE: Duration = Duration::from_secs(60);
/// An object's bytes get this long, and a second more for each megabit.
const OBJECT_PATIENCE: Duration = Duration::from_secs(4);
const SLOWEST_BYTES_A_SECOND: u64 = 125_000;
/// A folder of some 100,000 files, or anything else that is not an object.
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;
const CHUNK_BYTES: u64 = 256 << 10;

/// Marks a request that has failed before, and is not worth a second try.
#[derive(Debug, Clone, Copy)]
pub(super) struct SingleTry;

/// A failure that `object_store` is not to try again, and what it is to the library.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub(super) struct Fault(pub(super) ErrorKind, pub(super) &'static str);

impl From<Fault> for HttpError {
    fn from(fault: Fault) -> Self {
        Self::new(HttpErrorKind::Unknown, fault)
    }
}

/// An answer that is not to be asked for again at once.
#[derive(Debug, thiserror::Error)]
#[error("the server answers {status}{}", code.as_ref().map(|it| format!(", {it}")).unwrap_or_default())]
struct Refusal {
    status: StatusCode,
    /// S3's name for the fault.
    code: Option<String>,
}

#[derive(Debug, Clone)]
pub(super) struct Client {
    outbound: outbound::Client,
    pauses: Arc<Mutex<Pauses>>,
}

impl Client {
    pub(super) fn new(follows_redirects: bool, login: Option<Login>) -> Self {
        let mut outbound = outbound::Client::default();
        (outbound.follows_redirects, outbound.login) = (follows_redirects, login);
        Self { outbound, pauses: Arc::default() }
    }

    /// Fetches a page that is no object, with as many tries as `object_store` would make. Returns
    /// it with the URL that it came from in the end.
    pub(super) fn page(&self, url: &str) -> io::Result<(Bytes, Option<Url>)> {
        let (began, mut pause) = (Instant::now(), RETRIES.backoff.init_backoff);
        for _ in 0..RETRIES.max_retries {
            match self.page_once(url) {
                Err(cause) if is_passing(&cause) && began.elapsed() < RETRIES.retry_timeout => {}
                outcome => return outcome,
            }
            thread::sleep(pause);
            pause = (pause * 2).min(RETRIES.backoff.max_backoff);
        }
        self.page_once(url)
    }

    fn page_once(&self, url: &str) -> io::Result<(Bytes, Option<Url>)> {
        let request = Request::get(url)
            .extension(SingleTry)
            .body(Bytes::new().into())
            .map_err(io::Error::other)?;
        let (mut head, body) = self.send(request).map_err(|cause| explain(&cause))?.into_parts();
        let answered_by = head.extensions.remove().map(|AnsweredBy(url)| url);
        Ok((document(body).map_err(|cause| explain(&cause))?, answered_by))
    }

    fn send(&self, request: HttpRequest) -> Result<Response<ureq::Body>, HttpError> {
        let (mut head, body) = request.into_parts();
        if head.method == "PROPFIND" {
            head.uri = as_folder(&head.uri).unwrap_or(head.uri);
        }
        let (path, range) = (head.uri.path().to_owned(), asked_range(&head.headers));
        let pause = lock(&self.pauses).left(Instant::now(), &path);
        if pause > RETRIES.retry_timeout {
            return Err(Fault(ErrorKind::NetworkDown, "the server has asked for a pause").into());
        }
        thread::sleep(pause);
        let patience = head.extensions.get().map_or(DOCUMENT_PATIENCE, |object: &ForObject| {
            let bytes = range.as_ref().map_or(object.bytes, |it| it.end - it.start);
            OBJECT_PATIENCE + Duration::from_secs(bytes.min(1 << 44) / SLOWEST_BYTES_A_SECOND)
        });
        // Some servers compress on the fly for a client that does not say.
        head.headers.insert(header::ACCEPT_ENCODING, header::HeaderValue::from_static("identity"));
        let may_retry = head.extensions.get::<SingleTry>().is_none();
        let has_body = matches!(head.method, Method::PUT | Method::POST);
        let body = has_body.then(|| body.as_bytes().map_or(&[][..], |it| &it[..]));
        let response =
            self.outbound.send(Request::from_parts(head, body), patience).map_err(|cause| {
                match cause {
                    SendError::Lasting(words) => Fault(ErrorKind::InvalidInput, words).into(),
                    SendError::Transport(cause) => failure(cause),
                }
            })?;
        let status = response.status();
        lock(&self.pauses).note(Instant::now(), &path, status, response.headers());
        let is_usable = status.is_success() && (status != StatusCode::OK || range.is_none());
        if is_usable || may_retry && kind_of(status) == ErrorKind::NetworkDown {
            return Ok(response);
        }
        let code = (status != StatusCode::OK).then(|| fault_code(response.into_body())).flatten();
        Err(HttpError::new(HttpErrorKind::Unknown, Refusal { status, code }))
    }
}

fn kind_of(status: StatusCode) -> ErrorKind {
    match status.as_u16() {
        200 => ErrorKind::Unsupported,
        401 | 403 => ErrorKind::PermissionDenied,
        404 | 410 => ErrorKind::NotFound,
        416 => ErrorKind::Interrupted,
        408 | 429 | 500 | 502.. => ErrorKind::NetworkDown,
        _ => ErrorKind::InvalidInput,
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
        let (object, range) =
            (request.extensions().get::<ForObject>().copied(), asked_range(request.headers()));
        let is_head = request.method() == Method::HEAD;
        let is_s3_listing = request.uri().query().is_some_and(|it| it.contains("list-type=2"));
        let (mut head, body) = self.send(request)?.into_parts();
        let body = match head.status.is_success() {
            false => Bytes::new().into(),
            true if is_head => fit_head(&mut head).map(|()| Bytes::new().into())?,
            true if let Some(object) = object => {
                let (wanted, mut reader) = (fit_get(object, range, &mut head)?, body.into_reader());
                io::copy(&mut (&mut reader).take(wanted.start), &mut io::sink())
                    .map_err(cut_short)?;
                HttpResponseBody::new(Streamed(Mutex::new(reader.take(wanted.end - wanted.start))))
            }
            true if is_s3_listing => {
                drop_odd_keys(&String::from_utf8_lossy(&document(body)?)).into()
            }
            true => document(body)?.into(),
        };
        Ok(Response::from_parts(head, body))
    }
}

/// The mutex is only there because a body must be `Sync`.
struct Streamed(Mutex<io::Take<BodyReader<'static>>>);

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
            Ok(0) => {
                // The connection is used again only once its body has been seen to end.
                reader.get_mut().read_exact(&mut [0]).ok();
                None
            }
            Ok(_) => Some(Ok(Frame::data(chunk.into()))),
            Err(cause) => Some(Err(cut_short(cause))),
        })
    }
}

fn cut_short(cause: io::Error) -> HttpError {
    HttpError::new(HttpErrorKind::Interrupted, cause)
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
    let refused = root.downcast_ref().map(|refusal: &Refusal| kind_of(refusal.status));
    let kind = refused
        .or(root.downcast_ref().map(|fault: &Fault| fault.0))
        .unwrap_or(ErrorKind::NetworkDown);
    let words: String = root.to_string().chars().filter(|c| !c.is_control()).take(300).collect();
    io::Error::new(kind, words)
}

/// Some servers redirect a request for a folder that lacks its closing slash.
fn as_folder(url: &Uri) -> Option<Uri> {
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let path = url.path().trim_end_matches('/');
    format!("{}://{}{path}/{query}", url.scheme()?, url.authority()?).parse().ok()
}
