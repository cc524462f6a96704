//! Syslog messages: RFC 5424 on the network, with the octet counting of RFC 6587 on TCP, and the
//! traditional form on a local socket.

use std::io::Write;

use super::address::Endpoint;
use crate::format::time::{Clock, TimeFormat};
use crate::format::{escape, text};
use crate::record::{CUT_MARKER, Record, clip};
use crate::{level::Level, os};

/// No message over UDP, or to a local socket, is longer, whatever the address allows. The BSDs and macOS
/// refuse more unless they are tuned.
const LARGEST_DATAGRAMS: [usize; 2] =
    if cfg!(any(target_os = "linux", target_os = "android", windows)) { [65_000; 2] } else { [9216, 2048] };
pub(super) const EXACT_TIME: &str = "2006-01-02T15:04:05.000000Z07:00";

/// The kind of program that syslog and journald file a record under.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Facility {
    #[default]
    User = 1,
    Mail = 2,
    Daemon = 3,
    Auth = 4,
    Cron = 9,
    AuthPriv = 10,
    Local0 = 16,
    Local1,
    Local2,
    Local3,
    Local4,
    Local5,
    Local6,
    Local7,
}

pub(super) fn severity(level: Level) -> u8 {
    match level {
        Level::Critical => 2,
        Level::Error => 3,
        Level::Warn => 4,
        Level::Audit => 5,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    }
}

#[derive(Debug)]
pub(super) struct Syslog {
    facility: Facility,
    counted: bool,
    max_bytes: usize,
    version: &'static str,
    clock: Clock,
    /// What stands between the time and the text.
    origin: String,
}

/// A header field: printable ASCII with no space, and nothing that ends a traditional tag.
fn word(text: &str, limit: usize) -> String {
    let plain = text.chars().map(|c| if c.is_ascii_graphic() && !"[]:".contains(c) { c } else { '_' });
    Some(plain.take(limit).collect::<String>()).filter(|word| !word.is_empty()).unwrap_or_else(|| "-".into())
}

impl Syslog {
    pub fn new(endpoint: &Endpoint, max_bytes: usize, facility: Facility, app_name: &str) -> Self {
        let (app, pid) = (word(app_name, 48), std::process::id());
        let (version, time, origin) = match endpoint {
            Endpoint::Tcp(..) | Endpoint::Udp(_) => {
                let host = word(&os::hostname().unwrap_or_default(), 255);
                ("1 ", EXACT_TIME, format!(" {host} {app} {pid} - - "))
            }
            _ => ("", "Stamp", format!(" {app}[{pid}]: ")),
        };
        let counted = matches!(endpoint, Endpoint::Tcp(..));
        let max_bytes = match (endpoint, LARGEST_DATAGRAMS) {
            (Endpoint::Tcp(..), _) => max_bytes,
            (Endpoint::Udp(_), [largest, _]) | (_, [_, largest]) => max_bytes.min(largest),
        };
        Self { facility, counted, max_bytes, version, clock: Clock::new(TimeFormat::go(time)), origin }
    }

    pub fn encode(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        let start = out.len();
        let _ = write!(out, "<{}>{}", self.facility as u8 * 8 + severity(record.level()), self.version);
        self.clock.write(record.head.nanos, out);
        out.extend_from_slice(self.origin.as_bytes());
        text::logger(record, out);
        escape::name(out, escape::without_line_end(record.message));
        text::fields(record, out);
        if out.len() - start > self.max_bytes {
            let whole = str::from_utf8(&out[start..]).unwrap_or_default();
            out.truncate(start + clip(whole, self.max_bytes - CUT_MARKER.len()).len());
            out.extend_from_slice(CUT_MARKER.as_bytes());
        }
        if self.counted {
            let length = out.len() - start;
            out.splice(start..start, itoa::Buffer::new().format(length).bytes().chain([b' ']));
        }
    }
}
