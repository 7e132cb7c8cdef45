//! A user and password, for Basic (RFC 7617) and Digest (RFC 7616) authentication.

use std::fmt;

use http_auth::{PasswordClient, PasswordParams};
use percent_encoding::percent_decode_str;
use ureq::http::{HeaderMap, HeaderValue, Request, header};

#[derive(Clone)]
pub struct Login {
    user: Vec<u8>,
    password: Vec<u8>,
    is_eager: bool,
}

impl Login {
    /// From what stands before the `@` of a URL, unless that is nothing.
    pub fn from_userinfo(text: &str) -> Option<Self> {
        let (user, password) = text.split_once(':').unwrap_or((text, ""));
        let [user, password] = [user, password].map(|it| percent_decode_str(it).collect());
        (!text.is_empty()).then_some(Self { user, password, is_eager: false })
    }

    /// Sends the password without being asked, which saves a round trip for each request.
    pub fn eager(self) -> Self {
        Self { is_eager: true, ..self }
    }

    pub(super) fn unasked(&self) -> Option<HeaderValue> {
        self.basic().filter(|_| self.is_eager)
    }

    pub(super) fn basic(&self) -> Option<HeaderValue> {
        let both = [&self.user[..], b":", &self.password].concat();
        format!("Basic {}", data_encoding::BASE64.encode(&both)).parse().ok()
    }

    /// The answer to the strongest of a response's challenges.
    pub(super) fn answer<T>(
        &self,
        headers: &HeaderMap,
        request: &Request<T>,
    ) -> Option<HeaderValue> {
        let challenges =
            headers.get_all(header::WWW_AUTHENTICATE).iter().filter_map(|it| it.to_str().ok());
        let best =
            challenges.fold(PasswordClient::builder(), |all, one| all.challenges(one)).build();
        let Ok(mut digest @ PasswordClient::Digest(_)) = best else { return self.basic() };
        let answer = digest.respond(&PasswordParams {
            username: &String::from_utf8_lossy(&self.user),
            password: &String::from_utf8_lossy(&self.password),
            uri: request.uri().path_and_query().map_or("/", |it| it.as_str()),
            method: request.method().as_str(),
            body: Some(&[]),
        });
        answer.ok()?.parse().ok()
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}
