//! What OpenTelemetry's standard variables say: headers, the resource, the time limit and TLS files.

use std::fmt;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ureq_proto::http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::url::{Url, decoded};
use crate::destination::net::tcp::TlsFiles;
use crate::error::{Error, invalid};
use crate::os;
use crate::record::{Fields, REDACTED};
use crate::runtime::{environment, errors};

const USUAL_TIMEOUT: Duration = Duration::from_secs(10);
/// A shorter word of a secret, such as a flag's `1`, is not looked for in what a collector says.
const SHORTEST_SECRET: usize = 4;
/// The headers that frame a request.
const RESERVED: [HeaderName; 6] = [
    header::CONNECTION,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
    header::EXPECT,
    header::TRANSFER_ENCODING,
];

#[derive(Clone, Default)]
pub struct Options {
    pub(super) headers: HeaderMap,
    /// Whatever a collector might quote that is secret.
    secrets: Vec<String>,
    attributes: Vec<(String, String)>,
    timeout: Option<Duration>,
}

fn variable(name: &str) -> Option<String> {
    let value = environment::variable(name)?.to_string_lossy().into_owned();
    // `docker --env-file` leaves the quotes in.
    let inside = |quote: char| value.trim().strip_prefix(quote)?.strip_suffix(quote);
    Some(['"', '\''].into_iter().find_map(inside).unwrap_or(&value).trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The name and the value of the exporter's variable for logs, or else of that for all signals.
pub(super) fn exporter_variable(ending: &str) -> Option<(String, String)> {
    let names = ["LOGS_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{ending}"));
    names.into_iter().find_map(|name| variable(&name).map(|value| (name, value)))
}

/// Gives `take` each `key=value` of the variable `name`. A bad one is told of by its number, never its text.
fn read_pairs(name: &str, text: &str, mut take: impl FnMut(&str, &str) -> Result<(), Error>) {
    for (number, pair) in (1..).zip(text.split(',')).filter(|(_, pair)| !pair.trim().is_empty()) {
        let taken = match pair.split_once('=').filter(|(key, _)| !key.trim().is_empty()) {
            Some((key, value)) => take(&decoded(key.trim()), &decoded(value.trim())),
            None => Err(invalid("write key=value, with commas between pairs")),
        };
        if let Err(fault) = taken {
            errors::report(invalid(format_args!("pair {number} of {name} is left out: {fault}")));
        }
    }
}

impl Options {
    pub fn from_environment() -> (Self, TlsFiles) {
        let mut options = Self::default();
        if let Some((name, text)) = exporter_variable("HEADERS") {
            read_pairs(&name, &text, |name, value| options.add_header(name, value));
        }
        let name = "OTEL_RESOURCE_ATTRIBUTES";
        read_pairs(name, &variable(name).unwrap_or_default(), |key, value| {
            options.attributes.push((key.into(), value.into()));
            Ok(())
        });
        options
            .attributes
            .extend(variable("OTEL_SERVICE_NAME").map(|service| ("service.name".into(), service)));
        if let Some((name, text)) = exporter_variable("TIMEOUT") {
            match text.parse::<std::num::NonZeroU32>() {
                Ok(millis) => options.timeout = Some(Duration::from_millis(millis.get().into())),
                Err(_) => errors::report(invalid(format_args!(
                    "{name}={text:?}: use a number of milliseconds above zero"
                ))),
            }
        }
        let path = |ending| exporter_variable(ending).and_then(|(_, path)| std::path::absolute(path).ok());
        (
            options,
            TlsFiles { ca: path("CERTIFICATE"), cert: path("CLIENT_CERTIFICATE"), key: path("CLIENT_KEY") },
        )
    }

    pub fn add_header(&mut self, name: &str, text: &str) -> Result<(), Error> {
        let name: HeaderName = name.parse().map_err(|_| invalid("HTTP allows no header of this name"))?;
        if RESERVED.contains(&name) {
            return Err(invalid(format_args!("the header {name} is rlog's to set")));
        }
        let value = HeaderValue::from_str(text).ok().filter(|_| text.is_ascii());
        let value = value.ok_or_else(|| invalid("a header's value must be printable ASCII"))?;
        self.headers.try_insert(name, value).map_err(|_| invalid("there are too many headers"))?;
        self.secrets.extend(text.split_whitespace().map(String::from));
        Ok(())
    }

    /// With the credentials of `url` as a header, and among the secrets.
    pub(super) fn for_url(&self, url: &Url) -> Self {
        let mut options = self.clone();
        if let Some(credentials) = &url.credentials {
            let _ = options
                .add_header("authorization", &format!("Basic {}", BASE64_STANDARD.encode(credentials)));
            options.secrets.extend(credentials.splitn(2, ':').map(String::from));
        }
        for pair in url.target.query().unwrap_or_default().split('&') {
            let value = pair.split_once('=').map_or(pair, |(_, value)| value);
            options.secrets.extend([value.to_owned(), decoded(value)]);
        }
        // A collector may quote a part, or escape the punctuation.
        let words = options.secrets.iter().flat_map(|secret| secret.split(|c: char| !c.is_alphanumeric()));
        options.secrets.extend(Vec::from_iter(words.map(String::from)));
        options.secrets.retain(|secret| secret.len() >= SHORTEST_SECRET);
        options.secrets.sort_unstable_by_key(|secret| std::cmp::Reverse(secret.len()));
        options
    }

    /// How long a request and its reply may take.
    pub(super) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(USUAL_TIMEOUT)
    }

    /// The attributes that tell where the records come from.
    pub(super) fn resource(&self, service: Option<&str>) -> Fields {
        let mut resource = Fields::new().with("service.name", os::program_name());
        if let Some(host) = os::hostname() {
            resource.push("host.name", host);
        }
        resource.push("process.pid", std::process::id());
        for (key, value) in &self.attributes {
            resource.push(key, value);
        }
        if let Some(service) = service {
            resource.push("service.name", service);
        }
        resource
    }

    /// The start of what a collector said, fit to be told.
    pub(super) fn quotable(&self, said: &str) -> String {
        let said = self.secrets.iter().fold(said.to_owned(), |said, secret| said.replace(secret, REDACTED));
        said.chars().take(400).collect()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options").field("timeout", &self.timeout()).finish_non_exhaustive()
    }
}
