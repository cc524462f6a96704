//! Keeps detail in reserve until something goes wrong.

use std::io;

use super::{CountingSink, Recorder};
use crate::record::{OwnedRecord, Record};
use crate::{level::Level, sink::LogSink};

/// Keeps the last records below INFO in memory, and writes them, with their own times, just before
/// the next ERROR. Other records pass straight through.
///
/// The level rules must let the low levels through to this sink. Kept records that no error
/// follows are discarded by design, and are not counted as dropped.
///
/// ```
/// # use rlog_sinks::{FlightRecorderSink, Level, LogSink, MemorySink, Record};
/// let memory = MemorySink::new();
/// let recorder = FlightRecorderSink::new(1, memory.clone());
/// for (level, text) in [(Level::Debug, "old"), (Level::Debug, "clue"), (Level::Error, "boom")] {
///     recorder.log(&Record::now(level, text))?;
/// }
/// assert_eq!(memory.messages(), ["clue", "boom"]);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct FlightRecorderSink {
    keep_below: Level,
    trigger: Level,
    kept: Recorder,
    sink: CountingSink,
}

impl FlightRecorderSink {
    /// Keeps up to `capacity` records for `sink`.
    pub fn new(capacity: usize, sink: impl LogSink + 'static) -> Self {
        Self {
            keep_below: Level::Info,
            trigger: Level::Error,
            kept: Recorder::new(capacity),
            sink: CountingSink::new(sink),
        }
    }

    /// Keeps the records below this level, in place of INFO.
    #[must_use]
    pub fn keep_below(self, keep_below: Level) -> Self {
        Self { keep_below, ..self }
    }

    /// Writes the kept records at this level and above, in place of ERROR.
    #[must_use]
    pub fn trigger(self, trigger: Level) -> Self {
        Self { trigger, ..self }
    }
}

impl LogSink for FlightRecorderSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        if record.level() >= self.trigger {
            let kept = self.kept.take();
            let records: Vec<_> =
                kept.iter().map(OwnedRecord::as_record).chain([record.unstamped()]).collect();
            return Ok(self.sink.log_batch(&records)?);
        }
        if record.level() >= self.keep_below {
            return self.sink.log(record);
        }
        self.kept.keep(record);
        Ok(())
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, flush, end_batch, close, reopen, dropped, rlog_losses);
}
