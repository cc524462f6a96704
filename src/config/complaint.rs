//! The lines that tell of bad settings, which quote no secret.

use std::{fmt, io};

use rlog_sinks::Error;
pub use rlog_sinks::internal::masking::is_pem;
use rlog_sinks::internal::masking::{REDACTED, without_secrets};

use super::slot::Source;

/// An error for a value that was refused.
pub fn invalid(text: impl fmt::Display) -> Error {
    io::Error::new(io::ErrorKind::InvalidInput, text.to_string()).into()
}

/// The start of a line or a value, with nothing in it that looks like a password, a header or a key.
pub fn quotable(text: &str, most: usize) -> String {
    let header = text.to_ascii_uppercase().find("_HEADER").map(|at| at + "_HEADER".len());
    let shown = match header.filter(|&end| end < text.len()) {
        _ if is_pem(text) => REDACTED.to_owned(),
        Some(end) => format!("{}{REDACTED}", without_secrets(&text[..end])),
        None => without_secrets(text),
    };
    shown.chars().take(most).collect()
}

/// The line that tells of a bad value.
pub fn complaint(source: &Source, name: &str, text: &str, fault: &dyn fmt::Display) -> Error {
    // A line with a slip in it may have been split at a `=` inside its secret.
    let start = name.split_inclusive("://").next().unwrap_or(name);
    let is_secret = start.ends_with("://") || name.to_ascii_uppercase().contains("HEADER") || is_pem(name);
    let start = if is_pem(start) { REDACTED } else { start };
    let (name, text) = (
        without_secrets(start).chars().take(80).collect::<String>(),
        if is_secret { REDACTED.to_owned() } else { quotable(text, 200) },
    );
    let fault: String = fault.to_string().chars().take(400).collect();
    match source {
        Source::File { .. } => invalid(format_args!("{source}: {name}={text:?}: {fault}")),
        Source::Variable(_) => invalid(format_args!("{name}={text:?} in the environment: {fault}")),
        _ => invalid(format_args!("{name}={text:?}: {fault}")),
    }
}
