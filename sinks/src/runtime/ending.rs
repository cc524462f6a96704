//! How far the end of the process has come.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::context::{self, Callback};
use super::worker;

static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
static DRAINING_SINCE: OnceLock<Instant> = OnceLock::new();
static HAS_LAST_DRAIN_BEGUN: AtomicBool = AtomicBool::new(false);
static IS_DRAINED: AtomicBool = AtomicBool::new(false);
static DYING: AtomicBool = AtomicBool::new(false);
static FLUSHES_WANTED: AtomicU64 = AtomicU64::new(0);

/// Whether an exit or a signal has begun to end the process.
#[inline(always)]
pub(crate) fn has_begun() -> bool {
    HAS_BEGUN.load(SeqCst)
}

pub(super) fn begin() {
    HAS_BEGUN.store(true, SeqCst);
}

/// The same, and starts the time that a collector has left.
pub(super) fn begin_draining() {
    DRAINING_SINCE.get_or_init(Instant::now);
    begin();
}

/// Since when the calling thread's queue has been closing, or the process ending.
pub(crate) fn closing_since() -> Option<Instant> {
    worker::closing_since().into_iter().chain(DRAINING_SINCE.get().copied()).min()
}

/// Whether the exit's own drain will not come round again, so that each call must see to its record.
pub(crate) fn has_last_drain_begun() -> bool {
    HAS_LAST_DRAIN_BEGUN.load(SeqCst)
}

pub(super) fn begin_last_drain() {
    HAS_LAST_DRAIN_BEGUN.store(true, SeqCst);
}

/// Notes that the exit will drain once more after all.
pub(super) fn expect_another_drain() {
    IS_DRAINED.store(false, SeqCst);
    HAS_LAST_DRAIN_BEGUN.store(false, SeqCst);
}

/// Whether the exit's last drain may have had its last look at what sinks pass on.
pub(super) fn is_drained() -> bool {
    IS_DRAINED.load(SeqCst)
}

pub(super) fn mark_drained() {
    IS_DRAINED.store(true, SeqCst);
}

/// How long a late call waits for a sink that may be waiting for its thread.
pub(super) fn patience() -> Duration {
    worker::stall_timeout() / 10
}

/// Whether a signal is about to end the process, which has no time to spare.
pub(crate) fn is_dying() -> bool {
    DYING.load(Relaxed)
}

/// Notes that a signal handler is about to end the process. Safe to call from one.
pub(super) fn mark_dying() {
    DYING.store(true, SeqCst);
}

/// Notes a flush of a queue. One that the program or its handler asks for is never left out.
pub(crate) fn note_flush() {
    if has_begun() && (!worker::is_worker() || context::place().is_in(Callback::ErrorHandler)) {
        FLUSHES_WANTED.fetch_add(1, SeqCst);
    }
}

/// How many of those there have been since the end began.
pub(crate) fn flushes_wanted() -> u64 {
    FLUSHES_WANTED.load(SeqCst)
}
