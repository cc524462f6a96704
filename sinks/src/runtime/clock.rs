//! Gives each record its time, and the stamp that orders it among those of other threads.
//!
//! If one call returns before another begins, its stamp is the smaller. Where the monotonic clock
//! never reads the same twice, that clock is the stamp, and the time is worked out from it, so a
//! call reads one clock and writes nothing shared. Elsewhere a shared counter is the stamp.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64};

use crate::os;

/// For this many nanoseconds a thread trusts that nobody has set the system's time.
const TRUSTED_FOR: u64 = 100_000;
/// A smaller difference from the system's time is only the delay between two readings.
const TOLERANCE: u64 = 2_000;

const UNTESTED: u8 = 0;
const FINE: u8 = 1;
const COARSE: u8 = 2;

static GRAIN: AtomicU8 = AtomicU8::new(UNTESTED);
/// The system's time less the monotonic clock's.
static OFFSET: AtomicI64 = AtomicI64::new(0);
static COUNTER: AtomicU64 = AtomicU64::new(1);

thread_local!(static CHECKED: Cell<u64> = const { Cell::new(0) });

/// A place in the order of all calls.
pub(crate) type Stamp = u64;
/// No stamp has been taken yet.
pub(crate) const UNSTAMPED: Stamp = 0;

/// Nanoseconds since the Unix epoch, and a stamp if one comes with them.
#[inline(always)]
pub(crate) fn now() -> (i64, Stamp) {
    if !is_fine() {
        return (os::now(), UNSTAMPED);
    }
    let stamp = os::monotonic();
    if stamp.wrapping_sub(CHECKED.get()) > TRUSTED_FOR {
        check_offset(stamp);
    }
    (OFFSET.load(Relaxed).wrapping_add_unsigned(stamp), stamp)
}

#[inline]
pub(crate) fn stamp() -> Stamp {
    if is_fine() { os::monotonic() } else { COUNTER.fetch_add(1, SeqCst) }
}

/// A stamp that is taken before anything that the calling thread reads next.
pub(crate) fn horizon() -> Stamp {
    let stamp = stamp();
    os::finish_reading_clock();
    stamp
}

#[inline(always)]
fn is_fine() -> bool {
    match GRAIN.load(Relaxed) {
        FINE => true,
        COARSE => false,
        _ => test_grain(),
    }
}

#[cold]
fn test_grain() -> bool {
    let readings: [u64; 64] = std::array::from_fn(|_| os::monotonic());
    let grain = if readings.is_sorted_by(|earlier, later| earlier < later) { FINE } else { COARSE };
    GRAIN.compare_exchange(UNTESTED, grain, SeqCst, SeqCst).map_or_else(|first| first, |_| grain) == FINE
}

#[cold]
fn check_offset(stamp: Stamp) {
    let is_current = |offset: i64| offset.abs_diff(OFFSET.load(Relaxed)) < TOLERANCE;
    if !is_current(os::now().wrapping_sub_unsigned(stamp)) {
        // The thread may have been interrupted between two readings, which only adds to the result.
        let measure = |_| {
            let stamp = os::monotonic();
            os::now().wrapping_sub_unsigned(stamp)
        };
        match (0..5).map(measure).min() {
            Some(offset) if !is_current(offset) => OFFSET.store(offset, Relaxed),
            _ => {}
        }
    }
    CHECKED.set(stamp);
}
