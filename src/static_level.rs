//! The `max_level_*` features, which remove calls at compile time.

use rlog_sinks::Level;

/// Features add up across a build, so if several are on, the one that keeps the most applies.
macro_rules! lowest {
    ($trace:literal, $debug:literal, $info:literal, $warn:literal, $error:literal, $off:literal) => {
        match () {
            _ if cfg!(feature = $trace) => Some(Level::Trace as u8),
            _ if cfg!(feature = $debug) => Some(Level::Debug as u8),
            _ if cfg!(feature = $info) => Some(Level::Info as u8),
            _ if cfg!(feature = $warn) => Some(Level::Warn as u8),
            _ if cfg!(feature = $error) => Some(Level::Error as u8),
            _ if cfg!(feature = $off) => Some(u8::MAX),
            _ => None,
        }
    };
}

const ANY_BUILD: Option<u8> = lowest!(
    "max_level_trace",
    "max_level_debug",
    "max_level_info",
    "max_level_warn",
    "max_level_error",
    "max_level_off"
);

const RELEASE_BUILD: Option<u8> = lowest!(
    "release_max_level_trace",
    "release_max_level_debug",
    "release_max_level_info",
    "release_max_level_warn",
    "release_max_level_error",
    "release_max_level_off"
);

/// Whether calls at `level` are compiled in.
#[inline(always)]
pub const fn allows(level: Level) -> bool {
    match (RELEASE_BUILD, ANY_BUILD) {
        (Some(lowest), _) if !cfg!(debug_assertions) => level as u8 >= lowest,
        (_, Some(lowest)) => level as u8 >= lowest,
        _ => true,
    }
}
