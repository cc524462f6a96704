//! Counts the records of each call site, and holds back those that come too often.

use std::collections::HashMap;
use std::time::Duration;

use crate::record::{Fields, Kind, OwnedRecord, Record};
use crate::{os, runtime::Lock};

/// How often one call site may log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// This many records...
    pub burst: u32,
    /// ...in this time, by the records' own times.
    pub window: Duration,
}

impl Rate {
    fn nanos(self) -> i64 {
        self.window.as_nanos().try_into().unwrap_or(i64::MAX)
    }

    /// A clock that steps far back ends a window too, and so does a much shorter rate.
    fn is_over(self, end: i64, now: i64) -> bool {
        now >= end || end.saturating_sub(now) > self.nanos().saturating_mul(2)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Limiter(Lock<Sites>);

#[derive(Debug, Default)]
struct Sites {
    by_file: HashMap<String, HashMap<u32, Window>>,
    /// When the first window that holds records back ends.
    next_report: Option<i64>,
}

#[derive(Debug, Default)]
struct Window {
    end: i64,
    passed: u32,
    held: Option<Held>,
}

/// What one call site had held back.
#[derive(Debug)]
pub(crate) struct Held {
    first: OwnedRecord,
    count: u64,
}

impl Limiter {
    /// Whether `record` may pass, and what is to be reported before it.
    pub fn judge(&self, record: &Record<'_>, rate: Rate) -> (bool, Vec<Held>) {
        let mut sites = self.0.lock();
        let ended = sites.take_held(|end| rate.is_over(end, record.head.nanos));
        let is_exempt = matches!(record.head.kind, Kind::Notice | Kind::Panic);
        (is_exempt || sites.admits(record, rate), ended)
    }

    pub fn holds_any(&self) -> bool {
        self.0.lock().next_report.is_some()
    }

    /// All that is yet to be reported.
    pub fn take_held(&self) -> Vec<Held> {
        self.0.lock().take_held(|_| true)
    }
}

impl Sites {
    fn admits(&mut self, record: &Record<'_>, rate: Rate) -> bool {
        let lines = match self.by_file.get_mut(record.file) {
            Some(lines) => lines,
            None => self.by_file.entry(record.file.to_owned()).or_default(),
        };
        let (window, now) = (lines.entry(record.head.line).or_default(), record.head.nanos);
        if rate.is_over(window.end, now) {
            (window.end, window.passed) = (now.saturating_add(rate.nanos()), 0);
        }
        if window.passed < rate.burst {
            window.passed += 1;
            return true;
        }
        window.held.get_or_insert_with(|| Held { first: record.into(), count: 0 }).count += 1;
        self.next_report = Some(self.next_report.map_or(window.end, |next| next.min(window.end)));
        false
    }

    fn take_held(&mut self, is_over: impl Fn(i64) -> bool) -> Vec<Held> {
        if !self.next_report.is_some_and(&is_over) {
            return Vec::new();
        }
        let windows = self.by_file.values_mut().flat_map(HashMap::values_mut);
        let (ended, open): (Vec<_>, Vec<_>) =
            windows.filter(|window| window.held.is_some()).partition(|window| is_over(window.end));
        self.next_report = open.into_iter().map(|window| window.end).min();
        ended.into_iter().filter_map(|window| window.held.take()).collect()
    }
}

impl Held {
    /// Gives `log` the record that tells of them. It has the level and the place of the first.
    pub fn report(&self, log: impl FnOnce(&Record<'_>)) {
        let text = format!("rlog held back {} records", self.count);
        let fields = Fields::new().with("suppressed", self.count);
        let mut report =
            self.first.as_record().with_message(&text).with_fields(&fields).of_kind(Kind::Notice);
        report.head.nanos = os::now();
        log(&report);
    }
}
