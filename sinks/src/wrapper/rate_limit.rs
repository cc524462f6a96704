//! Holds back a call site that logs too often.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::record::{Fields, Kind, OwnedRecord, Record};
use crate::{
    dispatch::{Account, Monitor},
    os,
    runtime::Lock,
    sink::LogSink,
};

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
    burst: u64,
    window: i64,
    sites: Lock<Sites>,
    /// Counts what is held back.
    account: Arc<Account>,
    sink: Monitor,
}

#[derive(Debug, Default)]
struct Sites {
    by_file: HashMap<String, HashMap<u32, Window>>,
    /// When the first window that holds records back ends.
    next_report: Option<i64>,
}

#[derive(Debug, Default)]
struct Window {
    end: i64,
    passed: u64,
    /// The first record held back, and how many were.
    held: Option<(OwnedRecord, u64)>,
}

impl RateLimitSink {
    /// Limits what reaches `sink`. Windows are measured by the records' own times.
    pub fn new(burst: u32, window: Duration, sink: impl LogSink + 'static) -> Self {
        let sink = Monitor::new(sink);
        Self {
            burst: burst.into(),
            window: window.as_nanos().try_into().unwrap_or(i64::MAX),
            sites: Lock::default(),
            account: Account::above([sink.account().clone()]),
            sink,
        }
    }

    /// A clock that steps far back ends a window too.
    fn is_over(&self, end: i64, now: i64) -> bool {
        now >= end || end.saturating_sub(now) > self.window.saturating_mul(2)
    }

    fn admits(&self, record: &Record<'_>) -> bool {
        let Sites { by_file, next_report } = &mut *self.sites.lock();
        let lines = match by_file.get_mut(record.file) {
            Some(lines) => lines,
            None => by_file.entry(record.file.to_owned()).or_default(),
        };
        let (window, now) = (lines.entry(record.head.line).or_default(), record.head.nanos);
        if self.is_over(window.end, now) {
            (window.end, window.passed) = (now.saturating_add(self.window), 0);
        }
        if window.passed < self.burst {
            window.passed += 1;
            return true;
        }
        window.held.get_or_insert_with(|| (record.into(), 0)).1 += 1;
        *next_report = Some(next_report.map_or(window.end, |next| next.min(window.end)));
        self.account.lose(1);
        false
    }

    /// Tells the sink what was held back in windows that ended by `now`.
    fn report(&self, now: i64) {
        let mut sites = self.sites.lock();
        if sites.next_report.is_none_or(|next| !self.is_over(next, now)) {
            return;
        }
        let windows =
            sites.by_file.values_mut().flat_map(HashMap::values_mut).filter(|window| window.held.is_some());
        let (ended, open): (Vec<_>, Vec<_>) = windows.partition(|window| self.is_over(window.end, now));
        let held: Vec<_> = ended.into_iter().filter_map(|window| window.held.take()).collect();
        sites.next_report = open.into_iter().map(|window| window.end).min();
        drop(sites);
        for (first, count) in held {
            let (text, fields) =
                (format!("rlog held back {count} records"), Fields::new().with("suppressed", count));
            let mut report = first.as_record().with_message(&text).with_fields(&fields).of_kind(Kind::Notice);
            report.head.nanos = os::now();
            // The monitor keeps a failure for the next flush.
            let _ = self.sink.log(&report);
        }
    }
}

impl LogSink for RateLimitSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        self.report(record.head.nanos);
        let is_exempt = matches!(record.head.kind, Kind::Notice | Kind::Panic);
        if is_exempt || self.admits(record) { self.sink.log(record) } else { Ok(()) }
    }

    fn flush(&self) -> io::Result<()> {
        self.report(i64::MAX);
        self.sink.flush()
    }

    fn close(&self) -> io::Result<()> {
        self.report(i64::MAX);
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
