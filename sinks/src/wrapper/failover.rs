//! Tries sinks in turn.

use std::{fmt, io};

use crate::record::{Fields, Record};
use crate::runtime::{guarded, trouble};
use crate::{level::Level, sink::LogSink};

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
    sinks: Vec<Box<dyn LogSink>>,
}

impl FailoverSink {
    /// No sinks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a sink, to be tried after those added before.
    #[must_use]
    pub fn with(mut self, sink: impl LogSink + 'static) -> Self {
        self.sinks.push(Box::new(sink));
        self
    }
}

impl LogSink for FailoverSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let (mut fields, mut outcome) = (None::<Fields>, Ok(()));
        for (index, sink) in self.sinks.iter().enumerate().filter(|(_, sink)| sink.is_enabled(record.level()))
        {
            if let Err(earlier) = outcome {
                trouble::report(io::Error::into(earlier));
            }
            outcome =
                guarded(|| sink.log(&fields.as_ref().map_or(*record, |fields| record.with_fields(fields))));
            let Err(error) = &outcome else { break };
            let fields = fields.get_or_insert_with(|| record.fields().into());
            fields.push(&format!("failover_err_{index}"), format_args!("{error}"));
        }
        outcome
    }

    fn is_enabled(&self, level: Level) -> bool {
        self.sinks.iter().any(|sink| sink.is_enabled(level))
    }

    forward_to_all!(sinks);
}

impl fmt::Debug for FailoverSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FailoverSink").field("sinks", &self.sinks.len()).finish()
    }
}
