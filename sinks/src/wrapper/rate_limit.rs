//! Holds back a call site that logs too often.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{CountingSink, Limiter, Rate, Suppressed};
use crate::losses::LossCounter;
use crate::{record::Fields, record::Record, sink::LogSink};

/// Passes on at most `burst` records from each call site in each `window`.
///
/// The rest are counted as dropped. The sink then gets one record from that call site with the
/// field `suppressed=<count>`: with the first record of any site after the window, or at a flush.
///
/// ```
/// # use rlog_sinks::{Level, LogSink, MemorySink, RateLimitSink, Record, Value};
/// let memory = MemorySink::new();
/// let limited = RateLimitSink::new(2, std::time::Duration::from_secs(60), memory.clone());
/// for _ in 0..10 {
///     limited.log(&Record::now(Level::Warn, "retrying").with_location("net.rs", 7))?;
/// }
/// limited.flush()?;
/// assert_eq!(memory.take()[2].as_record().field("suppressed"), Some(Value::U64(8)));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct RateLimitSink {
    rate: Rate,
    limiter: Limiter,
    /// Counts what is held back.
    losses: Arc<LossCounter>,
    sink: CountingSink,
}

impl RateLimitSink {
    /// Limits what reaches `sink`. Windows are measured by the records' own times.
    pub fn new(burst: u32, window: Duration, sink: impl LogSink + 'static) -> Self {
        let sink = CountingSink::new(sink);
        Self {
            rate: Rate { burst, window },
            limiter: Limiter::default(),
            losses: LossCounter::above([sink.losses().clone()]),
            sink,
        }
    }

    /// The `CountingSink` keeps a failure for the next flush.
    fn report(&self, ended: Vec<Suppressed>) {
        for held in ended {
            held.report(&Fields::new(), |report| _ = self.sink.log(report));
        }
    }
}

impl LogSink for RateLimitSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        let (passes, ended) = self.limiter.judge(record, self.rate);
        self.report(ended);
        if passes {
            return self.sink.log(record);
        }
        self.losses.lose(1);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.report(self.limiter.take_suppressed());
        self.sink.flush()
    }

    fn close(&self) -> io::Result<()> {
        self.report(self.limiter.take_suppressed());
        self.sink.close()
    }

    fn dropped(&self) -> u64 {
        self.losses.dropped()
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        Some(self.losses.clone())
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, end_batch, reopen);
}
