//! Counts the records of each call site, and holds back those that come too often.

use std::collections::HashMap;
use std::time::Duration;

use crate::record::{Fields, Kind, OwnedRecord, Record};
use crate::{level::Level, os, runtime::Lock};

/// How often one call site may log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate {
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

/// A forked child starts afresh, so that nothing is reported twice.
#[derive(Debug)]
pub(crate) struct Limiter(Lock<Sites>);

impl Default for Limiter {
    fn default() -> Self {
        Self(Lock::per_process())
    }
}

/// With more names than this, those of the sites that have gone quiet are forgotten.
const KEPT_NAMES: usize = 1024;

#[derive(Debug, Default)]
struct Sites {
    /// By file and line. A record with no place goes by its target and level instead.
    by_file: HashMap<String, HashMap<(u32, Option<Level>), Window>>,
    /// How many names were left when some were last forgotten.
    kept_names: usize,
    /// When the first window that holds records back ends.
    next_report: Option<i64>,
}

#[derive(Debug, Default)]
struct Window {
    end: i64,
    passed: u32,
    held: Option<Suppressed>,
}

/// What one call site had held back.
#[derive(Debug)]
pub(crate) struct Suppressed {
    /// The first of the gravest.
    first: OwnedRecord,
    count: u64,
}

impl Limiter {
    /// Whether `record` may pass, and what is to be reported before it.
    pub fn judge(&self, record: &Record<'_>, rate: Rate) -> (bool, Vec<Suppressed>) {
        let mut sites = self.0.lock();
        let ended = sites.take_suppressed(|end| rate.is_over(end, record.head.nanos));
        let is_exempt = matches!(record.head.kind, Kind::Notice | Kind::Panic);
        (is_exempt || sites.admits(record, rate), ended)
    }

    pub fn holds_any(&self) -> bool {
        self.0.lock().next_report.is_some()
    }

    /// All that is yet to be reported.
    pub fn take_suppressed(&self) -> Vec<Suppressed> {
        self.0.lock().take_suppressed(|_| true)
    }
}

impl Sites {
    fn admits(&mut self, record: &Record<'_>, rate: Rate) -> bool {
        let (file, level) = record.file().map_or((record.target, Some(record.level())), |file| (file, None));
        let now = record.head.nanos;
        if self.by_file.len() > KEPT_NAMES.max(2 * self.kept_names) {
            let is_live = |window: &Window| window.held.is_some() || !rate.is_over(window.end, now);
            self.by_file.retain(|_, lines| lines.values().any(is_live));
            self.kept_names = self.by_file.len();
        }
        let lines = match self.by_file.get_mut(file) {
            Some(lines) => lines,
            None => self.by_file.entry(file.to_owned()).or_default(),
        };
        let window = lines.entry((record.head.line, level)).or_default();
        if rate.is_over(window.end, now) {
            (window.end, window.passed) = (now.saturating_add(rate.nanos()), 0);
        }
        if window.passed < rate.burst {
            window.passed += 1;
            return true;
        }
        let held = window.held.get_or_insert_with(|| Suppressed { first: record.into(), count: 0 });
        if record.level() > held.first.as_record().level() {
            held.first = record.into();
        }
        held.count += 1;
        self.next_report = Some(self.next_report.map_or(window.end, |next| next.min(window.end)));
        false
    }

    fn take_suppressed(&mut self, is_over: impl Fn(i64) -> bool) -> Vec<Suppressed> {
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

impl Suppressed {
    /// Gives `log` the record that tells of them. It has their level and place, and `fields`.
    pub fn report(&self, fields: &Fields, log: impl FnOnce(&Record<'_>)) {
        let text = format!("rlog held back {} records", self.count);
        let fields = fields.clone().with("suppressed", self.count);
        let mut report =
            self.first.as_record().with_message(&text).with_fields(&fields).of_kind(Kind::Notice);
        report.head.nanos = os::now();
        log(&report);
    }
}
