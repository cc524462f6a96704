//! The queue as a sink, and its settings.

use std::any::Any;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::push::Producer;
use super::requests::{Action, Marker};
use super::shared::Queue;
use super::writer;
use crate::losses::{Hold, LossCounter, QueueControl};
use crate::runtime::fork::PerProcess;
use crate::runtime::progress::{GaveUp, Limit};
use crate::runtime::{Lock, panics, shutdown, unpoisoned};
use crate::spool::CrashSafety;
use crate::wrapper::CountingSink;
use crate::{error::Error, record::Record, sink::LogSink};

/// How long `flush` and `close` wait for a console or a collector that takes nothing.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(1);

/// What a call does when the queue is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// It waits for room, however long that takes.
    #[default]
    Block,
    /// Its record is dropped and counted, and the sink is told how many were.
    Drop,
    /// It waits this long at most, and then drops. In a queue, later calls drop at once until there is room.
    BlockFor(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Options {
    pub capacity: usize,
    pub overflow: Overflow,
    pub crash_safety: CrashSafety,
    pub stall_timeout: Option<Duration>,
    /// Nothing but `close` waits for it once it is known to be stalled.
    pub is_best_effort: bool,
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
    inner: Arc<Inner>,
    sink: Arc<CountingSink>,
}

/// Any thread that waits for the queue may hold this, so it does not own the sink, whose `Drop` may hang.
#[derive(Debug)]
struct Inner {
    queue: PerProcess<Arc<Queue>>,
    sink: Weak<CountingSink>,
    options: Options,
    /// Held while a queue starts, so that the handler hears of its errors only afterwards.
    starting: Lock<()>,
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
            crash_safety: CrashSafety::Off,
            stall_timeout: None,
            is_best_effort: false,
        })
    }

    #[inline(always)]
    fn queue(&self) -> &Arc<Queue> {
        self.inner.queue(&self.sink)
    }

    /// Has the writer run `marker` between the records queued so far and all later ones.
    pub(crate) fn at_marker(&self, marker: Marker) {
        self.queue().ask(Action::Run(marker));
    }

    /// Why the queue is in memory, if it was to have a spool.
    pub(crate) fn why_no_spool(&self) -> Option<Error> {
        self.inner.queue.latest()?.why_no_spool.clone()
    }

    /// Waits until the sink has been flushed, or until `deadline`.
    pub(crate) fn flush_by(&self, deadline: Instant) -> Result<(), GaveUp> {
        let Some(queue) = self.inner.queue.get() else { return Ok(()) };
        queue.request(Action::Flush, Limit { deadline: Some(deadline), ..queue.limit() })
    }

    /// The way into the pages of `sink`, if that is a queue.
    pub(crate) fn producer_of(sink: &impl LogSink) -> Option<Producer> {
        Some(Producer(sink.rlog_queue()?.downcast_ref::<Self>()?.queue().clone()))
    }
}

impl Inner {
    #[inline(always)]
    fn queue(&self, sink: &Arc<CountingSink>) -> &Arc<Queue> {
        self.queue.get().unwrap_or_else(|| self.start(sink))
    }

    #[cold]
    fn start(&self, sink: &Arc<CountingSink>) -> &Arc<Queue> {
        let _starting = self.starting.lock();
        self.queue.get_or_make(|_| writer::start(sink, self.options))
    }
}

impl QueueControl for Inner {
    fn hold(&self, wait: Hold) {
        if let Some(sink) = self.sink.upgrade() {
            self.queue(&sink).hold(wait);
        }
    }

    fn blocks(&self) -> bool {
        self.options.overflow == Overflow::Block
    }

    fn drain(&self) -> Result<(), GaveUp> {
        self.queue.get().map_or(Ok(()), |queue| queue.request(Action::Drain, queue.limit()))
    }

    fn steps(&self) -> u64 {
        self.queue.get().map_or(0, |queue| queue.worker.steps())
    }

    fn close(&self, deadline: Option<Instant>) -> Result<(), GaveUp> {
        let failure = self.queue.get().and_then(|queue| queue.close(deadline).err());
        failure.as_ref().and_then(GaveUp::of).map_or(Ok(()), Err)
    }
}

impl LogSink for BufferedSink {
    #[inline(always)]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.queue().push(record)
    }

    fn flush(&self) -> io::Result<()> {
        let flushed =
            self.inner.queue.get().map_or(Ok(()), |queue| queue.request(Action::Flush, queue.limit()));
        shutdown::finish_control_call();
        flushed?;
        self.sink.outcome()
    }

    fn close(&self) -> io::Result<()> {
        let closed = self.inner.queue.get().map_or(Ok(()), |queue| queue.close(None));
        shutdown::finish_control_call();
        closed.and(self.sink.outcome())
    }

    fn end_batch(&self) -> io::Result<()> {
        Ok(())
    }

    fn reopen(&self) -> io::Result<()> {
        let (queue, outcome) = (self.queue(), Arc::new(Mutex::new(Ok(()))));
        let answer = outcome.clone();
        queue.request(
            Action::Run(Box::new(move |sink| *unpoisoned(answer.lock()) = sink.reopen())),
            queue.limit(),
        )?;
        std::mem::replace(&mut *unpoisoned(outcome.lock()), Ok(()))
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        self.sink.rlog_losses()
    }

    fn rlog_queue(&self) -> Option<&dyn Any> {
        Some(self)
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, dropped);
}

impl Drop for BufferedSink {
    fn drop(&mut self) {
        let _ = self.inner.close(None);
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

    /// Sets [`overflow`](Self::overflow) to [`Overflow::BlockFor`].
    pub fn block_for(self, timeout: Duration) -> Self {
        self.overflow(Overflow::BlockFor(timeout))
    }

    /// Keeps the queue in a hidden file beside the log, so that its records survive SIGKILL and are
    /// written by the next [`FileSink`](crate::FileSink) on that path. The sink must be a `FileSink`;
    /// if it is not, or the space cannot be had, rlog says so and queues in memory.
    pub fn crash_safe(self, crash_safe: bool) -> Self {
        self.crash_safety(if crash_safe { CrashSafety::Required } else { CrashSafety::Off })
    }

    /// [`crash_safe`](Self::crash_safe), with the third choice that the presets make.
    #[doc(hidden)]
    pub fn crash_safety(self, crash_safety: CrashSafety) -> Self {
        Self(Options { crash_safety, ..self.0 })
    }

    /// How long `flush` and `close` wait for a sink that makes no progress, in place of the
    /// process-wide stall timeout.
    pub fn stall_timeout(self, timeout: Duration) -> Self {
        Self(Options { stall_timeout: Some(timeout), ..self.0 })
    }

    /// For a console or a collector, which must never hold the program up.
    #[doc(hidden)]
    pub fn best_effort(self) -> Self {
        Self(Options {
            overflow: Overflow::Drop,
            stall_timeout: Some(BEST_EFFORT_TIMEOUT),
            is_best_effort: true,
            ..self.0
        })
    }

    /// Starts the writer thread. If no thread can be had, rlog says so and callers write for themselves.
    pub fn build(self, sink: impl LogSink + 'static) -> BufferedSink {
        let sink = Arc::new(CountingSink::new(sink));
        let inner = Arc::new(Inner {
            queue: PerProcess::new(),
            sink: Arc::downgrade(&sink),
            options: self.0,
            starting: Lock::new(),
        });
        let _ = sink.losses().queue.set(Arc::<Inner>::downgrade(&inner));
        panics::drain_on_panic();
        inner.start(&sink);
        BufferedSink { inner, sink }
    }
}
