//! Keeps the accounts of one sink, so that nothing it loses is lost silently.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::error::{Error, Loss};
use crate::level::{Level, LevelSet};
use crate::record::{Fields, Record, echo};
use crate::runtime::{Lock, guarded, lifecycle, nesting, progress, trouble};
use crate::sink::{LogSink, log_where};

const NOTICE: &str = "rlog lost records";
/// The least time between two loss notices.
pub(crate) const NOTICE_INTERVAL: Duration = Duration::from_secs(1);

/// Stands before a sink: passes on only the levels it wants, contains its panics, counts and reports
/// what it refuses, and tells it of the losses in a WARN record when it works again.
pub struct Monitor {
    sink: Box<dyn LogSink>,
    fixed_levels: Option<LevelSet>,
    lost: AtomicU64,
    /// The part of `lost` that a notice has told of, or is telling of now.
    announced: AtomicU64,
    book: Lock<Book>,
}

#[derive(Default)]
struct Book {
    last_notice: Option<Instant>,
    /// The first failure that no `flush` or `close` has returned yet.
    failure: Option<Error>,
}

/// An error whose records an inner monitor has counted and reported.
#[derive(Debug)]
struct Counted(Error);

impl fmt::Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Counted {}

fn is_counted(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Counted>())
}

/// A notice that cannot be written is not one more lost record.
fn is_notice(record: &Record<'_>) -> bool {
    record.head.echo && record.message() == NOTICE
}

impl Monitor {
    /// Takes charge of `sink`.
    pub fn new(sink: impl LogSink + 'static) -> Self {
        Self {
            fixed_levels: sink.has_fixed_levels().then(|| LevelSet::of(|level| sink.is_enabled(level))),
            sink: Box::new(sink),
            lost: AtomicU64::new(0),
            announced: AtomicU64::new(0),
            book: Lock::new(Book::default()),
        }
    }

    /// Counts records that were meant for the sink and will not reach it.
    pub(crate) fn lose(&self, records: u64) {
        self.lost.fetch_add(records, Relaxed);
    }

    #[inline]
    pub(crate) fn owes_notice(&self) -> bool {
        self.lost.load(Relaxed) != self.announced.load(Relaxed)
    }

    /// Runs `deliver`, which hands the sink a batch of `records` records, and accounts for the outcome.
    pub(crate) fn account(
        &self,
        records: usize,
        deliver: impl FnOnce() -> Result<(), Loss>,
    ) -> Result<(), Loss> {
        let _ = self.announce(false);
        progress::reached(0);
        let outcome = guarded(|| Ok(deliver())).unwrap_or_else(|panic| Err(Loss::new(records, panic)));
        outcome.map_err(|loss| Loss::new(loss.records, self.fail(loss.records, loss.cause)))
    }

    #[inline(never)]
    fn ask(&self, level: Level) -> bool {
        guarded(|| Ok(self.sink.is_enabled(level))).unwrap_or(true)
    }

    #[cold]
    fn fail(&self, records: usize, cause: io::Error) -> io::Error {
        if is_counted(&cause) {
            return cause;
        }
        if !progress::is_abandoned() {
            self.lose(records as u64);
        }
        let error = Error::from(cause);
        self.book.lock().failure.get_or_insert_with(|| error.clone());
        trouble::report(error.clone());
        io::Error::new(error.kind(), Counted(error))
    }

    /// Writes the loss notice if one is owed, and either due or `last_chance`.
    #[inline]
    fn announce(&self, last_chance: bool) -> io::Result<()> {
        if self.owes_notice() { self.write_notice(last_chance) } else { Ok(()) }
    }

    #[cold]
    fn write_notice(&self, last_chance: bool) -> io::Result<()> {
        let mut book = self.book.lock();
        let due = book.last_notice.is_none_or(|at| at.elapsed() >= NOTICE_INTERVAL);
        let count = self.lost.load(Relaxed).saturating_sub(self.announced.load(Relaxed));
        if count == 0 || !(due || last_chance) {
            return Ok(());
        }
        self.announced.fetch_add(count, Relaxed);
        let previous = book.last_notice.replace(Instant::now());
        drop(book);

        let fields = Fields::new().with("dropped", count);
        let notice = echo(Record::now(Level::Warn, NOTICE).with_target("rlog").with_fields(&fields));
        let written = nesting::handling(true, || guarded(|| self.sink.log(&notice)));
        // If only some of several sinks refused it, the others must not get it again.
        if written.as_ref().is_err_and(|error| !is_counted(error)) {
            let mut book = self.book.lock();
            book.last_notice = previous;
            self.announced.fetch_sub(count, Relaxed);
        }
        written
    }

    /// Announces, runs `finish`, and returns the first failure since the last such call.
    fn conclude(&self, last_chance: bool, finish: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let announced = self.announce(last_chance);
        let finished = guarded(finish);
        let failure = self.book.lock().failure.take();
        failure.map_or(Ok(()), |error| Err(error.into())).and(finished).and(announced)
    }
}

impl LogSink for Monitor {
    #[inline]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        if !self.is_enabled(record.level()) {
            return Ok(());
        }
        let _ = self.announce(false);
        guarded(|| self.sink.log(record)).map_err(|cause| self.fail(usize::from(!is_notice(record)), cause))
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let wanted = |record: &Record<'_>| self.is_enabled(record.level());
        log_where(records, wanted, |kept| self.account(kept.len(), || self.sink.log_batch(kept)))
    }

    #[inline(always)]
    fn is_enabled(&self, level: Level) -> bool {
        match self.fixed_levels {
            Some(levels) => levels.contains(level),
            None => self.ask(level),
        }
    }

    fn has_fixed_levels(&self) -> bool {
        self.fixed_levels.is_some()
    }

    fn end_batch(&self) -> io::Result<()> {
        let _ = self.announce(false);
        guarded(|| self.sink.end_batch()).map_err(|cause| self.fail(0, cause))
    }

    fn flush(&self) -> io::Result<()> {
        self.conclude(lifecycle::is_ending(), || self.sink.flush())
    }

    fn close(&self) -> io::Result<()> {
        self.conclude(true, || self.sink.close())
    }

    fn reopen(&self) -> io::Result<()> {
        guarded(|| self.sink.reopen())
    }

    fn dropped(&self) -> u64 {
        self.lost.load(Relaxed) + self.sink.dropped()
    }

    forward!(|self| self.sink => journaled);
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sink").field("dropped", &self.dropped()).finish_non_exhaustive()
    }
}
