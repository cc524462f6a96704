//! A sink inside one of rlog's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, io};

use super::Account;
use crate::error::{Error, Loss};
use crate::level::{Level, LevelSet};
use crate::record::Record;
use crate::runtime::context::{self, Callback, Driver};
use crate::runtime::{guarded, trouble, worker};
use crate::sink::{LogSink, log_each};

/// The only way in which rlog holds a sink. No panic comes out of it, not even when it is dropped,
/// and each call that returns counts as progress.
pub(crate) struct Child {
    /// `None` only while it is dropped.
    sink: Option<Arc<dyn LogSink>>,
    account: Arc<Account>,
    is_foreign: bool,
    /// The levels that it wanted when it was made, and whether it has promised to keep to them.
    first_levels: LevelSet,
    has_fixed_levels: bool,
    /// Nobody knows what became of a batch that panicked, so there is no second one.
    takes_batches: AtomicBool,
}

impl Child {
    pub fn new(sink: impl LogSink + 'static) -> Self {
        let sink: Arc<dyn LogSink> = Arc::new(sink);
        let (account, levels) = context::enter(0, Driver::Caller, || {
            let levels = || (LevelSet::of(|level| sink.is_enabled(level)), sink.has_fixed_levels());
            (guarded(|| Account::of(&sink)).unwrap_or_default(), guarded(levels))
        });
        let (first_levels, has_fixed_levels) = levels.unwrap_or((LevelSet::of(|_| true), false));
        Self {
            sink: Some(sink),
            is_foreign: account.is_foreign(),
            account,
            first_levels,
            has_fixed_levels,
            takes_batches: true.into(),
        }
    }

    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    pub fn wants_all(&self) -> bool {
        self.has_fixed_levels && self.first_levels == LevelSet::of(|_| true)
    }

    pub fn first_levels(&self) -> LevelSet {
        self.first_levels
    }

    #[inline(always)]
    fn call<T>(&self, call: impl FnOnce(&dyn LogSink) -> T) -> io::Result<T> {
        guarded(|| call(self.sink.as_deref().unwrap_or(&crate::NopSink)))
    }

    fn control(&self, call: impl FnOnce(&dyn LogSink) -> io::Result<()>) -> io::Result<()> {
        let outcome = self.call(call).flatten();
        worker::step();
        outcome
    }

    #[inline(never)]
    fn ask(&self, level: Level) -> bool {
        self.call(|sink| sink.is_enabled(level)).unwrap_or(true)
    }
}

impl LogSink for Child {
    #[inline(always)]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.call(|sink| if self.is_foreign { sink.log(&record.unstamped()) } else { sink.log(record) })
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
        worker::step();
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
        self.account.dropped()
    }

    fn rlog_account(&self) -> Option<Arc<Account>> {
        Some(self.account.clone())
    }

    fn rlog_entrance(&self) -> Option<crate::queue::Entrance> {
        self.sink.as_ref()?.rlog_entrance()
    }

    fn journaled(&self) -> Option<&dyn crate::queue::spool::Journaled> {
        self.sink.as_ref()?.journaled()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let (sink, unshared) = (self.sink.take(), self.is_foreign.then(|| self.account.clone()));
        let release = move || {
            // The last chance to hear of what a late call lost in it.
            if let Some(account) = unshared {
                account.refresh();
            }
            if let Err(panic) = context::within(Callback::SinkDrop, || guarded(|| drop(sink))) {
                trouble::report(Error::from(panic));
            }
        };
        if context::place().holds_lock() { context::defer(release) } else { release() }
    }
}

impl fmt::Debug for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sink").field("account", &self.account).finish_non_exhaustive()
    }
}
