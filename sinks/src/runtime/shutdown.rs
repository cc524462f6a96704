//! Draining every logger: before a `fork`, on a panic, and at the end of the process.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::progress::{self, GaveUp, at_least_one_poll, deadline_in, stall_timeout};
use super::reentry::{self, Activity};
use super::{Lock, errors, hooks};

/// How long a `fork` or a panic waits for all main outputs together, and the program for its error handler.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_secs(2);
/// How long a panic or a later `fork` waits for secondary outputs. One that keeps up needs no more.
pub(super) const SECONDARY_WAIT: Duration = Duration::from_millis(5);
/// How long a call on another thread waits once the exit has flushed. A sink may be waiting for that thread.
const LATE_CALL_WAIT: Duration = Duration::from_millis(500);
/// How often everything is flushed again, for what sinks have logged or forwarded meanwhile.
const MOST_REPEATS: usize = 4;

/// How far the end of the process has come.
#[derive(Clone, Copy)]
enum Phase {
    Running,
    /// Everything is flushed once, while other threads log freely.
    Draining,
    /// What came meanwhile is flushed. Other threads' calls wait, so that this comes to an end.
    Repeating,
    /// Each logging call flushes before it returns. One on the exiting thread goes back to `Repeating` for that.
    WriteThrough,
}

static PHASE: AtomicU8 = AtomicU8::new(Phase::Running as u8);
static ENDING_SINCE: OnceLock<Instant> = OnceLock::new();
static IS_DYING: AtomicBool = AtomicBool::new(false);
/// Counts the records since the end began whose own calls do not flush them.
static UNFLUSHED: AtomicU64 = AtomicU64::new(0);
static DRAINS: Lock<Vec<Weak<dyn Drain>>> = Lock::new();

// A late call of this thread's has waited in vain, so a sink is probably waiting for it, as for its HTTP client.
thread_local!(static SERVES_A_SINK: Cell<bool> = const { Cell::new(false) });

/// Why everything queued must be written now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// A `fork`, a panic or a fault, which the process may survive. Nothing is given up on.
    Pause,
    /// The process is ending. A sink that stalls or misses the deadline is given up on, and its loss reported.
    End,
    /// Another thread has logged to this queue after that. It is not given up on.
    LateCall,
}

/// Something that holds records back.
pub(crate) trait Drain: Send + Sync {
    /// Writes them out. Fails if it leaves some behind without having said so.
    fn drain(self: Arc<Self>, occasion: Occasion, deadline: Option<Instant>) -> Result<(), GaveUp>;

    /// Whether it is the queue of a console or a collector beside a main file.
    fn is_secondary(&self) -> bool {
        false
    }

    /// Whether it is a queue with a user-defined sink behind it, which may be another logger.
    fn may_forward(&self) -> bool {
        false
    }

    /// Reports the records that other threads still hold for it when the process ends.
    fn report_held_records(&self) {}
}

/// Has `drain` drained on every occasion, for as long as it lives, and before those registered earlier.
/// What feeds a sink is usually made after it.
pub(crate) fn register(drain: Weak<dyn Drain>) {
    hooks::install();
    let mut drains = DRAINS.lock();
    if drains.len() == drains.capacity() {
        drains.retain(|other| other.strong_count() > 0);
        let live = drains.len();
        drains.reserve(live);
    }
    drains.push(drain);
}

/// Has a registered `drain` drained first, as if it were the latest made.
pub(crate) fn move_to_front(drain: Weak<dyn Drain>) {
    let mut drains = DRAINS.lock();
    if let Some(at) = drains.iter().rposition(|other| other.ptr_eq(&drain)) {
        drains[at..].rotate_left(1);
    }
}

fn all_drains() -> impl Iterator<Item = Arc<dyn Drain>> {
    let drains = DRAINS.lock().clone();
    drains.into_iter().rev().filter_map(|drain| drain.upgrade())
}

#[inline(always)]
fn has_reached(phase: Phase) -> bool {
    PHASE.load(SeqCst) >= phase as u8
}

fn advance_to(phase: Phase) {
    PHASE.fetch_max(phase as u8, SeqCst);
}

/// Whether an exit or a signal has begun to end the process.
#[inline(always)]
pub(crate) fn has_begun() -> bool {
    has_reached(Phase::Draining)
}

/// Since when the calling thread's queue has been closing, or the process ending.
pub(crate) fn closing_since() -> Option<Instant> {
    progress::closing_since().into_iter().chain(ENDING_SINCE.get().copied()).min()
}

/// Whether a signal is about to end the process, which has no time to spare.
pub(crate) fn is_dying() -> bool {
    IS_DYING.load(SeqCst)
}

/// Notes that a signal is about to end the process. Safe to call from its handler.
pub(super) fn mark_dying() {
    IS_DYING.store(true, SeqCst);
}

/// Has each call flush its record, for a fault that will probably end the process with no further
/// warning. Safe to call from a signal handler.
pub(super) fn expect_crash() {
    let _ = PHASE.compare_exchange(Phase::Running as u8, Phase::WriteThrough as u8, SeqCst, SeqCst);
}

/// Undoes [`expect_crash`].
pub(super) fn survive_crash() {
    if ENDING_SINCE.get().is_none() {
        PHASE.store(Phase::Running as u8, SeqCst);
    }
}

