//! The rotating file.

mod appender;
#[cfg(feature = "gzip")]
mod archiver;
mod builder;
mod family;
mod generations;
mod live;
mod options;
mod path_kind;
mod period;
mod recovery;
mod special;
mod state;

use std::{io, path::PathBuf, sync::Arc};

pub use builder::FileSinkBuilder;
pub use options::Naming;
pub use path_kind::check_spool_place;
pub use period::Period;

use crate::error::{Error, Loss};
use crate::losses::LossCounter;
use crate::record::{Fields, Kind, Record};
#[cfg(feature = "gzip")]
use crate::runtime::reentry::{self, Activity};
use crate::runtime::{Lock, errors, hooks};
use crate::spool::CrashSafety;
use crate::spool::{Journal, Journaled};
use crate::wrapper::GuardedSink;
use crate::{level::Level, sink::LogSink};
use appender::{Batch, Failure};
use options::Options;
use path_kind::PathKind;
use state::FileState;

/// Appends lines to a file, and rotates it by size and optionally by time.
///
/// Each record or batch is written before the call returns, so put a
/// [`BufferedSink`](crate::BufferedSink) before it for speed. Any number of sinks and processes may
/// share a path. The file may be renamed, truncated or deleted from outside at any time.
///
/// ```
/// # use rlog_sinks::{FileSink, Format, Level, LogSink, Record};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("logs/app.log");
/// let file = FileSink::builder(&path).max_bytes(200 << 20).generations(5).format(Format::Json).open()?;
/// file.log(&Record::now(Level::Info, "stored"))?;
/// assert!(std::fs::read_to_string(&path)?.contains(r#""msg":"stored""#));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct FileSink {
    options: Arc<Options>,
    kind: PathKind,
    state: Lock<Option<FileState>>,
}

impl FileSink {
    fn new(options: Options) -> Self {
        hooks::install();
        Self {
            kind: PathKind::of(&options.path),
            options: Arc::new(options),
            state: Lock::inheriting(FileState::inherit),
        }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut FileState) -> T) -> T {
        work(self.state.lock().get_or_insert_with(|| FileState::new(self.options.clone(), &self.kind, None)))
    }

    fn is_ordinary(&self) -> bool {
        matches!(self.kind, PathKind::File(_))
    }

    /// Writes to the open file of `earlier` for as long as its own cannot be opened.
    fn borrow_from(&self, earlier: &Self) -> Option<()> {
        if !self.is_ordinary() || !earlier.is_ordinary() {
            return None;
        }
        let live = earlier.with_state(|state| state.appender.live.as_ref()?.share(&self.options).ok())?;
        self.with_state(|state| state.appender.live = Some(live));
        Some(())
    }

    /// Opens the file and does the work of a start. Returns how many records were recovered.
    fn start(&self) -> Result<u64, Error> {
        self.with_state(FileState::open)?;
        if !self.is_ordinary() || self.with_state(|state| state.appender.is_stranded()) {
            return Ok(0);
        }
        let recovered = recovery::recover(self);
        self.with_state(|state| {
            state.appender.prune_now()?;
            #[cfg(feature = "gzip")]
            if self.options.compress {
                state.archiver.wake();
            }
            Ok(recovered)
        })
    }

    /// The fallback runs with the lock free.
    fn write(&self, records: &[Record<'_>], mut journal: Option<&mut Journal>) -> Result<(), Loss> {
        self.tell_of_diverted();
        let Err((written, failure)) = self.write_to_file(records, journal.as_deref_mut()) else {
            return Ok(());
        };
        let rest = &records[written..];
        let (error, fallback) = match (failure, &self.options.fallback) {
            (Failure::Open(error), Some(fallback)) => (error, fallback),
            (Failure::Open(error) | Failure::Write(error), _) => return Err(Loss::new(rest.len(), error)),
        };
        errors::report(error);
        let passed_on = fallback.log_batch(rest);
        let offered = rest.iter().filter(|record| record.head.kind != Kind::Notice).count();
        let taken = offered.saturating_sub(passed_on.as_ref().err().map_or(0, |loss| loss.records));
        self.with_state(|state| state.diverted += taken as u64);
        if let (Ok(()), Some(journal)) = (&passed_on, journal) {
            journal.settle(records.len());
        }
        passed_on
    }

    /// A failure comes with the number of records before it. The hook for finished files runs with the lock free.
    fn write_to_file(
        &self,
        records: &[Record<'_>],
        journal: Option<&mut Journal>,
    ) -> Result<(), (usize, Failure)> {
        let mut lines = self.with_state(|state| state.encode(records));
        let mut batch = Batch { records, lines: &lines, written: 0, journal };
        let outcome = loop {
            match self.with_state(|state| state.write(&mut batch)) {
                Ok(None) => break Ok(()),
                Ok(Some(finished)) => self.options.announce_finished(&finished),
                Err(failure) => break Err((batch.written, failure)),
            }
        };
        lines.release();
        self.with_state(|state| state.lines = lines);
        outcome
    }

    /// Marks the gap that the fallback has left in the file, once that can be opened.
    fn tell_of_diverted(&self) {
        if self.options.fallback.is_none() {
            return;
        }
        let count @ 1.. = self.with_state(|state| std::mem::take(&mut state.diverted)) else { return };
        let fields = Fields::new().with("diverted", count);
        let notice =
            Record::notice(Level::Warn, "rlog sent records elsewhere while this file could not be opened");
        if self.write_to_file(&[notice.with_fields(&fields)], None).is_err() {
            self.with_state(|state| state.diverted += count);
        }
    }

    /// Waits until the old files are compressed, unless a successor is waiting for this sink to close.
    fn finish_archives(&self) -> io::Result<()> {
        #[cfg(feature = "gzip")]
        if !reentry::position().is_in(Activity::Replacing) {
            archiver::finish_all(&self.options.path)?;
        }
        Ok(())
    }

    fn on_fallback(&self, call: fn(&GuardedSink) -> io::Result<()>) -> io::Result<()> {
        self.options.fallback.as_deref().map_or(Ok(()), call)
    }
}

impl LogSink for FileSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.write(&[record.unstamped()], None)?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        self.write(records, None)
    }

    fn end_batch(&self) -> io::Result<()> {
        self.on_fallback(GuardedSink::end_batch)
    }

    fn flush(&self) -> io::Result<()> {
        self.tell_of_diverted();
        self.with_state(|state| state.sync())?;
        self.on_fallback(GuardedSink::flush)
    }

    /// Waits until the old files are compressed, and releases the file. A later record opens it again.
    fn close(&self) -> io::Result<()> {
        let (flushed, archived) = (self.flush(), self.finish_archives());
        self.with_state(FileState::close);
        flushed.and(archived)
    }

    fn reopen(&self) -> io::Result<()> {
        self.with_state(|state| {
            let synced = state.sync();
            Ok(state.reopen().and(synced)?)
        })
    }

    fn has_fixed_levels(&self) -> bool {
        true
    }

    fn dropped(&self) -> u64 {
        self.options.fallback.as_deref().map_or(0, GuardedSink::dropped)
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        Some(LossCounter::above(self.options.fallback.as_deref().and_then(GuardedSink::rlog_losses)))
    }

    fn journaled(&self) -> Option<&dyn Journaled> {
        Some(self)
    }
}

impl Journaled for FileSink {
    fn anchor(&self, safety: CrashSafety) -> Result<PathBuf, Error> {
        check_spool_place(&self.options.path, safety).map(|()| self.options.path.clone())
    }

    fn recover(&self) {
        recovery::recover(self);
    }

    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss> {
        self.write(records, Some(journal))
    }
}
