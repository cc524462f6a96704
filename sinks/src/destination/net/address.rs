//! Where a collector listens, and what it speaks.

use std::{fmt, path::PathBuf, str::FromStr};

use super::masking::without_secrets;
#[cfg(feature = "otlp")]
use super::otlp::Url;
use crate::error::{Error, invalid};

const USAGE: &str = "use tcp://host:port, udp://host:port, unix:///path, unixgram:///path, syslog, \
    syslog+tcp://host:port, syslog+udp://host:port, syslog+unix:///path, journald or journald:///path; or, with \
    their features, tls://host:port, syslog+tls://host:port, otlp, otlp+http://host:port or otlp+https://host:port";
const SYSLOG_SOCKET: &str = if cfg!(target_vendor = "apple") {
    "/var/run/syslog"
} else if cfg!(any(target_os = "freebsd", target_os = "netbsd", target_os = "dragonfly")) {
    "/var/run/log"
} else {
    "/dev/log"
};
/// The longest message that rsyslog takes unless it is told otherwise.
const SYSLOG_LIMIT: usize = 8096;
/// What RFC 5424 has every receiver take. It holds the longest header and the marker.
const SMALLEST_SYSLOG_LIMIT: usize = 480;

/// The address of a collector, such as `tcp://logs.example:5170`. Make one with `parse`.
///
/// | Address | What is sent |
/// | --- | --- |
/// | `tcp://host:port`, `unix:///path` | Lines, on a stream. |
/// | `udp://host:port`, `unixgram:///path` | One line in each datagram. |
/// | `syslog+tcp://host:port` | RFC 5424 messages, octet-counted. |
/// | `syslog+udp://host:port` | One RFC 5424 message in each datagram. |
/// | `syslog`, `syslog+unix:///path` | Traditional messages, to the system's socket or that one. |
/// | `journald`, `journald:///path` | Journal entries with fields. |
/// | `tls://host:port`, `syslog+tls://host:port` | The same as over `tcp`, encrypted. Needs the feature `tls`. |
/// | `otlp+http://host:port`, `otlp+https://host:port` | OTLP batches, to `/v1/logs` unless it has a path. Needs the feature `otlp`, and `tls` for `https`. |
/// | `otlp` | The same, to where the `OTEL_EXPORTER_OTLP_` variables point when it is parsed. |
///
/// A syslog message is cut at 8,096 bytes, unless the address ends in a limit such as `?max_bytes=65536`.
/// An OTLP address may have a `user:password@`, a path of its own and a query. `Display` and `Debug` show none of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// As it was written, less its secrets.
    shown: String,
    pub(super) protocol: Protocol,
    pub(super) endpoint: Endpoint,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Lines,
    Syslog {
        max_bytes: usize,
    },
    Journald,
    #[cfg(feature = "otlp")]
    Otlp(Box<Url>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Endpoint {
    Tcp(String, Security),
    Udp(String),
    UnixStream(PathBuf),
    UnixDatagram(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Security {
    Plain,
    #[cfg(feature = "tls")]
    Tls,
}

impl Security {
    pub fn tls() -> Result<Self, Error> {
        #[cfg(feature = "tls")]
        return Ok(Self::Tls);
        #[cfg(not(feature = "tls"))]
        Err(built_without("feature `tls`"))
    }
}

#[cfg(not(all(feature = "otlp", feature = "tls")))]
fn built_without(features: &str) -> Error {
    invalid(format_args!("this program was built without rlog's {features}"))
}

impl Address {
    /// Whether what is sent to it is encrypted.
    #[doc(hidden)]
    pub fn is_tls(&self) -> bool {
        matches!(self.endpoint, Endpoint::Tcp(_, security) if security != Security::Plain)
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_syslog = text.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("syslog"));
        let (address, max_bytes) = match text.rsplit_once('?') {
            Some((address, option)) if is_syslog && option.contains('=') => (address, max_bytes(option)?),
            _ => (text, SYSLOG_LIMIT),
        };
        let syslog = Protocol::Syslog { max_bytes };
        let (scheme, place) =
            address.split_once("://").map_or((address, None), |(scheme, place)| (scheme, Some(place)));
        let (protocol, endpoint) = match (scheme.to_ascii_lowercase().as_str(), place) {
            ("tcp", Some(place)) => (Protocol::Lines, Endpoint::Tcp(host_and_port(place)?, Security::Plain)),
            ("tls", Some(place)) => (Protocol::Lines, Endpoint::Tcp(host_and_port(place)?, Security::tls()?)),
            ("udp", Some(place)) => (Protocol::Lines, Endpoint::Udp(host_and_port(place)?)),
            ("unix", Some(place)) => (Protocol::Lines, Endpoint::UnixStream(path(place)?)),
            ("unixgram", Some(place)) => (Protocol::Lines, Endpoint::UnixDatagram(path(place)?)),
            ("syslog+tcp", Some(place)) => (syslog, Endpoint::Tcp(host_and_port(place)?, Security::Plain)),
            ("syslog+tls", Some(place)) => (syslog, Endpoint::Tcp(host_and_port(place)?, Security::tls()?)),
            ("syslog+udp", Some(place)) => (syslog, Endpoint::Udp(host_and_port(place)?)),
            ("syslog+unix", Some(place)) => (syslog, Endpoint::UnixDatagram(path(place)?)),
            ("syslog", None) => (syslog, Endpoint::UnixDatagram(path(SYSLOG_SOCKET)?)),
            ("journald", place) => (
                Protocol::Journald,
                Endpoint::UnixDatagram(path(place.unwrap_or("/run/systemd/journal/socket"))?),
            ),
            #[cfg(feature = "otlp")]
            ("otlp", None) => Url::from_environment()?.into_address(),
            #[cfg(feature = "otlp")]
            ("otlp+http" | "otlp+https", Some(_)) => {
                Url::of_address(&address["otlp+".len()..])?.into_address()
            }
            #[cfg(not(any(feature = "otlp", feature = "tls")))]
            ("otlp+https", Some(_)) => return Err(built_without("features `otlp` and `tls`")),
            #[cfg(not(feature = "otlp"))]
            (scheme @ ("otlp" | "otlp+http" | "otlp+https"), _) if (scheme == "otlp") == place.is_none() => {
                return Err(built_without("feature `otlp`"));
            }
            ("http" | "https", Some(_)) => {
                return Err(invalid("for an OpenTelemetry collector, put otlp+ before the URL"));
            }
            _ => return Err(invalid(USAGE)),
        };
        Ok(Self { shown: without_secrets(text), protocol, endpoint })
    }
}

fn max_bytes(option: &str) -> Result<usize, Error> {
    let bytes = option.strip_prefix("max_bytes=").and_then(|bytes| bytes.parse().ok());
    bytes.filter(|bytes| *bytes >= SMALLEST_SYSLOG_LIMIT).ok_or_else(|| {
        invalid(format_args!("use ?max_bytes= with a whole number of at least {SMALLEST_SYSLOG_LIMIT}"))
    })
}

pub(super) fn host_and_port(place: &str) -> Result<String, Error> {
    let place = place.strip_suffix('/').unwrap_or(place);
    let is_name =
        |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let valid = place.rsplit_once(':').is_some_and(|(host, port)| {
        port.parse::<std::num::NonZeroU16>().is_ok()
            && (is_name(host) || place.parse::<std::net::SocketAddr>().is_ok())
    });
    valid
        .then(|| place.to_owned())
        .ok_or_else(|| invalid("use host:port or [IPv6]:port, with a port from 1 to 65535"))
}

fn path(place: &str) -> Result<PathBuf, Error> {
    match place {
        _ if cfg!(not(unix)) => Err(invalid("local sockets need Unix")),
        _ if place.len() > 1 && place.starts_with('/') => Ok(place.into()),
        _ => Err(invalid("use an absolute path, so three slashes in a row")),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.shown)
    }
}
