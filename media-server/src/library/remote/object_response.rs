//! Rewrites what real servers answer for an object into the one form that `object_store` accepts.

use std::io::ErrorKind;
use std::ops::Range;

use ureq::http::response::Parts;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::client::Fault;

/// Marks a request for an object's bytes.
#[derive(Debug, Clone, Copy)]
pub(super) struct ForObject {
    /// Its size on the server, as listed.
    pub(super) bytes: u64,
    /// Whether it may come compressed. A `.gz` file is meant to.
    pub(super) takes_gzip: bool,
}

const CHANGED: Fault = Fault(ErrorKind::Interrupted, "its size is not what the listing says");

/// Checks the answer to a `GET`, and returns which bytes of its body are the ones asked for. They
/// may be fewer.
pub(super) fn fit_get(
    object: ForObject,
    asked: Option<Range<u64>>,
    head: &mut Parts,
) -> Result<Range<u64>, Fault> {
    match &*text(&head.headers, header::CONTENT_ENCODING).to_ascii_lowercase() {
        "" | "identity" | "utf-8" | "aws-chunked" => {}
        "gzip" | "x-gzip" if object.takes_gzip => {}
        "gzip" | "x-gzip" => return Err(Fault(ErrorKind::InvalidData, "it is compressed")),
        _ => {
            return Err(Fault(
                ErrorKind::InvalidInput,
                "its Content-Encoding is not gzip; store it plain",
            ));
        }
    }
    let (sent, total) = match head.status {
        StatusCode::PARTIAL_CONTENT => content_range(text(&head.headers, header::CONTENT_RANGE))
            .ok_or(Fault(ErrorKind::InvalidInput, "the server's Content-Range is malformed"))?,
        _ => (0..object.bytes, text(&head.headers, header::CONTENT_LENGTH).parse().ok()),
    };
    if total.is_some_and(|total| total != object.bytes) {
        return Err(CHANGED);
    }
    let wanted = asked.clone().unwrap_or(0..object.bytes);
    if !sent.contains(&wanted.start) && !wanted.is_empty() {
        return Err(Fault(
            ErrorKind::InvalidInput,
            "the server sends another range than was asked for",
        ));
    }
    // Back ends differ in these, and the blocks' hashes tell versions apart anyway.
    let mut headers = vec![
        (header::ETAG, "any".into()),
        (header::LAST_MODIFIED, httpdate::fmt_http_date(std::time::UNIX_EPOCH)),
        (header::CONTENT_LENGTH, (wanted.end - wanted.start).to_string()),
    ];
    headers.extend(asked.as_ref().map(|it| {
        (header::CONTENT_RANGE, format!("bytes {}-{}/{}", it.start, it.end - 1, object.bytes))
    }));
    head.headers = headers
        .into_iter()
        .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?)))
        .collect();
    // A whole object that goes on past its listed size must be noticed.
    let end = if asked.is_some() { wanted.end.min(sent.end) } else { u64::MAX };
    Ok(wanted.start.saturating_sub(sent.start)..end.saturating_sub(sent.start))
}

/// Keeps what marks a version, if it is well formed.
pub(super) fn fit_head(head: &mut Parts) -> Result<(), Fault> {
    let headers = std::mem::take(&mut head.headers);
    let bytes: u64 = text(&headers, header::CONTENT_LENGTH)
        .parse()
        .or(Err(Fault(ErrorKind::InvalidInput, "the server gives no Content-Length for it")))?;
    let date = httpdate::parse_http_date(text(&headers, header::LAST_MODIFIED))
        .map(httpdate::fmt_http_date);
    head.headers.insert(header::CONTENT_LENGTH, bytes.into());
    for (name, value) in [
        (header::ETAG, text(&headers, header::ETAG)),
        (header::LAST_MODIFIED, &date.unwrap_or_default()),
    ] {
        head.headers
            .extend(value.parse().ok().filter(|_| !value.is_empty()).map(|value| (name, value)));
    }
    Ok(())
}

/// The range that a request asks for.
pub(super) fn asked_range(headers: &HeaderMap) -> Option<Range<u64>> {
    span(text(headers, header::RANGE).strip_prefix("bytes=")?)
}

fn content_range(text: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (range, total) =
        text.strip_prefix("bytes")?.trim_start_matches([' ', '=']).split_once('/')?;
    Some((span(range)?, total.parse().ok()))
}

fn span(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|it| !it.is_empty())
}

fn text(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(content_range: &str) -> Result<Range<u64>, ErrorKind> {
        let response =
            ureq::http::Response::builder().status(206).header("content-range", content_range);
        let mut head = response.body(()).unwrap().into_parts().0;
        fit_get(ForObject { bytes: 100, takes_gzip: false }, Some(10..20), &mut head)
            .map_err(|fault| fault.0)
    }

    #[test]
    fn a_range_may_come_shorter_or_longer_but_not_from_elsewhere() {
        assert_eq!(
            ["bytes 10-19/100", "bytes 10-12/*", "bytes 0-99/100"].map(fit),
            [Ok(0..10), Ok(0..3), Ok(10..20)]
        );
        assert_eq!(fit("bytes 10-19/101"), Err(ErrorKind::Interrupted));
        for wrong in ["bytes 11-19/100", "bytes 0-9/100", "bytes 10-18446744073709551615/100", ""] {
            assert_eq!(fit(wrong), Err(ErrorKind::InvalidInput), "{wrong}");
        }
    }
}
