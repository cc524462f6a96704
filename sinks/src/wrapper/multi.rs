//! Fan-out.

use std::io;

use crate::runtime::batch;
use crate::sink::{LogSink, each};
use crate::{error::Loss, record::Record, wrapper::CountingSink};

/// Gives each record to every sink that wants its level. One that fails or panics does not starve
/// the rest, and only it gets the notice of what it lost.
///
/// ```
/// # use rlog_sinks::{FilterSink, Level, LogSink, MemorySink, MultiSink, Record};
/// let (all, errors) = (MemorySink::new(), MemorySink::new());
/// let both = MultiSink::new().with(all.clone()).with(FilterSink::levels(Level::Error.., errors.clone()));
/// both.log(&Record::now(Level::Info, "fine"))?;
/// assert_eq!((all.messages().len(), errors.messages().len()), (1, 0));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct MultiSink {
    sinks: Vec<CountingSink>,
}

impl MultiSink {
    /// No sinks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a sink. Sinks get each record in the order in which they were added.
    #[must_use]
    pub fn with(mut self, sink: impl LogSink + 'static) -> Self {
        self.sinks.push(CountingSink::new(sink));
        self
    }
}

impl LogSink for MultiSink {
    #[inline]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        each(&self.sinks, |sink| sink.log(record))
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let Some((last, others)) = self.sinks.split_last() else { return Ok(()) };
        let earlier =
            batch::without(|| others.iter().map(|sink| sink.log_batch(records)).fold(Ok(()), Loss::combine));
        Loss::combine(earlier, last.log_batch(records))
    }

    forward_to_all!(sinks);
}
