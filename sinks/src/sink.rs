//! The trait that every destination implements.

use std::{any::Any, io, sync::Arc};

use crate::error::Loss;
use crate::guard::guarded;
use crate::losses::LossCounter;
use crate::runtime::batch;
use crate::spool::Journaled;
use crate::{level::Level, record::Record};

/// A place that records go to. Only [`log`](Self::log) is required.
///
/// A sink, or a crate that it uses, may log to any logger. What it logs while handling *that* record is
/// dropped and counted, so no loop starts. It may flush and close other loggers, but cannot wait for its
/// own. A panic in a sink is caught and counts as an error.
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

    /// The sink that this one passes its records to. Every method that a wrapper does not override
    /// is then forwarded there, but for two: `log_batch` gives each record to the wrapper's `log`,
    /// and `has_fixed_levels` is a promise that the wrapper must make itself.
    ///
    /// ```
    /// # use rlog_sinks::{BufferedSink, Level, LogSink, MemorySink, Record};
    /// struct Loud<S>(S);
    ///
    /// impl<S: LogSink> LogSink for Loud<S> {
    ///     fn log(&self, record: &Record<'_>) -> std::io::Result<()> {
    ///         self.0.log(&record.with_message(&record.message().to_uppercase()))
    ///     }
    ///     fn wrapped_sink(&self) -> Option<&dyn LogSink> {
    ///         Some(&self.0)
    ///     }
    /// }
    /// let memory = MemorySink::new();
    /// let loud = Loud(BufferedSink::new(memory.clone()));
    /// loud.log(&Record::now(Level::Info, "hush"))?;
    /// loud.flush()?;
    /// assert_eq!(memory.messages(), ["HUSH"]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    fn wrapped_sink(&self) -> Option<&dyn LogSink> {
        None
    }

    /// Whether the sink wants records of this level. Loggers and sinks ask before they pass one on.
    fn is_enabled(&self, level: Level) -> bool {
        self.wrapped_sink().is_none_or(|sink| sink.is_enabled(level))
    }

    /// Returns once everything taken so far has reached its destination.
    ///
    /// # Errors
    /// If something did not.
    fn flush(&self) -> io::Result<()> {
        self.wrapped_sink().map_or(Ok(()), LogSink::flush)
    }

    /// Flushes and releases what the sink holds. It may be called more than once.
    ///
    /// # Errors
    /// As for [`flush`](Self::flush).
    fn close(&self) -> io::Result<()> {
        let flushed = self.flush();
        self.wrapped_sink().map_or(Ok(()), LogSink::close).and(flushed)
    }

    /// Takes many records at once, as a queue delivers them. Override it to share a lock or a write.
    ///
    /// A queue sizes each batch by how fast the sink has been, so that it returns well within the
    /// stall timeout. A batch that panics counts as lost, and the sink gets no more of them.
    ///
    /// # Errors
    /// How many of the records were not taken, and why.
    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        log_each(records, |record| self.log(record))
    }

    /// Called by a queue when it has caught up. Override it if [`flush`](Self::flush) is too costly for that.
    ///
    /// # Errors
    /// If buffered records could not be passed on.
    fn end_batch(&self) -> io::Result<()> {
        self.wrapped_sink().map_or_else(|| self.flush(), LogSink::end_batch)
    }

    /// Opens the destination again, as after an outside rotation.
    ///
    /// # Errors
    /// If it cannot be opened.
    fn reopen(&self) -> io::Result<()> {
        self.wrapped_sink().map_or(Ok(()), LogSink::reopen)
    }

    /// How many records this sink, or one inside it, took and then lost.
    fn dropped(&self) -> u64 {
        self.wrapped_sink().map_or(0, LogSink::dropped)
    }

    /// Promises that [`is_enabled`](Self::is_enabled) never changes its answers, so that call sites
    /// may remember them. Otherwise it is asked at each call that the level rules let through.
    fn has_fixed_levels(&self) -> bool {
        false
    }

    /// The counter that one of rlog's sinks shares. Any other sink is asked through `dropped`.
    #[doc(hidden)]
    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        None
    }

    /// This sink, if it is a queue, so that calls can go straight into its pages.
    #[doc(hidden)]
    fn rlog_queue(&self) -> Option<&dyn Any> {
        None
    }

    /// The part of a file sink that a crash-safe queue works with.
    #[doc(hidden)]
    fn journaled(&self) -> Option<&dyn Journaled> {
        None
    }
}

