//! The secret that a request must bear in order to change anything.

use std::fmt;
use std::path::Path;

use anyhow::Context;
use axum::http::{HeaderMap, header};
use tokio::net::TcpListener;
use tributary_wire::Hash;

use crate::data_dir::{DataDir, random_bytes, write_private};
use crate::settings::{AdminFlags, CommonFlags};
use crate::text::{FileError, read_text};

const FILE_NAME: &str = "http-token";
/// A shorter one could be guessed, and a longer one is some other file.
const LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;

/// A bearer token (RFC 6750).
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// The token that a daemon on `listener` must ask for, if any.
    pub fn require(
        flags: &AdminFlags,
        data: &DataDir,
        listener: &TcpListener,
    ) -> anyhow::Result<Option<Self>> {
        if let Some(file) = &flags.http_token {
            return Ok(Some(Self::read(file)?));
        }
        if !super::is_public(listener) && flags.allow_host.is_empty() {
            return Ok(None);
        }
        let file = data.path().join(FILE_NAME);
        if file.try_exists().is_ok_and(|exists| !exists) {
            let secret = random_bytes::<24>().map(|byte| format!("{byte:02x}")).concat();
            write_private(&file, format!("{secret}\n").as_bytes()).with_context(|| {
                format!(
                    "cannot write {}: fix that, or name a file with --http-token",
                    file.display()
                )
            })?;
        }
        tracing::info!("changes over HTTP need the token in {}", file.display());
        Ok(Some(Self::read(&file)?))
    }

    /// The token that a daemon with these flags would ask for, if it can be read here.
    pub fn find(
        flags: &AdminFlags,
        common: &CommonFlags,
        daemon_name: &str,
    ) -> Result<Option<Self>, FileError> {
        if let Some(file) = &flags.http_token {
            return Self::read(file).map(Some);
        }
        let folder = DataDir::locate(common.data.as_deref(), daemon_name).ok();
        Ok(folder.and_then(|folder| Self::read(&folder.join(FILE_NAME)).ok()))
    }

    /// The value of an `Authorization` header that bears it.
    pub fn authorization(&self) -> String {
        format!("Bearer {}", self.0)
    }

    pub(super) fn read(file: &Path) -> Result<Self, FileError> {
        let text = read_text(file)?;
        let token = text.trim();
        if LENGTHS.contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(Self(token.into()));
        }
        let cause = "this is not a token: write one word of 16 or more ASCII characters, as \
                     `openssl rand -hex 24` does";
        Err(FileError { path: file.into(), line: None, cause: cause.into() })
    }

    pub(super) fn is_in(&self, headers: &HeaderMap) -> bool {
        let credentials = headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
        credentials.and_then(|it| it.split_once(' ')).is_some_and(|(scheme, token)| {
            // Comparing hashes, the time that it takes says nothing of the token.
            scheme.eq_ignore_ascii_case("bearer")
                && Hash::of(token.trim().as_bytes()) == Hash::of(self.0.as_bytes())
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(hidden)")
    }
}
