//! Keeps records for a test to look at.

use std::{io, sync::Arc};

use crate::record::{OwnedRecord, Record};
use crate::{runtime::Lock, sink::LogSink};

/// Keeps every record, for assertions. Clones share the records, so keep one and give one away.
///
/// ```
/// # use rlog_sinks::{Level, LogSink, MemorySink, Record};
/// let memory = MemorySink::new();
/// memory.clone().log(&Record::now(Level::Warn, "kept"))?;
/// assert_eq!(memory.messages(), ["kept"]);
/// assert_eq!(memory.take()[0].as_record().level(), Level::Warn);
/// assert!(memory.records().is_empty());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct MemorySink(Arc<Lock<Vec<OwnedRecord>>>);

impl MemorySink {
    /// No records yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A copy of the records so far.
    pub fn records(&self) -> Vec<OwnedRecord> {
        self.0.lock().clone()
    }

    /// Their messages.
    pub fn messages(&self) -> Vec<String> {
        self.0.lock().iter().map(|record| record.as_record().message().to_owned()).collect()
    }

    /// Removes and returns the records so far.
    pub fn take(&self) -> Vec<OwnedRecord> {
        std::mem::take(&mut self.0.lock())
    }
}

impl LogSink for MemorySink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.0.lock().push(record.into());
        Ok(())
    }

    plain_destination!();
}
