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
    /// The file ends in the middle of a line.
    pub unfinished: bool,
}

impl Contents {
    /// Whether it has faults and no setting at all, and so is probably not a conf file.
    pub fn is_garbage(&self) -> bool {
        !self.errors.is_empty() && self.plain == Settings::default() && self.forced == Settings::default()
    }
}