/// Writes what is queued, in case the process goes on to end without running any hook. Main outputs have
/// until `deadline`. Secondary ones have `secondary_time` of that.
pub(super) fn drain_for_pause(deadline: Instant, secondary_time: Duration) {
    let (secondary, main): (Vec<_>, Vec<_>) = all_drains().partition(|drain| drain.is_secondary());
    // A queue may feed one that was drained before it.
    let forwarders = main.iter().filter(|drain| drain.may_forward()).count();
    for drain in std::iter::repeat_n(main, 1 + forwarders.min(MOST_REPEATS)).flatten() {
        let _ = drain.drain(Occasion::Pause, Some(deadline));
    }
    let deadline = deadline.min(deadline_in(secondary_time));
    for drain in secondary {
        let _ = drain.drain(Occasion::Pause, Some(deadline));
    }
}

/// Takes the process through the phases of its end.
pub(super) fn drain_at_end() {
    ENDING_SINCE.get_or_init(Instant::now);
    advance_to(Phase::Draining);
    flush_all(None);
    advance_to(Phase::Repeating);
    if UNFLUSHED.load(SeqCst) > 0 {
        flush_until_quiet();
    }
    advance_to(Phase::WriteThrough);
    all_drains().for_each(|drain| drain.report_held_records());
    errors::wait_for_handler();
}

/// One pass over all loggers, the secondary outputs last.
fn flush_all(deadline: Option<Instant>) {
    static SECONDARY_DEADLINE: OnceLock<Instant> = OnceLock::new();
    // A signal's drain has one stall timeout for everything.
    let secondary_time = stall_timeout() / if is_dying() { 2 } else { 1 };
    reentry::within(Activity::Drain, || {
        let (secondary, main): (Vec<_>, Vec<_>) = all_drains().partition(|drain| drain.is_secondary());
        for drain in main {
            let _ = drain.drain(Occasion::End, deadline.map(at_least_one_poll));
        }
        for drain in secondary {
            let deadline = *SECONDARY_DEADLINE.get_or_init(|| deadline_in(secondary_time));
            let _ = drain.drain(Occasion::End, Some(at_least_one_poll(deadline)));
        }
        errors::wait_for_handler();
    });
}

/// Makes passes until no sink has logged or forwarded a record during one, and says if records are left.
fn flush_until_quiet() {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    let deadline = deadline_in(stall_timeout());
    PHASE.store(Phase::Repeating as u8, SeqCst);
    let is_quiet =
        (1..=MOST_REPEATS).take_while(|pass| *pass == 1 || Instant::now() < deadline).any(|pass| {
            let before = UNFLUSHED.load(SeqCst);
            // What a sink logs in the last pass is dropped and counted.
            reentry::handling(pass == MOST_REPEATS, || flush_all(Some(deadline)));
            UNFLUSHED.load(SeqCst) == before
        });
    advance_to(Phase::WriteThrough);
    // Not to the handler, since the process may end before that has it.
    if !is_quiet && !HAS_WARNED.swap(true, SeqCst) {
        errors::print(
            "sinks or other threads are still logging as the process ends; those records may be lost",
        );
    }
}

/// Whether the passes wait for what this thread is doing, and so flush what it logs.
fn is_awaited() -> bool {
    let position = reentry::position();
    progress::is_worker()
        || (SERVES_A_SINK.get() && !has_reached(Phase::WriteThrough))
        || position.is_in(Activity::Drain)
        || (position.is_in(Activity::ErrorHandler) && !reentry::is_exiting())
}

/// To be called before a queue takes a record once the end [has begun](has_begun). During the further
/// passes the program's calls wait a while, or new records would keep those passes going.
#[cold]
pub(crate) fn before_late_record() {
    let deadline = deadline_in(LATE_CALL_WAIT);
    while PHASE.load(SeqCst) == Phase::Repeating as u8 && !is_awaited() {
        std::thread::sleep(Duration::from_millis(1));
        SERVES_A_SINK.set(Instant::now() >= deadline);
    }
}

/// To be called for each record that is taken once the end [has begun](has_begun), with the queue that
/// has taken it, if any.
#[cold]
pub(crate) fn took_late_record(queue: Option<Arc<dyn Drain>>) {
    let is_awaited = is_awaited();
    // The phase is read again after the count, so either a pass or this call flushes the record.
    if is_awaited || !has_reached(Phase::Repeating) {
        UNFLUSHED.fetch_add(1, SeqCst);
    }
    if is_awaited || !has_reached(Phase::Repeating) {
        return;
    }
    if reentry::is_exiting() {
        reentry::defer(flush_until_quiet);
    } else if let Some(queue) = queue {
        reentry::defer(|| flush_briefly(queue));
    }
}

/// Flushes `queue` for another thread that has logged to it after the end's first pass.
fn flush_briefly(queue: Arc<dyn Drain>) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    let is_main = !queue.is_secondary();
    let flushed = queue.drain(Occasion::LateCall, Some(deadline_in(LATE_CALL_WAIT)));
    SERVES_A_SINK.set(flushed.is_err() && is_main);
    if flushed.is_err() && is_main && !HAS_WARNED.swap(true, SeqCst) {
        errors::print("another thread has logged during the last flush at exit; that may be lost");
    }
}

/// Ends a flush, a close or a change that the program itself has asked for. It waits for the error handler
/// and, in a later exit handler, flushes what sinks have logged meanwhile.
pub(crate) fn finish_control_call() {
    if reentry::position().is_program() && !progress::is_worker() {
        errors::wait_for_handler();
        if reentry::is_exiting() {
            flush_until_quiet();
        }
    }
}