/// Implements the named methods of [`LogSink`] by calling them on another sink.
macro_rules! forward {
    (|$this:ident| $inner:expr => $($method:ident),+) => { $(forward!(@$method $this $inner);)+ };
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
    (@wrapped_sink $this:ident $inner:expr) => {
        fn wrapped_sink(&$this) -> Option<&dyn $crate::LogSink> { $inner.wrapped_sink() }
    };
    (@rlog_losses $this:ident $inner:expr) => {
        fn rlog_losses(&$this) -> Option<std::sync::Arc<$crate::losses::LossCounter>> { $inner.rlog_losses() }
    };
    (@rlog_queue $this:ident $inner:expr) => {
        fn rlog_queue(&$this) -> Option<&dyn std::any::Any> { $inner.rlog_queue() }
    };
    (@journaled $this:ident $inner:expr) => {
        fn journaled(&$this) -> Option<&dyn $crate::spool::Journaled> { $inner.journaled() }
    };
    (@$method:ident $this:ident $inner:expr) => {
        fn $method(&$this) -> std::io::Result<()> { $inner.$method() }
    };
}

/// The methods of a destination whose levels never change, and that loses nothing it has taken.
macro_rules! plain_destination {
    () => {
        fn has_fixed_levels(&self) -> bool {
            true
        }

        fn rlog_losses(&self) -> Option<std::sync::Arc<$crate::losses::LossCounter>> {
            Some(std::sync::Arc::default())
        }
    };
}

impl<S: LogSink + ?Sized> LogSink for Box<S> {
    forward!(|self| **self => log, log_batch, is_enabled, has_fixed_levels, flush, end_batch, close, reopen);
    forward!(|self| **self => dropped, wrapped_sink, rlog_losses, rlog_queue, journaled);
}

impl<S: LogSink + ?Sized> LogSink for Arc<S> {
    forward!(|self| **self => log, log_batch, is_enabled, has_fixed_levels, flush, end_batch, close, reopen);
    forward!(|self| **self => dropped, wrapped_sink, rlog_losses, rlog_queue, journaled);
}

/// Delivers a batch one record at a time, so that a failure or a panic costs only that record.
pub(crate) fn log_each(
    records: &[Record<'_>],
    log: impl Fn(&Record<'_>) -> io::Result<()>,
) -> Result<(), Loss> {
    let (mut outcome, mut taken) = (Ok(()), 0);
    for record in records {
        match guarded(|| log(record)).flatten() {
            Ok(()) => taken += 1,
            Err(cause) => outcome = Loss::combine(outcome, Err(Loss::new(1, cause))),
        }
        batch::taken(records, taken);
    }
    outcome
}

/// Delivers the records that `keep` accepts, copying the batch only if some are left out.
#[inline]
pub(crate) fn log_where(
    records: &[Record<'_>],
    mut keep: impl FnMut(&Record<'_>) -> bool,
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
#[inline]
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

        fn is_enabled(&self, level: $crate::Level) -> bool {
            self.$sinks.iter().any(|sink| sink.is_enabled(level))
        }

        fn has_fixed_levels(&self) -> bool {
            self.$sinks.iter().all(LogSink::has_fixed_levels)
        }

        fn dropped(&self) -> u64 {
            self.$sinks.iter().map(LogSink::dropped).sum()
        }

        fn rlog_losses(&self) -> Option<std::sync::Arc<$crate::losses::LossCounter>> {
            Some($crate::losses::LossCounter::above(self.$sinks.iter().filter_map(LogSink::rlog_losses)))
        }
    };
    ($sinks:ident: $($method:ident),+) => {$(
        fn $method(&self) -> std::io::Result<()> {
            $crate::sink::each(&self.$sinks, LogSink::$method)
        }
    )+};
}
