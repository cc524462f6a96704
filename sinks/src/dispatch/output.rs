//! One of a logger's destinations.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;

use super::shared_writer::{SharedWriter, WeakWriter};
use super::{OutputFilter, Policy};
use crate::destination::{ConsoleSink, WriterSink};
use crate::error::{Error, Loss, invalid};
use crate::format::{Format, Layout};
use crate::level::LevelSet;
use crate::queue::{BufferedSink, BufferedSinkBuilder};
use crate::record::Fields;
use crate::runtime::progress::GaveUp;
use crate::runtime::reentry::{self, Activity};
use crate::spool::{CrashSafety, Journal, Journaled};
use crate::wrapper::{CountingSink, GuardedSink};
use crate::{level::Level, record::Record, sink::LogSink};

/// What an output is to its logger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// Its failures are the logger's.
    Main,
    /// A console or collector beside a file. Its losses are counted and reported, but do not fail
    /// `flush` or `close`: the file is the log that the program relies on. It gets one stall timeout in all.
    Secondary,
}

/// A sink that a dispatcher can run. Clones are the same output.
#[derive(Clone, Debug)]
pub struct Output {
    pub(super) sink: Arc<CountingSink>,
    pub(super) role: Role,
    queued: Option<(Arc<BufferedSink>, Arc<Switch>)>,
    writer: Option<WeakWriter>,
    pub(super) filter: Option<Arc<OutputFilter>>,
    /// It has written each record by the time that the call returns, and has nothing to close.
    is_bare: bool,
}

impl Output {
    /// Any sink.
    pub fn new(sink: impl LogSink + 'static) -> Self {
        let sink = Arc::new(CountingSink::new(sink));
        Self { sink, role: Role::Main, queued: None, writer: None, filter: None, is_bare: false }
    }

    /// A console with no queue before it.
    pub fn console(console: ConsoleSink) -> Self {
        Self { is_bare: true, ..Self::new(console) }
    }

    /// Lines to `writer`.
    pub fn writer(writer: impl Write + Send + 'static) -> Self {
        Self::lines(SharedWriter::new(writer), Format::Full.into())
    }

    /// If it has a writer, a new output to that in another format.
    #[must_use]
    pub fn formatted(&self, layout: Layout) -> Self {
        self.writer.as_ref().map_or_else(|| self.clone(), |writer| Self::lines(writer.upgrade(), layout))
    }

    fn lines(writer: SharedWriter, layout: Layout) -> Self {
        Self { writer: Some(writer.downgrade()), ..Self::new(WriterSink::new(writer).format(layout)) }
    }

    /// One of rlog's destinations, behind a queue that lasts when the destination is [replaced](Self::switch).
    pub fn queued(queue: BufferedSinkBuilder, destination: Box<dyn LogSink>) -> Self {
        let switch = Arc::new(Switch(ArcSwap::from_pointee(GuardedSink::new(destination))));
        let queue = Arc::new(queue.build(switch.clone()));
        Self { queued: Some((queue.clone(), switch)), ..Self::new(queue) }
    }

    /// Makes it a main output, whose failures are the logger's. Every output begins as one.
    #[must_use]
    pub fn main(self) -> Self {
        Self { role: Role::Main, ..self }
    }

    /// Makes it a secondary output, whose failures do not fail `flush` or `close`.
    #[must_use]
    pub fn secondary(self) -> Self {
        Self { role: Role::Secondary, ..self }
    }

