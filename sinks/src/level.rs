//! Severities, and sets of them.

use std::{fmt, str::FromStr};

use crate::error::{Error, invalid};

/// How much a record matters. Levels are ordered, `Trace` lowest.
///
/// ```
/// # use rlog_sinks::Level;
/// assert!(Level::Info < Level::Audit && Level::Audit < Level::Warn);
/// assert_eq!("warning".parse(), Ok(Level::Warn));
/// assert_eq!(Level::Critical.to_string(), "CRITICAL");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    /// Step-by-step detail, with a depth.
    Trace,
    /// Detail for whoever debugs the program.
    Debug,
    /// The ordinary course of events.
    Info,
    /// An event that the user should see or that must be accounted for.
    Audit,
    /// Something is wrong, and the program copes.
    Warn,
    /// An operation failed.
    Error,
    /// The program cannot go on.
    Critical,
}

impl Level {
    /// Every level, lowest first.
    pub const ALL: [Level; 7] =
        [Self::Trace, Self::Debug, Self::Info, Self::Audit, Self::Warn, Self::Error, Self::Critical];

    /// The name in capitals, as `Display` prints it.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Trace => "TRACE",
            Self::Debug => "DEBUG",
            Self::Info => "INFO",
            Self::Audit => "AUDIT",
            Self::Warn => "WARN",
            Self::Error => "ERROR",
            Self::Critical => "CRITICAL",
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Level {
    type Err = Error;

    /// Reads a name in any case, or one of the aliases `WARNING`, `CRIT` and `PANIC`.
    fn from_str(text: &str) -> Result<Self, Error> {
        let aliases = [("WARNING", Self::Warn), ("CRIT", Self::Critical), ("PANIC", Self::Critical)];
        let mut names = Self::ALL.map(|level| (level.as_str(), level)).into_iter().chain(aliases);
        match names.find(|(name, _)| name.eq_ignore_ascii_case(text.trim())) {
            Some((_, level)) => Ok(level),
            None => Err(invalid(format_args!(
                "{text:?} is not a level; use TRACE, DEBUG, INFO, AUDIT, WARN, ERROR or CRITICAL"
            ))),
        }
    }
}

/// A set of levels, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LevelSet(u8);

impl LevelSet {
    /// The levels for which `holds` is true.
    pub fn of(holds: impl Fn(Level) -> bool) -> Self {
        Self(Level::ALL.into_iter().filter(|&level| holds(level)).map(|level| 1 << level as u8).sum())
    }

    /// Whether `level` is in the set.
    #[inline]
    pub const fn contains(self, level: Level) -> bool {
        self.0 & (1 << level as u8) != 0
    }
}
