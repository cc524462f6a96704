//! Drains what is queued when the process exits, panics, forks or is ended by a signal.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::context::{self, Callback};
use super::worker::{self, Limit};
use super::{Lock, Task, fork, guarded, handler, private_file, strays, trouble};
use crate::os;

/// How long a `fork` or a panic, which the program may survive, waits for all sinks together.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_secs(2);
/// No record passes through this many queues, one after another.
const MOST_ROUNDS: usize = 20;
/// After so many rounds no sink may log. One that does each time it is flushed would never be done.
const FREE_ROUNDS: usize = 4;
/// How many a drain makes that can leave the rest to the exit's last.
const EARLY_ROUNDS: usize = 2;

/// Why everything queued must be written now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// A `fork`, a panic or a fault, after which the process may end without running any hook.
    /// Nothing waits past the deadline.
    Precaution(Instant),
    /// The process is exiting. What has taken a record since its last flush is flushed, or given up on.
    Exit,
    /// A signal will end the process. The interrupted thread may hold any lock.
    Signal,
    /// A call has logged during one of those two. It waits for [`straggler_patience`], and leaves it to
    /// their drain to give up on a sink.
    Straggler,
}

/// Something that holds records back.
pub(crate) trait Drain: Send + Sync {
    /// Writes them out, in bounded time.
    fn drain(self: Arc<Self>, occasion: Occasion);

    fn passed_on(&self) -> &PassedOn;

    /// At exit, gives up on the records for it that a thread is holding in a sink.
    fn write_off_held_records(&self) {}
}

/// The last records that rlog's own threads have logged to a [`Drain`], as [`PASSED_ON`] numbers them.
#[derive(Debug, Default)]
pub(crate) struct PassedOn {
    any: AtomicU64,
    /// One that a sink has made, and not merely forwarded.
    nested: AtomicU64,
}

static DRAINS: Lock<Vec<Weak<dyn Drain>>> = Lock::new();
static CHILD_HOOK: Lock<Option<fn()>> = Lock::new();
static ENDING: AtomicBool = AtomicBool::new(false);
static ENDING_SINCE: OnceLock<Instant> = OnceLock::new();
static HAS_EXIT_BEGUN: AtomicBool = AtomicBool::new(false);
static HAS_LAST_DRAIN_BEGUN: AtomicBool = AtomicBool::new(false);
static DYING: AtomicBool = AtomicBool::new(false);
/// Counts the records that rlog's own threads have logged since the end began.
static PASSED_ON: AtomicU64 = AtomicU64::new(0);
/// Other threads have logged since the end began, so there may always be more to pass on.
static HAS_STRAGGLERS: AtomicBool = AtomicBool::new(false);
static FLUSHES_WANTED: AtomicU64 = AtomicU64::new(0);

// This thread is ending the process, and is past rlog's exit hook.
thread_local!(static IS_PAST_HOOK: Cell<bool> = const { Cell::new(false) });

pub(crate) fn brief_deadline() -> Instant {
    Instant::now() + BRIEF_WAIT
}

/// How long a late call waits for a sink that may be waiting for its thread. None is waiting for the
/// thread that exits, and after a signal no drain comes round again.
pub(crate) fn straggler_patience() -> Duration {
    if IS_PAST_HOOK.get() || is_dying() { Duration::MAX } else { worker::stall_timeout() / 10 }
}

/// Installs the hooks for exit and `fork`, once.
pub(crate) fn install_hooks() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.swap(true, SeqCst) {
        os::install_hooks(at_exit, before_fork, after_fork_in_parent, after_fork_in_child);
        // A daemon may enter its jail before a writer has formatted the first time.
        super::zone::system_zone();
    }
}

