//! One call that sets everything up.

use std::convert::Infallible;

use rlog_sinks::{Error, Level};

use crate::config::{Config, Preset};
use crate::default::set_default;
use crate::logger::{self, Logger};

impl Preset {
    /// A logger with this preset that is not installed as the default.
    ///
    /// It never fails: if its file cannot be opened it says so, sends the file's records to stderr
    /// and keeps trying.
    #[must_use]
    pub fn logger(self) -> Logger {
        Logger::lenient(self.into())
    }

    /// Makes this preset the default logger, has panics logged, and takes the records of the `log`
    /// crate if nothing else does.
    pub fn enable(self) {
        enable(self.into());
    }
}

impl Config {
    /// Makes a logger with these settings the default, and does all else that [`Preset::enable`] does.
    ///
    /// ```no_run
    /// rlog::Config::from(rlog::Preset::Service).file("logs/shop.log").enable()?;
    /// # Ok::<(), rlog::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a size or count is zero, or a file that the program has named cannot be opened. Nothing changes
    /// then. Any other file is treated as a preset's is: its records go to stderr until it opens.
    pub fn enable(self) -> Result<(), Error> {
        enable_with(|| Logger::checked(self))
    }
}

fn enable(config: Config) {
    let Ok(()) = enable_with::<Infallible>(|| Ok(Logger::lenient(config)));
}

fn enable_with<E>(start: impl FnOnce() -> Result<Logger, E>) -> Result<(), E> {
    // The two may share a file, where the old one's records belong before the start line.
    if let Some(old) = logger::existing_default() {
        old.flush_quietly();
    }
    set_default(start()?);
    #[cfg(feature = "log")]
    let _ = crate::bridge::install_log_bridge();
    Ok(())
}

/// Enables [`Preset::Cli`]: `pretty` lines on stderr, with no time, no file and no thread unless a setting asks.
///
/// `verbosity` is the count of `-v` less that of `-q`. Unless it is 0, it takes the place of the bare level in
/// `RLOG_LOG_LEVEL` or `RUST_LOG`. Their rules for names and files still apply.
///
/// | -3 and less | -2 | -1 | 0 | 1 | 2 and more |
/// | --- | --- | --- | --- | --- | --- |
/// | nothing | ERROR | WARN | INFO | DEBUG | TRACE |
pub fn enable_default_for_cli(verbosity: i32) {
    let lowest = match verbosity {
        ..=-3 => None,
        -2 => Some(Level::Error),
        -1 => Some(Level::Warn),
        0 => return Preset::Cli.enable(),
        1 => Some(Level::Debug),
        2.. => Some(Level::Trace),
    };
    enable(Config::from(Preset::Cli).verbosity(lowest));
}

/// Enables [`Preset::Service`]: a rotating `<exe>.log`, and warnings on stdout.
pub fn enable_default_for_service() {
    Preset::Service.enable();
}

/// Enables [`Preset::Utility`]: a rotating `<exe>.log`, and AUDIT and above on stdout.
pub fn enable_default_for_utility() {
    Preset::Utility.enable();
}

/// Enables [`Preset::LogServer`]: a large rotating `<exe>.log` that is synced to disk, and no console.
pub fn enable_default_for_log_server() {
    Preset::LogServer.enable();
}

/// Enables [`Preset::LogConfig`]: files named by time, steered by `log.config`.
pub fn enable_from_log_config() {
    Preset::LogConfig.enable();
}
