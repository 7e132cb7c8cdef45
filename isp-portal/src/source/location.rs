//! A file or an HTTP(S) URL, and reading it within limits of size and time.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use tributary_daemon::text::read_text;
use ureq::http::Uri;
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Proxy};

use crate::alto;

/// The same as for a file: room for the Internet's whole routing table.
const MAX_BYTES: u64 = 32 << 20;
/// Enough for that much at 5 Mbit/s.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone)]
pub(crate) enum Location {
    File(PathBuf),
    Url(Uri),
}

impl Location {
    pub(super) fn path(&self) -> Option<&PathBuf> {
        if let Self::File(path) = self { Some(path) } else { None }
    }

    pub(super) fn read(&self, media_type: &str) -> anyhow::Result<String> {
        let url = match self {
            Self::File(path) => return Ok(read_text(path)?),
            Self::Url(url) => url,
        };
        let text = agent(url)
            .get(url)
            .header("accept", format!("{media_type},{},application/json;q=0.5", alto::ERROR))
            .call()
            .and_then(|reply| {
                reply.into_body().into_with_config().limit(MAX_BYTES).read_to_string()
            });
        let text = text.map_err(|error| match error {
            ureq::Error::BodyExceedsLimit(_) => {
                anyhow!("{self} is over {} MiB: check that it is the right URL", MAX_BYTES >> 20)
            }
            error => anyhow!("cannot fetch {self} ({error}): check the URL and its server"),
        })?;
        Ok(text.trim_start_matches('\u{feff}').to_owned())
    }
}

fn agent(url: &Uri) -> Agent {
    #[allow(deprecated, reason = "ring is what the transport uses, and needs only a C compiler")]
    let provider = rustls::crypto::ring::default_provider();
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(Arc::new(provider));
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    Agent::config_builder()
        .tls_config(tls.build())
        .proxy(Proxy::try_from_env().filter(|_| !is_local))
        // A redirect must not strip the protection that was asked for.
        .https_only(url.scheme_str() == Some("https"))
        .timeout_global(Some(PATIENCE))
        .build()
        .into()
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.contains("://") {
            return Ok(Self::File(text.into()));
        }
        let is_web = |url: &Uri| matches!(url.scheme_str(), Some("http" | "https"));
        let url = text.trim().parse().ok().filter(is_web);
        url.map(Self::Url)
            .ok_or("write a file's path, or a URL like https://example.org/networkmap")
    }
}

/// Leaves out a URL's user, password and query, since logs and the status show it.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(url) => {
                let site = url.authority().and_then(|site| site.as_str().rsplit('@').next());
                let (scheme, site) =
                    (url.scheme_str().unwrap_or_default(), site.unwrap_or_default());
                write!(f, "{scheme}://{site}{}", url.path())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_without_its_secrets() {
        let url: Location = "https://me:secret@example.org:8443/map?key=secret".parse().unwrap();
        assert_eq!(url.to_string(), "https://example.org:8443/map");
        assert!("ftp://example.org/map".parse::<Location>().is_err());
    }
}
