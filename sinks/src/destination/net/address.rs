//! Where a collector listens, and what it speaks.

use std::{fmt, path::PathBuf, str::FromStr};

use crate::error::{Error, invalid};

const USAGE: &str = "use tcp://host:port, udp://host:port, unix:///path, unixgram:///path, syslog, \
    syslog+tcp://host:port, syslog+udp://host:port, syslog+unix:///path, journald or journald:///path";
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
/// | `syslog`, `syslog+unix:///path` | Traditional messages, to `/dev/log` or that socket. |
/// | `journald`, `journald:///path` | Journal entries with fields. |
///
/// A syslog message is cut at 8,096 bytes, unless the address ends in a limit such as `?max_bytes=65536`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    source: String,
    pub(super) protocol: Protocol,
    pub(super) endpoint: Endpoint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Lines,
    Syslog { max_bytes: usize },
    Journald,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Endpoint {
    Tcp(String),
    Udp(String),
    UnixStream(PathBuf),
    UnixDatagram(PathBuf),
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
            ("tcp", Some(place)) => (Protocol::Lines, Endpoint::Tcp(host_and_port(place)?)),
            ("udp", Some(place)) => (Protocol::Lines, Endpoint::Udp(host_and_port(place)?)),
            ("unix", Some(place)) => (Protocol::Lines, Endpoint::UnixStream(path(place)?)),
            ("unixgram", Some(place)) => (Protocol::Lines, Endpoint::UnixDatagram(path(place)?)),
            ("syslog+tcp", Some(place)) => (syslog, Endpoint::Tcp(host_and_port(place)?)),
            ("syslog+udp", Some(place)) => (syslog, Endpoint::Udp(host_and_port(place)?)),
            ("syslog+unix", Some(place)) => (syslog, Endpoint::UnixDatagram(path(place)?)),
            ("syslog", None) => (syslog, Endpoint::UnixDatagram("/dev/log".into())),
            ("journald", place) => (
                Protocol::Journald,
                Endpoint::UnixDatagram(path(place.unwrap_or("/run/systemd/journal/socket"))?),
            ),
            _ => return Err(invalid(USAGE)),
        };
        Ok(Self { source: text.to_owned(), protocol, endpoint })
    }
}

fn max_bytes(option: &str) -> Result<usize, Error> {
    let bytes = option.strip_prefix("max_bytes=").and_then(|bytes| bytes.parse().ok());
    bytes.filter(|bytes| *bytes >= SMALLEST_SYSLOG_LIMIT).ok_or_else(|| {
        invalid(format_args!("use ?max_bytes= with a whole number of at least {SMALLEST_SYSLOG_LIMIT}"))
    })
}

fn host_and_port(place: &str) -> Result<String, Error> {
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
        f.pad(&self.source)
    }
}
