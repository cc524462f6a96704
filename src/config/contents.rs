//! What a conf file says, whatever its syntax.

use rlog_sinks::Error;

use super::settings::Settings;

#[derive(Clone, Debug, Default)]
pub struct Contents {
    /// Settings that rank below the environment.
    pub plain: Settings,
    /// The `!` lines, which rank above it.
    pub forced: Settings,
    /// Bad lines and values. A call that returns a `Result` fails on these.
    pub errors: Vec<Error>,
    /// Unknown JSON keys, which other programs' files may have. They are only ever reported.
    pub warnings: Vec<Error>,
    /// The file ends in a `=`, and so may be half-written.
    pub unfinished: bool,
}
