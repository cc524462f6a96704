//! Tries sinks in turn.

use std::{fmt, io};

use crate::record::{Fields, Record};
use crate::{error::Error, runtime::errors, sink::LogSink, wrapper::GuardedSink};

/// Gives each record to the first sink that takes it. The errors of those before it are added as
/// the fields `failover_err_0`, `failover_err_1` and so on. Every record starts with the first
/// sink, so logging goes back as soon as that recovers.
///
/// A queue takes every record, so put it before this sink and not inside.
///
/// ```
/// # use rlog_sinks::{FailoverSink, FnSink, Level, LogSink, MemorySink, Record, Value};
/// let spare = MemorySink::new();
/// let sink = FailoverSink::new().with(FnSink::new(|_| Err(std::io::Error::other("down")))).with(spare.clone());
/// sink.log(&Record::now(Level::Info, "rerouted"))?;
/// assert_eq!(spare.take()[0].as_record().field("failover_err_0"), Some(Value::Str("down")));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Default)]
pub struct FailoverSink {
    sinks: Vec<GuardedSink>,
}

impl FailoverSink {
    /// No sinks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a sink, to be tried after those added before.
    #[must_use]
    pub fn with(mut self, sink: impl LogSink + 'static) -> Self {
        self.sinks.push(GuardedSink::new(sink));
        self
    }
}

impl LogSink for FailoverSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let wanting = self.sinks.iter().enumerate().filter(|(_, sink)| sink.is_enabled(record.level()));
        let (mut fields, mut sinks) = (None::<Fields>, wanting.peekable());
        while let Some((index, sink)) = sinks.next() {
            let outcome = sink.log(&fields.as_ref().map_or(*record, |fields| record.with_fields(fields)));
            let error = match outcome {
                Err(error) if sinks.peek().is_some() => Error::from(error),
                outcome => return outcome,
            };
            let fields = fields.get_or_insert_with(|| record.fields().into());
            fields.push(&format!("failover_err_{index}"), format_args!("{error}"));
            errors::report(error);
        }
        Ok(())
    }

    forward_to_all!(sinks);
}

impl fmt::Debug for FailoverSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FailoverSink").field("sinks", &self.sinks.len()).finish()
    }
}
