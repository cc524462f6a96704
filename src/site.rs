//! Verdicts are remembered, at call sites and in one shared table, until any logger's settings change.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rlog_sinks::Level;
use rlog_sinks::internal::{Origin, keeping_errno};
use xxhash::XxHash3_64;

use crate::filter::Known;
use crate::table::Table;
use crate::verdict::Verdict;

/// How many loggers a call site remembers for itself. Loggers that are made together get different slots.
const SLOTS: usize = 4;
const MEMO_SLOTS: usize = 4096;

static SITES: Table<&'static Site> = Table::new();
static LISTENERS: Table<fn()> = Table::new();
/// Rises after each change.
static GENERATION: AtomicU64 = AtomicU64::new(1);
/// Half of a hash above each verdict.
static MEMO: [AtomicU64; MEMO_SLOTS] = [const { AtomicU64::new(0) }; MEMO_SLOTS];

/// The `static` that each use of a macro has.
#[derive(Debug)]
pub struct Site {
    /// A logger's key above the verdict for it.
    slots: [AtomicU64; SLOTS],
    listed: AtomicBool,
    pub(crate) origin: Origin,
}

impl Site {
    /// A site that remembers nothing yet.
    pub const fn new(
        file: &'static str,
        line: u32,
        target: &'static str,
        function: fn() -> &'static str,
    ) -> Self {
        let origin = Origin { target, file, line, function };
        Self { slots: [const { AtomicU64::new(0) }; SLOTS], listed: AtomicBool::new(false), origin }
    }

    /// A site without `logger:` only ever sees one logger, so needs no key.
    #[inline(always)]
    fn slot(&self, key: Option<u32>) -> &AtomicU64 {
        &self.slots[key.unwrap_or(0) as usize % SLOTS]
    }

    /// The verdict for the logger with `key`, if this site has it.
    #[inline(always)]
    pub(crate) fn recall(&self, key: Option<u32>) -> Option<Verdict> {
        let memory = self.slot(key).load(Relaxed);
        key.is_none_or(|key| key == (memory >> 32) as u32).then_some(Verdict(memory as u32))
    }

    #[inline(always)]
    pub(crate) fn hides(&self, key: Option<u32>, level: Level, depth: u32) -> bool {
        let Some(key) = key.filter(|_| level != Level::Trace) else {
            return self.recall(key).is_some_and(|verdict| verdict.hides(level, depth));
        };
        // The key and the level's bit in one comparison.
        let bit = u64::from(Verdict::bit(level));
        (self.slot(Some(key)).load(Relaxed) ^ (u64::from(key) << 32 | bit)) & (u64::MAX << 32 | bit) == 0
    }

    /// What `decide` says for the logger with `key`. A slot stays with the first logger that took it,
    /// and others use the shared table, so that calls never write to what they all read.
    #[inline]
    pub(crate) fn verdict(&'static self, key: Option<u32>, decide: impl FnOnce() -> Verdict) -> Verdict {
        if self.slot(key).load(Relaxed) == 0 {
            return self.remember(key, decide);
        }
        match self.recall(key) {
            Some(verdict) if verdict.is_known() => verdict,
            _ => memoised((ptr::from_ref(self).addr() as u64).rotate_left(32), key.unwrap_or(0), decide),
        }
    }

    #[cold]
    fn remember(&'static self, key: Option<u32>, decide: impl FnOnce() -> Verdict) -> Verdict {
        static CLAIMS: AtomicU32 = AtomicU32::new(1);
        if !self.listed.load(SeqCst) {
            SITES.get_or_insert(ptr::from_ref(self), |site| ptr::eq(*site, self), || self);
            self.listed.store(true, SeqCst);
        }
        // A change of settings during `decide` wipes the claim, and the stale verdict is not stored.
        let (slot, claim) = (self.slot(key), u64::from(CLAIMS.fetch_add(1, Relaxed)) << 32);
        slot.store(claim, SeqCst);
        let verdict = keeping_errno(decide);
        let _ = slot.compare_exchange(
            claim,
            u64::from(key.unwrap_or(0)) << 32 | u64::from(verdict.0),
            SeqCst,
            Relaxed,
        );
        verdict
    }
}

/// Stands for a file and a target in [`memoised`].
#[inline]
pub(crate) fn hash_of(file: Known<'_>, target: Known<'_>) -> u64 {
    let hash = |part| match part {
        Known::Is(text) => XxHash3_64::oneshot(text.as_bytes()),
        Known::Any => 0,
    };
    hash(file) ^ hash(target).rotate_left(21)
}

/// What `decide` says for the logger with `key` at the place with this hash.
#[inline]
pub(crate) fn memoised(place: u64, key: u32, decide: impl FnOnce() -> Verdict) -> Verdict {
    let mix = |a: u64, b: u64| {
        let product = u128::from(a ^ 0x243f_6a88_85a3_08d3) * u128::from(b ^ 0x9e37_79b9_7f4a_7c15);
        product as u64 ^ (product >> 64) as u64
    };
    let hash = mix(mix(place, generation() << 32 | u64::from(key)), 0);
    let slot = &MEMO[hash as usize % MEMO_SLOTS];
    let found = slot.load(Relaxed);
    if found >> 32 == hash >> 32 && Verdict(found as u32).is_known() {
        return Verdict(found as u32);
    }
    let fresh = keeping_errno(decide);
    slot.store(hash >> 32 << 32 | u64::from(fresh.0), Relaxed);
    fresh
}

#[inline(always)]
pub(crate) fn generation() -> u64 {
    GENERATION.load(Acquire)
}

/// Makes every thread look up the default logger, and every verdict, anew.
pub(crate) fn forget() {
    GENERATION.fetch_add(1, SeqCst);
    SITES.for_each(&mut |site| {
        for slot in &site.slots {
            slot.store(0, SeqCst);
        }
    });
}

/// To be called after a change of any logger's rules or sinks.
pub(crate) fn changed() {
    forget();
    LISTENERS.for_each(&mut |listener| listener());
}

/// Has `listener` called after each change, for a bridge that keeps verdicts of its own.
#[cfg(any(feature = "log", feature = "tracing"))]
pub(crate) fn on_change(listener: fn()) {
    LISTENERS.get_or_insert(listener, |known| ptr::fn_addr_eq(*known, listener), || listener);
}
