//! When lines are coloured, and with what.

use crate::{level::Level, runtime::environment::variable};

pub(super) const RESET: &[u8] = b"\x1b[0m";

/// Whether a console writes ANSI colours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Colour {
    /// On a terminal. `NO_COLOR` and `TERM=dumb` turn it off, and `CLICOLOR_FORCE` on.
    #[default]
    Auto,
    /// Always.
    Always,
    /// Never.
    Never,
}

impl Colour {
    pub(crate) fn applies(self, is_terminal: bool) -> bool {
        match self {
            Self::Always => true,
            Self::Never => false,
            Self::Auto if variable("NO_COLOR").is_some() => false,
            Self::Auto if variable("CLICOLOR_FORCE").is_some_and(|value| value != "0") => true,
            Self::Auto => is_terminal && variable("TERM").is_none_or(|term| term != "dumb"),
        }
    }
}

/// What the lines are shown on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Screen {
    pub is_terminal: bool,
    pub has_colour: bool,
}

/// Writes a stretch of a line, in the level's colour if `on`.
#[inline]
pub(super) fn paint(out: &mut Vec<u8>, on: bool, level: Level, write: impl FnOnce(&mut Vec<u8>)) {
    if on {
        out.extend_from_slice(match level {
            Level::Trace => b"\x1b[38;5;244m",
            Level::Debug => b"\x1b[38;5;103m",
            Level::Info => b"\x1b[38;5;108m",
            Level::Audit => b"\x1b[38;5;110m",
            Level::Warn => b"\x1b[38;5;173m",
            Level::Error | Level::Critical => b"\x1b[38;5;167m",
        });
    }
    write(out);
    if on {
        out.extend_from_slice(RESET);
    }
}
