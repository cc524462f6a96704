//! Records that own their text.

use super::{Fields, Head, Record};

/// A record that can be kept, sent to another thread and logged later.
///
/// ```
/// # use rlog_sinks::{Level, OwnedRecord, Record};
/// let kept = OwnedRecord::from(&Record::now(Level::Warn, &String::from("low on disk")));
/// assert_eq!(kept.as_record().message(), "low on disk");
/// ```
#[derive(Clone, Debug)]
pub struct OwnedRecord {
    head: Head,
    message: Box<str>,
    logger: Box<str>,
    spans: Box<str>,
    target: Box<str>,
    file: Box<str>,
    function: Box<str>,
    fields: Fields,
}

impl OwnedRecord {
    /// The record, to read or to log.
    pub fn as_record(&self) -> Record<'_> {
        Record {
            head: self.head,
            message: &self.message,
            logger: &self.logger,
            spans: &self.spans,
            target: &self.target,
            file: &self.file,
            function: &self.function,
            fields: self.fields.iter(),
        }
    }
}

impl From<&Record<'_>> for OwnedRecord {
    fn from(record: &Record<'_>) -> Self {
        Self {
            head: record.unstamped().head,
            message: record.message.into(),
            logger: record.logger.into(),
            spans: record.spans.into(),
            target: record.target.into(),
            file: record.file.into(),
            function: record.function.into(),
            fields: record.fields.into(),
        }
    }
}
