//! A logger as a sink of another.

use std::io;

use rlog_sinks::{Level, LogSink, Record};

use super::Logger;
use crate::filter::Known;

/// Forwards each record to this logger, which applies its own rules, secrets, name and fields.
///
/// The outer logger's `flush` and `reopen` cover this one, and its `stats` include all of this one's losses.
/// Its `close` flushes this one and drops the handle, so this one stays open if the program has another.
///
/// [`set_default`](crate::set_default) closes the old default even if the new one has it as a sink. To add
/// to the default, use [`Logger::add_sink`].
///
/// ```
/// use rlog::sinks::{FilterSink, MemorySink, MultiSink};
/// use rlog::{Level, Logger};
///
/// let (all, errors) = (MemorySink::new(), MemorySink::new());
/// let alerts = Logger::new(errors.clone()).with_prefix("alert: ");
/// let logger = Logger::new(MultiSink::new().with(all).with(FilterSink::levels(Level::Error.., alerts)));
/// rlog::error!(logger: logger, "disk full");
/// assert_eq!(errors.messages(), ["alert: disk full"]);
/// ```
impl LogSink for Logger {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.take(record, |dispatcher, record, _, successor| dispatcher.forward(record, successor))
            .unwrap_or(Ok(()))
    }

    fn is_enabled(&self, level: Level) -> bool {
        self.wants(Known::Any, Known::Any, level, 1)
    }

    fn flush(&self) -> io::Result<()> {
        self.core().dispatcher.flush_as_sink()
    }

    fn end_batch(&self) -> io::Result<()> {
        self.core().dispatcher.end_batch_as_sink();
        Ok(())
    }

    fn reopen(&self) -> io::Result<()> {
        Ok(Logger::reopen(self)?)
    }

    fn dropped(&self) -> u64 {
        self.core().dispatcher.dropped_as_sink()
    }
}
