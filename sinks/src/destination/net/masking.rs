//! Takes the secrets out of text that may be an address or a key, or a mistyped one, so that it can be shown.

pub use crate::record::REDACTED;

/// Whether `text` is the contents of a PEM file, plain or in Base64, and so must not be shown.
pub fn is_pem(text: &str) -> bool {
    text.contains("-----BEGIN") || text.contains("LS0tLS1CRUdJTi")
}

/// `text` less any `user:password`, any path but OTLP's usual one, and any query but syslog's limit.
pub fn without_secrets(text: &str) -> String {
    let start = match (text.find("://"), text.find('@')) {
        (Some(scheme), at) if at.is_none_or(|at| scheme < at) => scheme + "://".len(),
        (_, Some(at)) => text[..at].trim_end_matches(|c: char| !c.is_whitespace()).len(),
        _ => 0,
    };
    let (before, rest) = text.split_at(start);
    let is_url = before.ends_with("://");
    if is_url && rest.starts_with('/') && !before.to_ascii_lowercase().contains("http") {
        return text.to_owned();
    }
    let (user, place) = match rest.rsplit_once('@') {
        // The `@` may be in the query, or the `?` in the password.
        Some((user, _)) if user.contains('?') && (is_url || user.contains(':')) => {
            return [before, REDACTED].concat();
        }
        Some((user, place)) if is_url || user.contains(':') => ([REDACTED, "@"].concat(), place),
        _ if is_url && has_password_for_port(rest) => return [before, REDACTED].concat(),
        _ => (String::new(), rest),
    };
    match place.split_once('?') {
        Some((place, query))
            if (is_url || query.contains('=') && place.contains([':', '/']))
                && !query.starts_with("max_bytes=") =>
        {
            [before, &user, &without_path(place, is_url), "?", REDACTED].concat()
        }
        _ => [before, &user, &without_path(place, is_url)].concat(),
    }
}

/// Some collectors take their token as a part of the path.
pub(super) fn without_path(place: &str, is_url: bool) -> String {
    // A drive has one letter.
    let is_host = |start: &str| {
        start.len() > 2
            && (start.contains(['.', ':']) || start.ends_with("http") || start.ends_with("https"))
            && start.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_+[]".contains(c))
    };
    match place.split_once('/') {
        Some((host, path)) if (is_url || is_host(host)) && !matches!(path, "" | "v1/logs") => {
            [host, "/", REDACTED].concat()
        }
        _ => place.to_owned(),
    }
}

/// As when the line was cut before its `@`.
fn has_password_for_port(place: &str) -> bool {
    let authority = place.split(['/', '?']).next().unwrap_or(place);
    let port = authority.split_once(':').filter(|_| !authority.starts_with('['));
    port.is_some_and(|(_, port)| port.len() > 5 || !port.bytes().all(|digit| digit.is_ascii_digit()))
}
