//! All that holds records back, and the rounds in which it is drained.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::{Lock, context, ending, strays};

/// No record passes through this many queues, one after another.
const MOST_ROUNDS: usize = 20;
/// After so many rounds no sink may log. One that does each time it is flushed would never be done.
const FREE_ROUNDS: usize = 4;
/// How many a drain makes that can leave the rest to the exit's last.
const EARLY_ROUNDS: usize = 2;

static DRAINS: Lock<Vec<Weak<dyn Drain>>> = Lock::new();
/// Counts the records that rlog's own threads have logged since the end began.
static PASSED_ON: AtomicU64 = AtomicU64::new(0);
/// Other threads have logged since the end began, so there may always be more to pass on.
static HAS_STRAGGLERS: AtomicBool = AtomicBool::new(false);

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
    /// A call has logged during one of those two. It waits only so long, and leaves it to their drain to
    /// give up on a sink.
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

impl PassedOn {
    /// Notes one from the calling thread.
    pub(super) fn add(&self) {
        let number = PASSED_ON.fetch_add(1, SeqCst) + 1;
        self.any.fetch_max(number, SeqCst);
        if context::place().nested {
            self.nested.fetch_max(number, SeqCst);
        }
    }
}

pub(super) fn note_straggler() {
    HAS_STRAGGLERS.store(true, SeqCst);
}

pub(super) fn add(drain: Weak<dyn Drain>) {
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

/// The latest made first: what feeds a sink is usually made after it.
pub(super) fn all() -> impl Iterator<Item = Arc<dyn Drain>> {
    let drains = DRAINS.lock().clone();
    drains.into_iter().rev().filter_map(|drain| drain.upgrade())
}

/// Drains everything. At the end it goes round again, to whatever a sink has logged to meanwhile.
pub(super) fn drain_all(occasion: Occasion) {
    if matches!(occasion, Occasion::Exit | Occasion::Signal) {
        ending::begin_draining();
    }
    drain_in_rounds(occasion, 0);
}

/// The same for only those that rlog's own threads have logged to.
pub(super) fn drain_what_was_passed_on(occasion: Occasion) {
    drain_in_rounds(occasion, 1);
}

/// Begins with those that were passed a record whose number is at least `first`.
fn drain_in_rounds(occasion: Occasion, mut first: u64) {
    for round in 1..=MOST_ROUNDS {
        let (before, is_free) = (PASSED_ON.load(SeqCst), round <= FREE_ROUNDS);
        // Each straggler sees to what its own record leads to.
        let is_final = !is_free && HAS_STRAGGLERS.load(SeqCst);
        for drain in all() {
            let last = if is_final { &drain.passed_on().nested } else { &drain.passed_on().any };
            if last.load(SeqCst) >= first {
                context::handling(!is_free, || drain.drain(occasion));
            }
        }
        // A writer answers first if the handler that it has called waits for rlog.
        if occasion == Occasion::Exit {
            strays::wait();
        }
        if PASSED_ON.load(SeqCst) == before
            || is_final
            || (round == EARLY_ROUNDS && ending::is_last_drain_to_come())
        {
            return;
        }
        first = before + 1;
    }
}
