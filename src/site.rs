//! Each call site remembers its last verdict, and forgets it when any logger's settings change.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rlog_sinks::Level;
use rlog_sinks::internal::{Lock, lifecycle};

use crate::verdict::Verdict;

static SITES: Lock<Vec<&'static Site>> = Lock::new(Vec::new());
static LISTENERS: Lock<Vec<fn()>> = Lock::new(Vec::new());

/// The `static` that each use of a macro has.
#[derive(Debug)]
pub struct Site {
    /// The key of the logger last used here, above the verdict for it.
    memory: AtomicU64,
    listed: AtomicBool,
    pub(crate) file: &'static str,
    pub(crate) line: u32,
    pub(crate) target: &'static str,
    pub(crate) function: fn() -> &'static str,
}

impl Site {
    /// A site that remembers nothing yet.
    pub const fn new(
        file: &'static str,
        line: u32,
        target: &'static str,
        function: fn() -> &'static str,
    ) -> Self {
        Self { memory: AtomicU64::new(0), listed: AtomicBool::new(false), file, line, target, function }
    }

    /// The verdict for the logger with `key`. A site without `logger:` only ever sees one, so needs no key.
    #[inline(always)]
    fn recall(&self, key: Option<u32>) -> Option<Verdict> {
        let memory = self.memory.load(Relaxed);
        key.is_none_or(|key| key == (memory >> 32) as u32).then_some(Verdict(memory as u32))
    }

    #[inline(always)]
    pub(crate) fn hides(&self, key: Option<u32>, level: Level, depth: u32) -> bool {
        let Some(key) = key.filter(|_| level != Level::Trace) else {
            return self.recall(key).is_some_and(|verdict| verdict.hides(level, depth));
        };
        // The key and the level's bit in one comparison.
        let bit = u64::from(Verdict::bit(level));
        (self.memory.load(Relaxed) ^ (u64::from(key) << 32 | bit)) & (u64::MAX << 32 | bit) == 0
    }

    #[inline(always)]
    pub(crate) fn shows(&self, key: Option<u32>, level: Level, depth: u32) -> bool {
        self.recall(key).is_some_and(|verdict| verdict.is_final() && !verdict.hides(level, depth))
    }

    /// Stores what `decide` says for the logger with `key`, unless that is stored already.
    pub(crate) fn remember(&'static self, key: u32, decide: impl FnOnce() -> Verdict) {
        static CLAIMS: AtomicU32 = AtomicU32::new(1);
        if self.recall(Some(key)).is_some_and(Verdict::is_known) {
            return;
        }
        if !self.listed.load(SeqCst) {
            // A child's first call must come this way, to restart the threads that `fork` left behind.
            lifecycle::in_forked_child(|| SITES.inherited().iter().for_each(|sites| forget(sites)));
            let mut sites = SITES.lock();
            if !self.listed.swap(true, SeqCst) {
                sites.push(self);
            }
        }
        // A change of settings during `decide` wipes the claim, and the stale verdict is not stored.
        let claim = u64::from(CLAIMS.fetch_add(1, Relaxed)) << 32;
        self.memory.store(claim, SeqCst);
        let _ = self.memory.compare_exchange(
            claim,
            u64::from(key) << 32 | u64::from(decide().0),
            SeqCst,
            Relaxed,
        );
    }
}

fn forget(sites: &[&'static Site]) {
    sites.iter().for_each(|site| site.memory.store(0, SeqCst));
}

/// To be called after any change that could alter a verdict has been published.
pub(crate) fn settings_changed() {
    forget(&SITES.lock());
    let listeners = LISTENERS.lock().clone();
    listeners.into_iter().for_each(|listener| listener());
}

/// Has `listener` called after each change, for a bridge that keeps verdicts of its own.
#[cfg(any(feature = "log", feature = "tracing"))]
pub(crate) fn on_change(listener: fn()) {
    LISTENERS.lock().push(listener);
}