    /// Gives it a new share of the records: every one at the levels for which `always` holds,
    /// and at those for which `sometimes` does, the ones that it `takes`. That runs no code of the user's.
    /// With a policy, that one's flight recorder keeps the rest of DEBUG for it.
    #[must_use]
    pub fn filtered(
        self,
        always: impl Fn(Level) -> bool,
        sometimes: impl Fn(Level) -> bool,
        takes: impl Fn(&Record<'_>) -> bool + Send + Sync + 'static,
        recording: Option<&Policy>,
    ) -> Self {
        let (always, sometimes) = (LevelSet::of(always), LevelSet::of(sometimes));
        let recorder = recording.and_then(|policy| policy.recorder.clone());
        let is_needed = recorder.is_some() || always != LevelSet::of(|_| true);
        let filter = is_needed.then(|| OutputFilter { always, sometimes, takes: Box::new(takes), recorder });
        Self { filter: filter.map(Arc::new), ..self }
    }

    /// Whether its sink may want `level`, now or later.
    pub fn may_ever_want(&self, level: Level) -> bool {
        !self.sink.has_fixed_levels() || self.sink.is_enabled(level)
    }

    pub(super) fn is_filtered(&self) -> bool {
        self.filter.is_some()
    }

    /// Whether it has a use for any record of `level`.
    pub(super) fn may_want(&self, level: Level) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.may_want(level)) && self.sink.is_enabled(level)
    }

    /// Whether every record of `level` goes straight to its sink.
    pub(super) fn is_open_to(&self, level: Level) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.is_open_to(level)) && self.sink.is_enabled(level)
    }

    /// Whether it would write `record` now.
    pub(super) fn takes(&self, record: &Record<'_>) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.passes(record))
            && self.sink.is_enabled(record.level())
    }

    /// The `CountingSink` counts and reports a failure, and keeps it for the next flush.
    #[inline(always)]
    pub(super) fn log(&self, record: &Record<'_>) {
        match &self.filter {
            Some(filter) => filter.log(record, &self.sink),
            None => _ = self.sink.log(record),
        }
    }

    /// Whether a flush or a close has nothing to do, and so needs no helper thread in case it hangs.
    pub(super) fn is_idle(&self) -> bool {
        self.is_bare && !self.sink.owes_notice()
    }

    /// Puts a marker in the queue: the records after it go to `destination`, which wants the same levels.
    pub fn switch(&self, destination: Box<dyn LogSink>) {
        let Some((queue, switch)) = &self.queued else { return };
        let (switch, new) = (switch.clone(), Arc::new(GuardedSink::new(destination)));
        queue.at_marker(Box::new(move |sink| {
            if let Err(cause) = reentry::within(Activity::Replacing, || switch.0.swap(new).close()) {
                sink.fail(0, cause);
            }
        }));
    }

    /// Why its queue is in memory, if that was to have a spool.
    pub fn why_no_spool(&self) -> Option<Error> {
        self.queued.as_ref()?.0.why_no_spool()
    }

    /// Flushes a secondary output, whose queue is waited for until `deadline`.
    pub(super) fn flush_by(&self, deadline: Instant) -> Result<(), GaveUp> {
        match &self.queued {
            Some((queue, _)) => queue.flush_by(deadline),
            None => self.sink.flush_quietly(),
        }
    }

    /// Writes one of rlog's own lines, at AUDIT.
    pub fn note(&self, text: &str, fields: &Fields) {
        // A failure has been reported, and is kept for the next flush.
        let _ = self.sink.log(&Record::notice(Level::Audit, text).with_fields(fields).off_console());
    }
}

impl PartialEq for Output {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.sink, &other.sink)
    }
}

/// The destination that a lasting queue's writer has now.
#[derive(Debug)]
struct Switch(ArcSwap<GuardedSink>);

impl LogSink for Switch {
    forward!(|self| self.0.load() => log, log_batch, is_enabled, flush, end_batch, close, reopen);
    plain_destination!();

    fn journaled(&self) -> Option<&dyn Journaled> {
        Some(self)
    }
}

impl Journaled for Switch {
    fn anchor(&self, safety: CrashSafety) -> Result<PathBuf, Error> {
        self.0.load().journaled().ok_or_else(|| invalid("it is not a file"))?.anchor(safety)
    }

    fn recover(&self) {
        if let Some(file) = self.0.load().journaled() {
            file.recover();
        }
    }

    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss> {
        let destination = self.0.load();
        let unfit = || Loss::new(records.len(), io::ErrorKind::Unsupported);
        destination.journaled().ok_or_else(unfit)?.append(records, journal)
    }
}
