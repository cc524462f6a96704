//! What a collector's reply means for the batch.

use std::io::{self, Read};
use std::time::Duration;

use flate2::read::GzDecoder;
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use prost::Message;
use ureq_proto::http::header::{self, HeaderName};

use super::http::{REPLY_BYTES, Reply};

/// No `Retry-After` is followed for longer.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub(super) enum Verdict {
    Taken {
        warning: Option<String>,
    },
    /// That many of its records are lost, and it must not be sent again.
    Refused {
        records: usize,
        reason: String,
    },
    Retry {
        reason: String,
        after: Option<Duration>,
    },
}

#[derive(Message)]
struct ExportLogsServiceResponse {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected_log_records: i64,
    #[prost(string, tag = "2")]
    error_message: String,
}

/// The body of a refusal.
#[derive(Message)]
struct Status {
    #[prost(string, tag = "2")]
    message: String,
}

impl Verdict {
    /// For a batch of `records`.
    pub fn of(reply: &Reply, records: usize) -> Self {
        let status = reply.head.status();
        if status.is_success() {
            return Self::of_success(reply, records).unwrap_or_else(|cause| Self::Refused {
                records,
                reason: format!(
                    "its reply is no acknowledgement, so the records may not have arrived: {cause}"
                ),
            });
        }
        let reason = match said(reply) {
            _ if status.is_redirection() => format!("it answered {status}, and rlog follows no redirect"),
            Some(said) => format!("it answered {status}: {said}"),
            None => format!("it answered {status}"),
        };
        match status.as_u16() {
            429 | 502 | 503 | 504 => Self::Retry { reason, after: retry_after(reply) },
            _ => Self::Refused { records, reason },
        }
    }

    fn of_success(reply: &Reply, records: usize) -> io::Result<Self> {
        let (body, kind) = (body(reply)?, text(reply, header::CONTENT_TYPE));
        let response = match ExportLogsServiceResponse::decode(&*body) {
            _ if kind.contains("html") && !body.is_empty() => {
                return Err(io::Error::other("it is a web page"));
            }
            Ok(response) => response,
            Err(fault) if kind.contains("protobuf") => return Err(fault.into()),
            // Some services answer `{}` or `OK`.
            Err(_) => ExportLogsServiceResponse::default(),
        };
        let PartialSuccess { rejected_log_records, error_message } =
            response.partial_success.unwrap_or_default();
        Ok(match rejected_log_records.clamp(0, records as i64) as usize {
            0 => Self::Taken { warning: Some(error_message).filter(|warning| !warning.is_empty()) },
            records => {
                Self::Refused { records, reason: format!("it rejected a part of a batch: {error_message}") }
            }
        })
    }
}

fn text(reply: &Reply, name: HeaderName) -> &str {
    reply.head.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim()
}

fn body(reply: &Reply) -> io::Result<Vec<u8>> {
    let body = reply.body.as_ref().map_err(|cause| io::Error::other(cause.to_string()))?;
    if body.is_empty() || !text(reply, header::CONTENT_ENCODING).eq_ignore_ascii_case("gzip") {
        return Ok(body.clone());
    }
    let mut plain = Vec::new();
    GzDecoder::new(&**body).take(REPLY_BYTES as u64).read_to_end(&mut plain)?;
    if plain.len() < REPLY_BYTES { Ok(plain) } else { Err(io::Error::other("the reply unpacks to too much")) }
}

/// The collector's words for a refusal. A proxy's are plain text.
fn said(reply: &Reply) -> Option<String> {
    let (body, kind) = (body(reply).ok()?, text(reply, header::CONTENT_TYPE));
    let said = match Status::decode(&*body) {
        _ if kind.contains("html") => return None,
        Ok(status) if !status.message.is_empty() => status.message,
        _ if kind.contains("protobuf") => return None,
        _ => String::from_utf8(body).ok()?,
    };
    Some(said.trim().to_owned()).filter(|said| !said.is_empty())
}

/// It is a number of seconds or a date.
fn retry_after(reply: &Reply) -> Option<Duration> {
    let text = text(reply, header::RETRY_AFTER);
    let until =
        |date: Timestamp| Duration::try_from(date.duration_since(Timestamp::now())).unwrap_or_default();
    let pause = text
        .parse()
        .map(Duration::from_secs)
        .or_else(|_| DateTimeParser::new().parse_timestamp(text).map(until));
    pause.ok().map(|pause| pause.min(LONGEST_PAUSE))
}
