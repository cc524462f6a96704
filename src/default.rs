//! The default logger, which the macros use unless they are given another.

use std::io::Write;
use std::panic::Location;
use std::path::Path;

use rlog_sinks::{Error, Level};

use crate::config::Config;
use crate::filter::Known;
use crate::logger::{self, Logger, Stats, default_root, existing_default};
use crate::static_level;

/// Makes `logger` the default, and has panics logged to it. The default before it is drained and closed.
///
/// If it has a queue, that is drained before a signal ends the process. If it was made from a
/// [`Preset`](crate::Preset), it also takes the records of the `log` crate, unless something else does.
pub fn set_default(logger: Logger) {
    logger::log_panics();
    logger::install(&logger);
    #[cfg(feature = "log")]
    if logger.has_preset() {
        let _ = crate::bridge::install_log_bridge();
    }
}

/// A handle that, like its children, follows whichever default is installed at the time of each call.
///
/// If none is when one is first needed, it is made from [`Config::from_env`].
pub fn default_logger() -> Logger {
    default_root().clone()
}

/// Returns once everything logged to the default logger before the call has been written.
///
/// # Errors
/// As for [`Logger::flush`].
pub fn flush() -> Result<(), Error> {
    existing_default().map_or(Ok(()), Logger::flush)
}

/// Flushes and closes the default logger. Until another is installed, later records go to stderr from
/// WARN up, and the rest count as dropped.
///
/// Records are written at exit even without this. What it adds is the `Result`.
///
/// # Errors
/// As for [`Logger::close`].
pub fn close() -> Result<(), Error> {
    if existing_default().is_none() {
        // There is nothing to drain or to open, but later calls go by the rules of the environment.
        let unused = rlog_sinks::MemorySink::new();
        logger::install(&Logger::builder().config(Config::from_env()).sink(unused).build()?);
    }
    default_root().close()
}

/// The default logger's counters. They can still be read after [`close`].
pub fn stats() -> Stats {
    existing_default().map(Logger::stats).unwrap_or_default()
}

/// Whether the default logger might log `level` from the calling file. It is true if the rule of any
/// target allows it, so it is safe as a guard; [`log_enabled!`](crate::log_enabled) is exact.
#[track_caller]
pub fn is_enabled(level: Level) -> bool {
    static_level::allows(level)
        && default_root().wants(Known::Is(Location::caller().file()), Known::Any, level, 1)
}

/// [`is_enabled`] for DEBUG.
#[track_caller]
pub fn is_debug_enabled() -> bool {
    is_enabled(Level::Debug)
}

/// [`Logger::set_level`] on the default logger.
///
/// # Errors
/// If any rule is bad. Nothing changes then.
pub fn set_level(rules: &str) -> Result<(), Error> {
    default_root().set_level(rules)
}

/// [`Logger::suppress`] on the default logger.
pub fn suppress(files: &str) {
    default_root().suppress(files);
}

/// [`Logger::update_env`] on the default logger.
pub fn update_env() {
    // A default that is only made now has just read the environment.
    match existing_default() {
        Some(logger) => logger.update_env(),
        None => drop(default_root().config()),
    }
}

/// [`Logger::set_conf_file`] on the default logger.
pub fn set_conf_file(path: impl AsRef<Path>) {
    default_root().set_conf_file(path);
}

/// [`Logger::set_output`] on the default logger.
pub fn set_output(writer: impl Write + Send + 'static) {
    default_root().set_output(writer);
}
