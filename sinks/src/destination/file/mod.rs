//! The rotating file.

mod appender;
#[cfg(feature = "gzip")]
mod archiver;
mod builder;
mod family;
mod generations;
mod live;
mod options;
mod recovery;
mod special;
mod state;

use std::ops::DerefMut;
use std::{io, path::Path, sync::Arc};

pub use builder::FileSinkBuilder;
pub use options::{Naming, Period};

use crate::error::{Error, Loss};
use crate::queue::spool::{Journal, Journaled};
use crate::runtime::{Lock, PerProcess, lifecycle, trouble};
use crate::{record::Record, sink::LogSink};
use options::Options;
use state::State;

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
    is_special: bool,
    state: PerProcess<Lock<State>>,
}

impl FileSink {
    fn new(options: Options) -> Self {
        lifecycle::install_hooks();
        Self {
            is_special: live::resolve(&options.path).is_none(),
            options: Arc::new(options),
            state: PerProcess::new(),
        }
    }

    fn state(&self) -> impl DerefMut<Target = State> {
        let state = self.state.get_or_make(|parent| {
            let live = parent.and_then(|parent| parent.inherited()?.bequeath());
            Lock::new(State::new(self.options.clone(), self.is_special, live))
        });
        state.lock()
    }

    /// Opens the file and does the work of a start. Returns how many records were recovered.
    fn start(&self) -> Result<u64, Error> {
        trouble::postponing(|| {
            let mut state = self.state();
            state.open()?;
            if self.is_special {
                return Ok(0);
            }
            let recovered = recovery::recover(&mut state);
            state.appender.prune_now()?;
            #[cfg(feature = "gzip")]
            if self.options.compress {
                state.archiver.wake();
            }
            Ok(recovered)
        })
    }

    fn finish_archives(&self) -> io::Result<()> {
        #[cfg(feature = "gzip")]
        if self.options.compress {
            // Not under the lock: the hook that the archiver calls may log.
            let archiver = self.state().archiver.clone();
            archiver.finish()?;
        }
        Ok(())
    }
}

impl LogSink for FileSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        trouble::postponing(|| self.state().append(records, None))
    }

    fn end_batch(&self) -> io::Result<()> {
        self.options.fallback.as_ref().map_or(Ok(()), |fallback| fallback.end_batch())
    }

    fn flush(&self) -> io::Result<()> {
        self.state().sync()?;
        if lifecycle::is_ending() {
            self.finish_archives()?;
        }
        self.options.fallback.as_ref().map_or(Ok(()), |fallback| fallback.flush())
    }

    /// Releases the file. A later record opens it again.
    fn close(&self) -> io::Result<()> {
        let (flushed, archived) = (self.flush(), self.finish_archives());
        self.state().close();
        flushed.and(archived)
    }

    fn reopen(&self) -> io::Result<()> {
        let mut state = self.state();
        let synced = state.sync();
        state.close();
        Ok(state.open().and(synced)?)
    }

    fn has_fixed_levels(&self) -> bool {
        true
    }

    fn journaled(&self) -> Option<&dyn Journaled> {
        Some(self)
    }
}

impl Journaled for FileSink {
    fn anchor(&self) -> Option<&Path> {
        (!self.is_special).then_some(&self.options.path)
    }

    fn append(&self, records: &[Record<'_>], journal: &mut Journal) -> Result<(), Loss> {
        trouble::postponing(|| self.state().append(records, Some(journal)))
    }
}

impl Drop for FileSink {
    fn drop(&mut self) {
        if self.state.get().is_some() {
            let _ = self.finish_archives();
        }
    }
}
