//! The queue between call sites and a writer thread.

mod lane;
mod page;
mod pool;
pub(crate) mod spool;
mod writer;

use std::{io, sync::Arc, time::Duration};

use crate::dispatch::monitor::Monitor;
use crate::runtime::{PerProcess, trouble};
use crate::{record::Record, sink::LogSink};
use lane::Lane;

/// What a call does when the queue is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// It waits for room.
    #[default]
    Block,
    /// Its record is dropped and counted, and the sink is told how many were.
    Drop,
}

#[derive(Clone, Copy, Debug)]
struct Options {
    capacity: usize,
    overflow: Overflow,
    crash_safe: bool,
    stall_timeout: Option<Duration>,
}

/// Makes any sink asynchronous: a call copies its record into a bounded queue, and one thread
/// passes the records on in batches.
///
/// If one call returns before another begins, on any threads, its record comes first. A record
/// reaches the sink within 100 ms, and at once from ERROR up. What is queued is written on
/// [`close`](LogSink::close), on drop, on a panic and when the process exits.
///
/// ```
/// # use rlog_sinks::{BufferedSink, Level, LogSink, MemorySink, Overflow, Record};
/// let memory = MemorySink::new();
/// let queue = BufferedSink::builder().capacity_bytes(1 << 20).overflow(Overflow::Drop).build(memory.clone());
/// queue.log(&Record::now(Level::Info, "queued"))?;
/// queue.flush()?;
/// assert_eq!(memory.messages(), ["queued"]);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct BufferedSink {
    lane: PerProcess<Arc<Lane>>,
    sink: Arc<Monitor>,
    options: Options,
}

impl BufferedSink {
    /// A queue of 4 MiB before `sink`, whose callers wait when it is full.
    pub fn new(sink: impl LogSink + 'static) -> Self {
        Self::builder().build(sink)
    }

    /// Starts a queue with other settings.
    pub fn builder() -> BufferedSinkBuilder {
        BufferedSinkBuilder(Options {
            capacity: 4 << 20,
            overflow: Overflow::Block,
            crash_safe: false,
            stall_timeout: None,
        })
    }

    #[cold]
    fn start(&self) -> &Arc<Lane> {
        trouble::postponing(|| self.lane.get_or_make(|_| writer::start(&self.sink, self.options)))
    }
}

impl LogSink for BufferedSink {
    #[inline]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.lane.get().unwrap_or_else(|| self.start()).push(record)
    }

    fn flush(&self) -> io::Result<()> {
        self.lane.get().map_or(Ok(()), |lane| lane.flush())
    }

    fn close(&self) -> io::Result<()> {
        self.lane.get().map_or(Ok(()), |lane| lane.close())
    }

    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }

    fn reopen(&self) -> io::Result<()> {
        self.lane.get().map_or_else(|| self.sink.reopen(), |lane| lane.reopen())
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, dropped);
}

impl Drop for BufferedSink {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// The settings of a [`BufferedSink`].
#[derive(Clone, Debug)]
#[must_use]
pub struct BufferedSinkBuilder(Options);

impl BufferedSinkBuilder {
    /// The most memory that queued records take, between 1 KiB and 1 GiB. It is touched only as
    /// needed. A record too large for it is still taken, once the queue has room.
    pub fn capacity_bytes(self, capacity: usize) -> Self {
        Self(Options { capacity, ..self.0 })
    }

    /// What a call does when the queue is full.
    pub fn overflow(self, overflow: Overflow) -> Self {
        Self(Options { overflow, ..self.0 })
    }

    /// Keeps the queue in a hidden file beside the log, so that its records survive SIGKILL and are
    /// written by the next [`FileSink`](crate::FileSink) on that path. The sink must be a `FileSink`;
    /// if it is not, or the space cannot be had, rlog says so and queues in memory.
    pub fn crash_safe(self, crash_safe: bool) -> Self {
        Self(Options { crash_safe, ..self.0 })
    }

    /// How long `flush` and `close` wait for a sink that makes no progress, in place of the
    /// process-wide stall timeout.
    pub fn stall_timeout(self, timeout: Duration) -> Self {
        Self(Options { stall_timeout: Some(timeout), ..self.0 })
    }

    /// Starts the writer thread. If no thread can be had, rlog says so and callers write for themselves.
    pub fn build(self, sink: impl LogSink + 'static) -> BufferedSink {
        let queue =
            BufferedSink { lane: PerProcess::new(), sink: Arc::new(Monitor::new(sink)), options: self.0 };
        queue.start();
        queue
    }
}
