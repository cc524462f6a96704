//! Lets only some records through.

use std::{fmt, io, ops::RangeBounds};

use crate::level::{Level, LevelSet};
use crate::sink::{LogSink, log_where};
use crate::{error::Loss, guard::UserCode, record::Record, wrapper::GuardedSink};

type Predicate = UserCode<Box<dyn Fn(&Record<'_>) -> bool + Send + Sync>>;

/// Passes on the records in a range of levels, or those that a predicate accepts.
///
/// ```
/// # use rlog_sinks::{ConsoleSink, FilterSink, Level, LogSink, MultiSink};
/// let quiet = FilterSink::levels(..Level::Warn, ConsoleSink::stdout(Level::Trace));
/// assert!(quiet.is_enabled(Level::Audit) && !quiet.is_enabled(Level::Warn));
/// let split = MultiSink::new().with(quiet).with(ConsoleSink::stderr(Level::Warn));
/// ```
pub struct FilterSink {
    levels: LevelSet,
    predicate: Option<Predicate>,
    sink: GuardedSink,
}

impl FilterSink {
    /// Passes on the records whose level is in `range`.
    pub fn levels(range: impl RangeBounds<Level>, sink: impl LogSink + 'static) -> Self {
        Self {
            levels: LevelSet::of(|level| range.contains(&level)),
            predicate: None,
            sink: GuardedSink::new(sink),
        }
    }

    /// Passes on the records that `predicate` accepts.
    pub fn when(
        predicate: impl Fn(&Record<'_>) -> bool + Send + Sync + 'static,
        sink: impl LogSink + 'static,
    ) -> Self {
        Self { predicate: Some(UserCode::new(Box::new(predicate))), ..Self::levels(.., sink) }
    }

    /// Fails if the predicate panics.
    fn passes(&self, record: &Record<'_>) -> io::Result<bool> {
        match &self.predicate {
            _ if !self.is_enabled(record.level()) => Ok(false),
            Some(predicate) => predicate.call(|accepts| accepts(&record.unstamped())),
            None => Ok(true),
        }
    }
}

impl LogSink for FilterSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        if self.passes(record)? { self.sink.log(record) } else { Ok(()) }
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let mut undecided = Ok(());
        let keep = |record: &Record<'_>| {
            self.passes(record).unwrap_or_else(|panic| {
                undecided =
                    Loss::combine(std::mem::replace(&mut undecided, Ok(())), Err(Loss::new(1, panic)));
                false
            })
        };
        let delivered = log_where(records, keep, |kept| self.sink.log_batch(kept));
        Loss::combine(undecided, delivered)
    }

    fn is_enabled(&self, level: Level) -> bool {
        self.levels.contains(level) && self.sink.is_enabled(level)
    }

    forward!(|self| self.sink => has_fixed_levels, flush, end_batch, close, reopen, dropped, rlog_losses);
}

impl fmt::Debug for FilterSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FilterSink").field("levels", &self.levels).finish_non_exhaustive()
    }
}
