//! The trait that every destination implements.

use std::{io, sync::Arc};

use crate::error::Loss;
use crate::queue::spool::Journaled;
use crate::runtime::{guarded, progress};
use crate::{level::Level, record::Record};

/// A place that records go to. Only [`log`](Self::log) is required.
///
/// A sink may log: the record is handled after the current one. What it logs while handling *that*
/// record is dropped and counted, so no loop starts. A panic in a sink is caught and counts as an error.
///
/// ```
/// # use rlog_sinks::{Level, LogSink, Record};
/// use std::sync::atomic::{AtomicU64, Ordering};
///
/// struct ErrorCount(AtomicU64);
///
/// impl LogSink for ErrorCount {
///     fn log(&self, _: &Record<'_>) -> std::io::Result<()> {
///         self.0.fetch_add(1, Ordering::Relaxed);
///         Ok(())
///     }
///     fn is_enabled(&self, level: Level) -> bool {
///         level >= Level::Error
///     }
/// }
/// assert!(!ErrorCount(AtomicU64::new(0)).is_enabled(Level::Warn));
/// ```
pub trait LogSink: Send + Sync {
    /// Takes one record.
    ///
    /// # Errors
    /// An error means that the record was not taken. The caller counts it as dropped.
    fn log(&self, record: &Record<'_>) -> io::Result<()>;

    /// Whether the sink wants records of this level. Loggers and sinks ask before they pass one on.
    fn is_enabled(&self, _level: Level) -> bool {
        true
    }

    /// Returns once everything taken so far has reached its destination.
    ///
    /// # Errors
    /// If something did not.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    /// Flushes and releases what the sink holds. It may be called more than once.
    ///
    /// # Errors
    /// As for [`flush`](Self::flush).
    fn close(&self) -> io::Result<()> {
        self.flush()
    }

    /// Takes many records at once, as a queue delivers them. Override it to share a lock or a write.
    ///
    /// # Errors
    /// How many of the records were not taken, and why.
    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let mut outcome = Ok(());
        for (done, record) in (1..).zip(records) {
            let taken = guarded(|| self.log(record));
            outcome = Loss::combine(outcome, taken.map_err(|cause| Loss::new(1, cause)));
            if !progress::reached(done) {
                break;
            }
        }
        outcome
    }

    /// Called by a queue after each batch. Override it if [`flush`](Self::flush) is too costly for that.
    ///
    /// # Errors
    /// If buffered records could not be passed on.
    fn end_batch(&self) -> io::Result<()> {
        self.flush()
    }

    /// Opens the destination again, as after an outside rotation.
    ///
    /// # Errors
    /// If it cannot be opened.
    fn reopen(&self) -> io::Result<()> {
        Ok(())
    }

    /// How many records this sink, or one inside it, took and then lost.
    fn dropped(&self) -> u64 {
        0
    }

    /// Promises that [`is_enabled`](Self::is_enabled) never changes its answers, so that call sites
    /// may remember them. Otherwise it is asked at each call that the level rules let through.
    fn has_fixed_levels(&self) -> bool {
        false
    }

    /// The side of a file sink that a crash-safe queue works with.
    #[doc(hidden)]
    fn journaled(&self) -> Option<&dyn Journaled> {
        None
    }
}

/// Implements the named methods of [`LogSink`] by calling them on another sink.
#[doc(hidden)]
#[macro_export]
macro_rules! forward {
    (|$this:ident| $inner:expr => $($method:ident),+) => { $($crate::forward!(@$method $this $inner);)+ };
    (@log $this:ident $inner:expr) => {
        #[inline]
        fn log(&$this, record: &$crate::Record<'_>) -> std::io::Result<()> { $inner.log(record) }
    };
    (@log_batch $this:ident $inner:expr) => {
        fn log_batch(&$this, records: &[$crate::Record<'_>]) -> Result<(), $crate::Loss> {
            $inner.log_batch(records)
        }
    };
    (@is_enabled $this:ident $inner:expr) => {
        #[inline]
        fn is_enabled(&$this, level: $crate::Level) -> bool { $inner.is_enabled(level) }
    };
    (@has_fixed_levels $this:ident $inner:expr) => {
        fn has_fixed_levels(&$this) -> bool { $inner.has_fixed_levels() }
    };
    (@dropped $this:ident $inner:expr) => {
        fn dropped(&$this) -> u64 { $inner.dropped() }
    };
    (@journaled $this:ident $inner:expr) => {
        fn journaled(&$this) -> Option<&dyn $crate::internal::Journaled> { $inner.journaled() }
    };
    (@$method:ident $this:ident $inner:expr) => {
        fn $method(&$this) -> std::io::Result<()> { $inner.$method() }
    };
}

impl<S: LogSink + ?Sized> LogSink for Box<S> {
    forward!(|self| **self => log, log_batch, is_enabled, has_fixed_levels, journaled);
    forward!(|self| **self => flush, end_batch, close, reopen, dropped);
}

impl<S: LogSink + ?Sized> LogSink for Arc<S> {
    forward!(|self| **self => log, log_batch, is_enabled, has_fixed_levels, journaled);
    forward!(|self| **self => flush, end_batch, close, reopen, dropped);
}

/// Delivers the records that `keep` accepts, copying the batch only if some are left out.
pub(crate) fn log_where(
    records: &[Record<'_>],
    keep: impl Fn(&Record<'_>) -> bool,
    deliver: impl FnOnce(&[Record<'_>]) -> Result<(), Loss>,
) -> Result<(), Loss> {
    let Some(first_out) = records.iter().position(|record| !keep(record)) else {
        return deliver(records);
    };
    let mut kept = records[..first_out].to_vec();
    kept.extend(records[first_out + 1..].iter().filter(|record| keep(record)));
    if kept.is_empty() { Ok(()) } else { deliver(&kept) }
}

/// Calls `action` on every sink, and returns the first error.
pub(crate) fn each<S>(sinks: &[S], action: impl FnMut(&S) -> io::Result<()>) -> io::Result<()> {
    let mut first = Ok(());
    for outcome in sinks.iter().map(action) {
        first = first.and(outcome);
    }
    first
}

/// Implements the methods of [`LogSink`] that concern every sink in the list `self.$sinks`.
macro_rules! forward_to_all {
    ($sinks:ident) => {
        forward_to_all!($sinks: flush, end_batch, close, reopen);

        fn has_fixed_levels(&self) -> bool {
            self.$sinks.iter().all(LogSink::has_fixed_levels)
        }

        fn dropped(&self) -> u64 {
            self.$sinks.iter().map(LogSink::dropped).sum()
        }
    };
    ($sinks:ident: $($method:ident),+) => {$(
        fn $method(&self) -> std::io::Result<()> {
            $crate::sink::each(&self.$sinks, |sink| $crate::runtime::guarded(|| sink.$method()))
        }
    )+};
}
