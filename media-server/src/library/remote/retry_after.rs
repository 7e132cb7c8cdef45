//! Keeps to a server's `Retry-After` (RFC 9110, section 10.2.3).

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use ureq::http::{HeaderMap, StatusCode, header};

/// A server that asks for more is tried again after this.
const LONGEST: Duration = Duration::from_secs(600);
const MAX_PATHS: usize = 1024;

/// Until when the whole server (`None`), or one path, is to be left alone.
#[derive(Debug, Default)]
pub(super) struct Pauses(HashMap<Option<String>, Instant>);

impl Pauses {
    pub(super) fn note(
        &mut self,
        now: Instant,
        path: &str,
        status: StatusCode,
        headers: &HeaderMap,
    ) {
        self.0.retain(|_, until| *until > now);
        let Some(pause) = asked_for(headers).filter(|_| status.as_u16() >= 429) else { return };
        // A limit on requests is for all of them, while one file's back end may be down alone.
        let is_general = status == StatusCode::TOO_MANY_REQUESTS || self.0.len() >= MAX_PATHS;
        let until = self.0.entry((!is_general).then(|| path.into())).or_insert(now);
        *until = (now + pause.min(LONGEST)).max(*until);
    }

    pub(super) fn left(&self, now: Instant, path: &str) -> Duration {
        let until = self.0.get(&None).max(self.0.get(&Some(path.into())));
        until.map_or(Duration::ZERO, |until| until.saturating_duration_since(now))
    }
}

fn asked_for(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    // The server's clock may differ from ours.
    let from_date = || {
        date(header::RETRY_AFTER)?
            .duration_since(date(header::DATE).unwrap_or_else(SystemTime::now))
            .ok()
    };
    text(header::RETRY_AFTER)?.parse().ok().map(Duration::from_secs).or_else(from_date)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds for which the path that was asked for, and another, are left alone.
    fn pauses(status: u16, retry_after: &str) -> [u64; 2] {
        let headers =
            [(header::RETRY_AFTER, retry_after), (header::DATE, "Sun, 06 Nov 1994 08:49:37 GMT")];
        let headers =
            headers.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
        let (mut pauses, now) = (Pauses::default(), Instant::now());
        pauses.note(now, "/a", status.try_into().unwrap(), &headers);
        ["/a", "/b"].map(|path| pauses.left(now, path).as_secs())
    }

    #[test]
    fn a_pause_is_in_seconds_or_until_a_date_and_has_a_limit() {
        assert_eq!(pauses(429, "3"), [3, 3]);
        assert_eq!(pauses(503, "Sun, 06 Nov 1994 08:50:00 GMT"), [23, 0]);
        assert_eq!(pauses(503, "18446744073709551615"), [600, 0]);
        assert_eq!([pauses(503, "soon"), pauses(200, "3")], [[0; 2]; 2]);
    }
}
