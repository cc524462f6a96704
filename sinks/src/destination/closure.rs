//! A closure as a sink.

use std::{fmt, io};

use crate::{record::Record, sink::LogSink};

/// Calls a closure with each record.
///
/// ```
/// # use rlog_sinks::{FnSink, Level, LogSink, Record};
/// let picky = FnSink::new(|record| match record.message() {
///     "" => Err(std::io::Error::other("nothing to say")),
///     _ => Ok(()),
/// });
/// assert!(picky.log(&Record::now(Level::Info, "")).is_err());
/// ```
pub struct FnSink<F>(F);

impl<F: Fn(&Record<'_>) -> io::Result<()> + Send + Sync> FnSink<F> {
    /// A sink that calls `log`.
    pub fn new(log: F) -> Self {
        Self(log)
    }
}

impl<F: Fn(&Record<'_>) -> io::Result<()> + Send + Sync> LogSink for FnSink<F> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        (self.0)(&record.unstamped())
    }

    plain_destination!();
}

impl<F> fmt::Debug for FnSink<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FnSink").finish_non_exhaustive()
    }
}
