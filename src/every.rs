//! The option `every:`, which limits one call site by time.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rlog_sinks::Value;

use crate::call::{Call, Message};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The `static` of one call site.
#[derive(Debug, Default)]
pub struct Every {
    /// In nanoseconds since `START`.
    next: AtomicU64,
    suppressed: AtomicU64,
}

impl Every {
    /// Its first call is due.
    pub const fn new() -> Self {
        Self { next: AtomicU64::new(0), suppressed: AtomicU64::new(0) }
    }

    /// Whether a call may log now. If not, it is counted.
    pub fn is_due(&self) -> bool {
        let is_due = nanos(START.elapsed()) >= self.next.load(Relaxed);
        if !is_due {
            self.suppressed.fetch_add(1, Relaxed);
        }
        is_due
    }

    /// Begins the next `interval` with `call`, unless another thread has just done so.
    pub fn claim<'a>(&self, call: Call<'a>, interval: Duration) -> Option<Limited<'a>> {
        let now = || nanos(START.elapsed());
        let begin =
            |next| Some(now()).filter(|now| *now >= next).map(|now| now.saturating_add(nanos(interval)));
        if self.next.fetch_update(Relaxed, Relaxed, begin).is_ok() {
            return Some(Limited { call, suppressed: self.suppressed.swap(0, Relaxed) });
        }
        self.suppressed.fetch_add(1, Relaxed);
        None
    }
}

/// A call that is due to be logged.
#[derive(Clone, Copy, Debug)]
pub struct Limited<'a> {
    call: Call<'a>,
    suppressed: u64,
}

impl Limited<'_> {
    /// [`Call::emit`], with the count of the calls that were left out before it.
    pub fn emit(self, fields: &[(&str, Value<'_>)], message: &dyn Fn(&mut Message)) {
        match self.suppressed {
            0 => self.call.emit(fields, message),
            count => self.call.emit(&[fields, &[("suppressed", Value::U64(count))]].concat(), message),
        }
    }
}