/// Has `drain` drained on every occasion, for as long as it lives.
pub(crate) fn register(drain: Weak<dyn Drain>) {
    install_hooks();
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

/// Has `hook` called in every forked child. It must not block, allocate or start a thread.
pub(crate) fn in_forked_child(hook: fn()) {
    install_hooks();
    *CHILD_HOOK.lock() = Some(hook);
}

/// Whether an exit or a signal has begun to end the process.
#[inline(always)]
pub(crate) fn is_ending() -> bool {
    ENDING.load(SeqCst)
}

/// Since when the calling thread's queue has been closing, or the process ending.
pub(crate) fn closing_since() -> Option<Instant> {
    worker::closing_since().into_iter().chain(ENDING_SINCE.get().copied()).min()
}

/// Whether the exit's own drain will not come round again, so that each call must see to its record.
pub(crate) fn has_last_drain_begun() -> bool {
    HAS_LAST_DRAIN_BEGUN.load(SeqCst)
}

/// Notes a flush of a queue. One that the program or its handler asks for is never left out.
pub(crate) fn note_flush() {
    if is_ending() && (!worker::is_worker() || context::place().is_in(Callback::ErrorHandler)) {
        FLUSHES_WANTED.fetch_add(1, SeqCst);
    }
}

/// How many of those there have been since the end began.
pub(crate) fn flushes_wanted() -> u64 {
    FLUSHES_WANTED.load(SeqCst)
}

fn is_last_drain_to_come() -> bool {
    !has_last_drain_begun() && !is_dying()
}

/// Sees to a record that `taker` has taken while the process is ending: a call returns once it is written.
#[cold]
pub(crate) fn logged_while_ending(taker: Arc<dyn Drain>) {
    if worker::is_worker() {
        let (number, last) = (PASSED_ON.fetch_add(1, SeqCst) + 1, taker.passed_on());
        last.any.fetch_max(number, SeqCst);
        if context::place().nested {
            last.nested.fetch_max(number, SeqCst);
        }
        return;
    }
    HAS_STRAGGLERS.fetch_or(!IS_PAST_HOOK.get(), SeqCst);
    // One more drain serves all the records of a later exit handler.
    if IS_PAST_HOOK.get() && has_last_drain_begun() && os::call_after_this_exit_handler(at_exit) {
        HAS_LAST_DRAIN_BEGUN.store(false, SeqCst);
    }
    context::defer(move || {
        let is_left_to_it = IS_PAST_HOOK.get() && has_last_drain_begun();
        let occasion = if is_left_to_it { Occasion::Exit } else { Occasion::Straggler };
        taker.drain(occasion);
        // A later exit handler may end the process itself.
        if !is_last_drain_to_come() || IS_PAST_HOOK.get() {
            drain_in_rounds(occasion, 1);
        }
    });
}

/// For a [`Straggler`](Occasion::Straggler) that returns before its record is flushed, with no drain to come.
pub(crate) fn report_unflushed() {
    static IS_TOLD: AtomicBool = AtomicBool::new(false);
    // The process may end before a handler has had it.
    if !IS_TOLD.swap(true, SeqCst) {
        trouble::print("another thread has logged during the last flush at exit; that may be lost");
    }
}

/// The latest made first: what feeds a sink is usually made after it.
fn drains() -> impl Iterator<Item = Arc<dyn Drain>> {
    let drains = DRAINS.lock().clone();
    drains.into_iter().rev().filter_map(|drain| drain.upgrade())
}

/// Drains everything. At the end it goes round again, to whatever a sink has logged to meanwhile.
pub(crate) fn drain_all(occasion: Occasion) {
    if matches!(occasion, Occasion::Exit | Occasion::Signal) {
        ENDING_SINCE.get_or_init(Instant::now);
        ENDING.store(true, SeqCst);
    }
    drain_in_rounds(occasion, 0);
}

/// Begins with those that were passed a record whose number is at least `first`.
fn drain_in_rounds(occasion: Occasion, mut first: u64) {
    for round in 1..=MOST_ROUNDS {
        let (before, is_free) = (PASSED_ON.load(SeqCst), round <= FREE_ROUNDS);
        // Each straggler sees to what its own record leads to.
        let is_final = !is_free && HAS_STRAGGLERS.load(SeqCst);
        for drain in drains() {
            let last = if is_final { &drain.passed_on().nested } else { &drain.passed_on().any };
            if last.load(SeqCst) >= first {
                context::handling(!is_free, || drain.drain(occasion));
            }
        }
        // A writer answers first if the handler that it has called waits for rlog.
        if occasion == Occasion::Exit {
            strays::wait();
        }
        if PASSED_ON.load(SeqCst) == before || is_final || (round == EARLY_ROUNDS && is_last_drain_to_come())
        {
            return;
        }
        first = before + 1;
    }
}

/// Notes that a signal handler is about to end the process. Safe to call from one.
pub(super) fn mark_dying() {
    DYING.store(true, SeqCst);
}

fn drain_at_exit() {
    ENDING.store(true, SeqCst);
    context::note_exit();
    // On Windows a second `exit` drains too.
    let is_first = IS_PAST_HOOK.replace(false) || !HAS_EXIT_BEGUN.swap(true, SeqCst);
    if is_first {
        handler::note_exit();
    }
    if worker::is_worker() {
        trouble::print("an error handler or a sink ended the process");
    }
    // The sink that this thread is in will never return, so another does what it put off.
    let jobs = context::take_jobs();
    if !jobs.is_empty() {
        let _ = Task::spawn(|| context::run_jobs(jobs)).wait(Limit::until(brief_deadline()));
    }
    strays::wait();
    let drain = || {
        drain_all(Occasion::Exit);
        for drain in drains() {
            drain.write_off_held_records();
        }
    };
    drain();
    // The second is for what other threads have logged during the first.
    HAS_LAST_DRAIN_BEGUN.fetch_or(is_first, SeqCst);
    drain();
    strays::report_unfinished();
    if is_first {
        // Later exit handlers run on this thread, and their calls are the program's.
        worker::end_current();
        IS_PAST_HOOK.set(true);
    }
}

extern "C" fn at_exit() {
    let _ = guarded(|| context::call_back(Callback::ExitHook, drain_at_exit));
    if is_dying() {
        // The signal came first, so its handler decides the exit status.
        std::thread::sleep(worker::stall_timeout());
    }
}

/// Whether a signal is about to end the process, which has no time to spare.
pub(crate) fn is_dying() -> bool {
    DYING.load(Relaxed)
}

extern "C" fn before_fork() {
    let _ = guarded(|| drain_all(Occasion::Precaution(brief_deadline())));
    fork::before();
}

extern "C" fn after_fork_in_parent() {
    fork::after_in_parent();
}

extern "C" fn after_fork_in_child() {
    os::enter_child();
    worker::forget_current();
    // They are the parent's to do.
    std::mem::forget(context::take_jobs());
    private_file::unshare_all();
    if let Some(hook) = CHILD_HOOK.inherited().and_then(|hook| *hook) {
        hook();
    }
    fork::after_in_child();
}
