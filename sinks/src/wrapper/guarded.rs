//! A sink inside one of rlog's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, io};

use crate::error::{Error, Loss};
use crate::guard::guarded;
use crate::level::{Level, LevelSet};
use crate::losses::{CountsLosses, LossCounter};
use crate::record::Record;
use crate::runtime::reentry::{self, Activity, Driver};
use crate::runtime::{errors, progress};
use crate::sink::{LogSink, log_each};

/// The only way in which rlog holds a sink. No panic comes out of it, not even when it is dropped,
/// and each call that returns counts as progress.
pub(crate) struct GuardedSink {
    /// `None` only while it is dropped.
    sink: Option<Arc<dyn LogSink>>,
    losses: Arc<LossCounter>,
    is_user_defined: bool,
    /// The levels that it wanted when it was made, and whether it has promised to keep to them.
    first_levels: LevelSet,
    has_fixed_levels: bool,
    /// Nobody knows what became of a batch that panicked, so there is no second one.
    takes_batches: AtomicBool,
}

impl<S: LogSink> CountsLosses for S {
    fn count_losses(&self) -> u64 {
        self.dropped()
    }
}

/// The counter that `sink` shares, or one that asks it.
fn counter_of(sink: &Arc<impl LogSink + 'static>) -> Arc<LossCounter> {
    sink.rlog_losses().unwrap_or_else(|| {
        let wrapped = std::iter::successors(sink.wrapped_sink(), |sink| sink.wrapped_sink());
        let below = guarded(|| wrapped.take(64).find_map(LogSink::rlog_losses)).ok().flatten();
        LossCounter::asking(Arc::downgrade(sink) as _, below)
    })
}

impl GuardedSink {
    pub fn new(sink: impl LogSink + 'static) -> Self {
        let sink = Arc::new(sink);
        let (losses, levels) = reentry::enter(reentry::ANY_DISPATCHER, Driver::Caller, || {
            let levels = || (LevelSet::of(|level| sink.is_enabled(level)), sink.has_fixed_levels());
            (guarded(|| counter_of(&sink)).unwrap_or_default(), guarded(levels))
        });
        let (first_levels, has_fixed_levels) = levels.unwrap_or((LevelSet::of(|_| true), false));
        Self {
            sink: Some(sink),
            is_user_defined: losses.is_user_defined(),
            losses,
            first_levels,
            has_fixed_levels,
            takes_batches: true.into(),
        }
    }

    pub fn losses(&self) -> &Arc<LossCounter> {
        &self.losses
    }

    pub fn wants_all(&self) -> bool {
        self.has_fixed_levels && self.first_levels == LevelSet::of(|_| true)
    }

    pub fn first_levels(&self) -> LevelSet {
        self.first_levels
    }

    #[inline(always)]
    fn call<T>(&self, call: impl FnOnce(&dyn LogSink) -> T) -> io::Result<T> {
        guarded(|| self.sink.as_deref().map(call))?.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn control(&self, call: impl FnOnce(&dyn LogSink) -> io::Result<()>) -> io::Result<()> {
        let outcome = self.call(call).flatten();
        progress::step();
        outcome
    }

    #[inline(never)]
    fn ask(&self, level: Level) -> bool {
        self.call(|sink| sink.is_enabled(level)).unwrap_or(true)
    }
}

impl LogSink for GuardedSink {
    #[inline(always)]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.call(|sink| if self.is_user_defined { sink.log(&record.unstamped()) } else { sink.log(record) })
            .flatten()
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        if !self.takes_batches.load(Relaxed) {
            return log_each(records, |record| self.log(record));
        }
        let outcome = self.call(|sink| sink.log_batch(records)).unwrap_or_else(|panic| {
            self.takes_batches.store(false, Relaxed);
            Err(Loss::new(records.len(), panic))
        });
        progress::step();
        outcome.map_err(|loss| Loss::new(loss.records.min(records.len()), loss.cause))
    }

    #[inline(always)]
    fn is_enabled(&self, level: Level) -> bool {
        if self.has_fixed_levels { self.first_levels.contains(level) } else { self.ask(level) }
    }

    fn has_fixed_levels(&self) -> bool {
        self.has_fixed_levels
    }

    fn flush(&self) -> io::Result<()> {
        self.control(|sink| sink.flush())
    }

    fn end_batch(&self) -> io::Result<()> {
        self.control(|sink| sink.end_batch())
    }

    fn close(&self) -> io::Result<()> {
        self.control(|sink| sink.close())
    }

    fn reopen(&self) -> io::Result<()> {
        self.control(|sink| sink.reopen())
    }

    fn dropped(&self) -> u64 {
        self.losses.dropped()
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        Some(self.losses.clone())
    }

    fn rlog_queue(&self) -> Option<&dyn std::any::Any> {
        self.sink.as_ref()?.rlog_queue()
    }

    fn journaled(&self) -> Option<&dyn crate::spool::Journaled> {
        self.sink.as_ref()?.journaled()
    }
}

impl Drop for GuardedSink {
    fn drop(&mut self) {
        let (sink, unshared) = (self.sink.take(), self.is_user_defined.then(|| self.losses.clone()));
        let release = move || {
            // The last chance to hear of what a late call lost in it.
            if let Some(losses) = unshared {
                losses.refresh();
            }
            if let Err(panic) = reentry::within(Activity::SinkDrop, || guarded(|| drop(sink))) {
                errors::report(Error::from(panic));
            }
        };
        // The drop stays a part of the sink that has caused it, so that it does not wait for that sink's logger.
        let position = reentry::position();
        match (position.holds_lock(), position.driver) {
            (false, _) => release(),
            (true, None) => reentry::defer(release),
            (true, Some(driver)) => {
                reentry::defer(move || reentry::enter(position.dispatcher, driver, release))
            }
        }
    }
}

impl fmt::Debug for GuardedSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sink").field("losses", &self.losses).finish_non_exhaustive()
    }
}
