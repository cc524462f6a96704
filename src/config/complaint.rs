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

/// The start of `line`, as far as that could be a setting's name.
pub fn first_word(line: &str) -> &str {
    line.split(|c: char| c.is_whitespace() || c == '=' || c == ':').next().unwrap_or(line)
}

/// The line that tells of a bad value. `text` is `None` unless it is known what kind of value it is, and
/// so where its secrets may be.
pub fn complaint(source: &Source, name: &str, text: Option<&str>, fault: &dyn fmt::Display) -> Error {
    let cut = |text: &str, most| text.chars().take(most).collect::<String>();
    let mut setting = cut(if is_pem(name) { REDACTED } else { name }, 80);
    if let Some(text) = text {
        let shown = if is_pem(text) { REDACTED.to_owned() } else { without_secrets(text) };
        setting += &format!("={:?}", cut(&shown, 200));
    }
    let fault = cut(&fault.to_string(), 400);
    match source {
        Source::File { .. } => invalid(format_args!("{source}: {setting}: {fault}")),
        Source::Variable(_) => invalid(format_args!("{setting} in the environment: {fault}")),
        _ => invalid(format_args!("{setting}: {fault}")),
    }
}
