//! Keeps other web sites away from a daemon, which their visitors' browsers can reach.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Token;
use crate::settings::is_host;

const FOREIGN_HOST: &str =
    "this daemon listens on loopback: address it as localhost or 127.0.0.1\n";
const FOREIGN_ORIGIN: &str =
    "other sites may read only /watch/ and /live/, and only if --allow-origin names them\n";
const NO_TOKEN: &str = "a change needs the header \"Authorization: Bearer TOKEN\", with the token \
                        from this daemon's --http-token file, or from http-token under its --data\n";
const PUBLIC_CHANGE: &str = "changes are taken only while --http is a loopback address\n";

/// A web site, as a browser names it in `Origin`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WebOrigin(String);

impl FromStr for WebOrigin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a scheme and a host with no path, like https://example.org";
        let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
        let (site, default_port) = match text.split_once("://") {
            Some(("http", site)) => (site, ":80"),
            Some(("https", site)) => (site, ":443"),
            _ => return Err(FORM),
        };
        let with_port = site.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        if !is_host(with_port.map_or(site, |(host, _)| host)) {
            return Err(FORM);
        }
        Ok(Self(text.strip_suffix(default_port).unwrap_or(&text).to_owned()))
    }
}

pub(super) struct Rules {
    /// Whether the listener is reachable from other machines, under names that we cannot know.
    pub(super) public: bool,
    pub(super) allowed: Vec<WebOrigin>,
    pub(super) token: Option<Token>,
}

pub(super) async fn check(
    State(rules): State<Arc<Rules>>,
    request: Request,
    next: Next,
) -> Response {
    let host = request.headers().get(header::HOST);
    // A site can point its own name at 127.0.0.1, but the browser still sends that name.
    if !rules.public && host.is_some_and(|host| !names_loopback(host)) {
        return (StatusCode::FORBIDDEN, FOREIGN_HOST).into_response();
    }
    if matches!(*request.method(), Method::PUT | Method::PATCH | Method::DELETE) {
        match &rules.token {
            Some(token) if !token.is_in(request.headers()) => {
                let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
                return (StatusCode::UNAUTHORIZED, challenge, NO_TOKEN).into_response();
            }
            None if rules.public => return (StatusCode::FORBIDDEN, PUBLIC_CHANGE).into_response(),
            _ => {}
        }
    }
    let is_media = ["/watch/", "/live/"].iter().any(|path| request.uri().path().starts_with(path));
    let foreign = request.headers().get(header::ORIGIN).filter(|origin| !is_own(origin, host));
    let mut response = match foreign.cloned() {
        None => next.run(request).await,
        Some(origin) if is_media && rules.allowed.iter().any(|site| origin == site.0) => {
            share(origin, request, next).await
        }
        Some(_) => (StatusCode::FORBIDDEN, FOREIGN_ORIGIN).into_response(),
    };
    let headers = response.headers_mut();
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn names_loopback(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

fn is_own(origin: &HeaderValue, host: Option<&HeaderValue>) -> bool {
    let site = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
    site.zip(host)
        .is_some_and(|((_, site), host)| host.as_bytes().eq_ignore_ascii_case(site.as_bytes()))
}

/// Answers an allowed site, with the headers that let its scripts see the answer.
async fn share(origin: HeaderValue, request: Request, next: Next) -> Response {
    let mut response = match *request.method() {
        Method::OPTIONS => preflight(request.headers()),
        _ => next.run(request).await,
    };
    let exposed = HeaderValue::from_static("Accept-Ranges, Content-Length, Content-Range, ETag");
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response.headers_mut().insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    response
}

fn preflight(asked: &HeaderMap) -> Response {
    let fixed = [
        ("access-control-allow-methods", "GET, HEAD"),
        // Chromium asks for this before a public site may reach a local address.
        ("access-control-allow-private-network", "true"),
        ("access-control-max-age", "600"),
    ];
    let headers = asked.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let headers = headers.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names)]);
    (StatusCode::NO_CONTENT, fixed, headers, ()).into_response()
}
