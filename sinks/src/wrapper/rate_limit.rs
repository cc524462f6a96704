//! Holds back a call site that logs too often.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::dispatch::{Account, Held, Limiter, Monitor, Rate};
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
    account: Arc<Account>,
    sink: Monitor,
}

impl RateLimitSink {
    /// Limits what reaches `sink`. Windows are measured by the records' own times.
    pub fn new(burst: u32, window: Duration, sink: impl LogSink + 'static) -> Self {
        let sink = Monitor::new(sink);
        Self {
            rate: Rate { burst, window },
            limiter: Limiter::default(),
            account: Account::above([sink.account().clone()]),
            sink,
        }
    }

    /// The monitor keeps a failure for the next flush.
    fn report(&self, ended: Vec<Held>) {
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
        self.account.lose(1);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.report(self.limiter.take_held());
        self.sink.flush()
    }

    fn close(&self) -> io::Result<()> {
        self.report(self.limiter.take_held());
        self.sink.close()
    }

    fn dropped(&self) -> u64 {
        self.account.dropped()
    }

    fn rlog_account(&self) -> Option<Arc<Account>> {
        Some(self.account.clone())
    }

    forward!(|self| self.sink => is_enabled, has_fixed_levels, end_batch, reopen);
}
