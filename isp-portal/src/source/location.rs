//! A file or an HTTP(S) URL, and reading it within limits of size and time.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use tributary_daemon::outbound::{Client, Login};
use tributary_daemon::text::read_text;
use ureq::http::{Request, Uri};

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
        let text = fetch(url, media_type).map_err(|error| match error.downcast_ref() {
            Some(ureq::Error::BodyExceedsLimit(_)) => {
                anyhow!("{self} is over {} MiB: check that it is the right URL", MAX_BYTES >> 20)
            }
            _ => anyhow!(
                "cannot fetch {self} ({error}): check the URL, any password, and its server"
            ),
        })?;
        Ok(text.trim_start_matches('\u{feff}').to_owned())
    }
}

fn fetch(url: &Uri, media_type: &str) -> anyhow::Result<String> {
    let site = url.authority().map(|site| site.as_str()).unwrap_or_default();
    let (user, host) = site.rsplit_once('@').unwrap_or(("", site));
    let (scheme, rest) =
        (url.scheme_str().unwrap_or_default(), url.path_and_query().map_or("/", |it| it.as_str()));
    let accepted = format!("{media_type},{},application/json;q=0.5", alto::ERROR);
    let request =
        Request::get(format!("{scheme}://{host}{rest}")).header("accept", accepted).body(None)?;
    let mut client = Client::default();
    (client.login, client.answer_patience) = (Login::from_userinfo(user), PATIENCE);
    let response = client.send(request, PATIENCE)?;
    ensure!(response.status().is_success(), "the server answers {}", response.status());
    Ok(response.into_body().into_with_config().limit(MAX_BYTES).read_to_string()?)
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
