//! Where a sink's errors stop, so that nothing it refuses is lost silently.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::GuardedSink;
use crate::error::{Counted, Error, Loss};
use crate::level::{Level, LevelSet};
use crate::losses::{Audience, LossCounter};
use crate::record::{Fields, Kind, Record};
use crate::runtime::progress::GaveUp;
use crate::runtime::{Lock, errors, reentry, shutdown};
use crate::sink::{LogSink, log_where};

const NOTICE: &str = "rlog lost records";
/// The least time between two loss notices.
pub(crate) const NOTICE_INTERVAL: Duration = Duration::from_secs(1);

/// Stands before a sink: passes on only the levels it wants, counts and reports what it refuses,
/// and tells it of the losses in a WARN record when it works again.
#[derive(Debug)]
pub(crate) struct CountingSink {
    sink: GuardedSink,
    losses: Arc<LossCounter>,
    /// The losses whose notice is not to be written again, whether or not it has arrived anywhere.
    announced: AtomicU64,
    last_notice: Lock<Option<Instant>>,
}

/// When a notice may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    IfDue,
    LastChance,
}

impl CountingSink {
    pub fn new(sink: impl LogSink + 'static) -> Self {
        let sink = GuardedSink::new(sink);
        Self {
            losses: LossCounter::reporting(sink.losses().clone()),
            sink,
            announced: 0.into(),
            last_notice: Lock::new(),
        }
    }

    pub fn losses(&self) -> &Arc<LossCounter> {
        &self.losses
    }

    /// The levels that the sink wanted when it was made. It is not asked.
    pub fn first_levels(&self) -> LevelSet {
        self.sink.first_levels()
    }

    /// `error`, marked so that no `CountingSink` above counts or reports it again.
    pub fn counted(error: Error) -> io::Error {
        Counted { error, except: 0 }.into()
    }

    #[inline(always)]
    pub fn owes_notice(&self) -> bool {
        self.losses.lost() > self.announced.load(Relaxed)
    }

    /// Runs `deliver`, which hands the sink `records`, and counts and reports what it refuses.
    pub fn deliver(
        &self,
        records: &[Record<'_>],
        deliver: impl FnOnce() -> Result<(), Loss>,
    ) -> Result<(), Loss> {
        let _ = self.announce(Timing::IfDue);
        deliver().map_err(|loss| {
            let countable = records.iter().filter(|record| record.head.kind != Kind::Notice).count();
            Loss::new(loss.records, self.fail(loss.records.min(countable), loss.cause))
        })
    }

    #[cold]
    pub fn fail(&self, records: usize, cause: io::Error) -> io::Error {
        let (except, error) = (Counted::of(&cause).map(|counted| counted.except), Error::from(cause));
        self.losses.fail(&error);
        if except != Some(0) {
            self.losses.lose(except.unwrap_or(records).min(records) as u64);
            errors::report(error.clone());
        }
        Self::counted(error)
    }

    /// Writes the loss notice if one is owed.
    #[inline(always)]
    fn announce(&self, timing: Timing) -> io::Result<()> {
        if self.owes_notice() { self.write_notice(timing) } else { Ok(()) }
    }

    #[cold]
    fn write_notice(&self, timing: Timing) -> io::Result<()> {
        let mut last_notice = self.last_notice.lock();
        let due =
            timing == Timing::LastChance || last_notice.is_none_or(|at| at.elapsed() >= NOTICE_INTERVAL);
        let count = self.losses.lost().saturating_sub(self.announced.load(Relaxed));
        if count == 0 || !due {
            return Ok(());
        }
        self.announced.fetch_add(count, Relaxed);
        let previous = last_notice.replace(Instant::now());
        drop(last_notice);
        if !self.is_enabled(Level::Warn) {
            return Ok(());
        }

        let fields = Fields::new().with("dropped", count);
        let written = reentry::handling(true, || {
            self.sink.log(&Record::notice(Level::Warn, NOTICE).with_fields(&fields))
        });
        match &written {
            Ok(()) => self.losses.note_reported(count),
            // If only some of several sinks refused it, the others must not get it again.
            Err(error) if Counted::of(error).is_none() => {
                *self.last_notice.lock() = previous;
                self.announced.fetch_sub(count, Relaxed);
            }
            Err(_) => {}
        }
        written
    }

    /// Keeps a failure in the counter. A wait that was given up has lost nothing yet, and is returned.
    fn keep(&self, outcome: io::Result<()>) -> Result<(), GaveUp> {
        let Err(error) = outcome else { return Ok(()) };
        if let Some(gave_up) = GaveUp::of(&error) {
            return Err(gave_up);
        }
        self.fail(0, error);
        Ok(())
    }

    fn finish(&self, timing: Timing, finish: fn(&GuardedSink) -> io::Result<()>) -> Result<(), GaveUp> {
        let announced = self.announce(timing);
        if timing == Timing::LastChance {
            let refusal = io::Error::other("a sink had not taken the warning");
            self.losses.report_rest(announced.as_ref().err().unwrap_or(&refusal));
        }
        self.keep(finish(&self.sink)).and(self.keep(announced))
    }

    /// Flushes, and leaves any failure in the counter.
    pub fn flush_quietly(&self) -> Result<(), GaveUp> {
        self.finish(
            if shutdown::has_begun() { Timing::LastChance } else { Timing::IfDue },
            GuardedSink::flush,
        )
    }

    /// Closes, and leaves any failure in the counter.
    pub fn close_quietly(&self) -> Result<(), GaveUp> {
        self.finish(Timing::LastChance, GuardedSink::close)
    }

    /// The first failure since the last call of this.
    pub fn outcome(&self) -> io::Result<()> {
        self.losses.take_failure(Audience::Caller).map_or(Ok(()), |error| Err(Self::counted(error)))
    }
}

impl LogSink for CountingSink {
    #[inline(always)]
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        if !self.is_enabled(record.level()) {
            return Ok(());
        }
        let _ = self.announce(Timing::IfDue);
        self.sink.log(record).map_err(|cause| self.fail(usize::from(record.head.kind != Kind::Notice), cause))
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        if self.sink.wants_all() {
            return self.deliver(records, || self.sink.log_batch(records));
        }
        let wanted = |record: &Record<'_>| self.is_enabled(record.level());
        log_where(records, wanted, |kept| self.deliver(kept, || self.sink.log_batch(kept)))
    }

    fn end_batch(&self) -> io::Result<()> {
        let _ = self.announce(Timing::IfDue);
        self.sink
            .end_batch()
            .map_err(|cause| if GaveUp::of(&cause).is_some() { cause } else { self.fail(0, cause) })
    }

    fn flush(&self) -> io::Result<()> {
        self.flush_quietly()?;
        self.outcome()
    }

    fn close(&self) -> io::Result<()> {
        self.close_quietly()?;
        self.outcome()
    }

    fn dropped(&self) -> u64 {
        self.losses.dropped()
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        Some(self.losses.clone())
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, reopen, rlog_queue, journaled);
}
