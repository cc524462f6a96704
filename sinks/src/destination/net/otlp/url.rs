//! Where OTLP requests are posted.

use std::fmt;

use percent_encoding::percent_decode_str;
use ureq_proto::http::uri::PathAndQuery;

use super::options::exporter_variable;
use crate::destination::net::address::{Endpoint, Protocol, Security, host_and_port};
use crate::destination::net::masking::{without_path, without_secrets};
use crate::error::{Error, invalid};

const LOGS_PATH: &str = "/v1/logs";

#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    pub(super) security: Security,
    /// The host as it was written, with or without a port.
    pub(super) authority: String,
    /// `host:port`
    pub(super) place: String,
    pub(super) target: PathAndQuery,
    /// `user:password`
    pub(super) credentials: Option<String>,
}

/// What becomes of the path that a URL was written with.
#[derive(Clone, Copy)]
enum Path {
    Exact,
    Base,
    LogsIfEmpty,
}

impl Url {
    /// From what follows `otlp+` in an address.
    pub fn of_address(text: &str) -> Result<Self, Error> {
        Self::parse(text, Path::LogsIfEmpty)
    }

    /// From the standard variables.
    pub fn from_environment() -> Result<Self, Error> {
        let Some((name, text)) = exporter_variable("ENDPOINT") else {
            return Self::parse("http://localhost:4318", Path::Base);
        };
        let path = if name.contains("_LOGS_") { Path::Exact } else { Path::Base };
        Self::parse(&text, path)
            .map_err(|fault| invalid(format_args!("{name}={:?}: {fault}", without_secrets(&text))))
    }

    fn parse(text: &str, rule: Path) -> Result<Self, Error> {
        let (security, port, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Security::Plain, 80, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Security::tls()?, 443, rest),
            _ => return Err(invalid("use a URL that starts with http:// or https://")),
        };
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        // Otherwise the start of a password that holds a slash would be taken for the host.
        if target.contains('@') || rest.contains('#') {
            return Err(invalid(
                "write #, and / or ? in a password and @ in a path, as %23, %2F, %3F and %40",
            ));
        }
        let (user, authority) =
            authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        let has_port = authority.contains(':') && !authority.ends_with(']');
        let place =
            host_and_port(&if has_port { authority.to_owned() } else { format!("{authority}:{port}") })?;
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let target = match (rule, path) {
            (Path::Base, _) | (Path::LogsIfEmpty, "" | "/") => {
                [path.trim_end_matches('/'), LOGS_PATH, query].concat()
            }
            (_, "") => ["/", query].concat(),
            _ => target.to_owned(),
        };
        let target = target.parse().ok().filter(|_| target.is_ascii());
        let target = target.ok_or_else(|| invalid("write spaces and the like in a path as %20"))?;
        let credentials = user.map(|user| decoded(user) + if user.contains(':') { "" } else { ":" });
        Ok(Self { security, authority: authority.to_owned(), place, target, credentials })
    }

    pub(in crate::destination::net) fn into_address(self) -> (Protocol, Endpoint) {
        let endpoint = Endpoint::Tcp(self.place.clone(), self.security);
        (Protocol::Otlp(self.into()), endpoint)
    }
}

/// `text` with `%20` and the like resolved.
pub(super) fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Without the credentials, the query and any path but the usual one.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.security == Security::Plain { "http" } else { "https" };
        write!(f, "otlp+{scheme}://{}", without_path(&[&self.authority, self.target.path()].concat(), true))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
