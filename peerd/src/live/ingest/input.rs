//! Where a broadcast's packets come from, as the user writes it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// One rendition's source.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Input {
    Standard,
    /// An address of this machine, or a multicast group.
    Udp {
        host: String,
        port: u16,
    },
    /// A named pipe, or a file.
    Path(PathBuf),
}

impl FromStr for Input {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str = "write - for standard input, udp://HOST:PORT, or a named pipe's path";
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("udp") => {
                udp(rest).ok_or_else(|| {
                    "write a host and a port, like udp://127.0.0.1:5000 or udp://[::1]:5000".into()
                })
            }
            Some((scheme, _)) => Err(format!(
                "{scheme}:// cannot be read directly: pipe it in with \
                 `ffmpeg -i URL -c copy -f mpegts -`, or {FORMS}"
            )),
            None if text.is_empty() => Err(FORMS.into()),
            None if text == "-" => Ok(Self::Standard),
            None => Ok(Self::Path(text.into())),
        }
    }
}

fn udp(text: &str) -> Option<Input> {
    // The options are ffmpeg's and the @ is VLC's, so that their addresses can be pasted.
    let address = text.split('?').next()?.trim_end_matches('/');
    let (host, port) = address.strip_prefix('@').unwrap_or(address).rsplit_once(':')?;
    let host = match host.strip_prefix('[') {
        Some(bracketed) => bracketed.strip_suffix(']')?,
        None if host.contains([':', '@', '/']) => return None,
        None if host.is_empty() => "0.0.0.0",
        None => host,
    };
    Some(Input::Udp { host: host.into(), port: port.parse().ok()? })
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard => f.write_str("standard input"),
            Self::Udp { host, port } if host.contains(':') => write!(f, "udp://[{host}]:{port}"),
            Self::Udp { host, port } => write!(f, "udp://{host}:{port}"),
            Self::Path(path) => path.display().fmt(f),
        }
    }
}
