//! All that holds records back, and the rounds in which it is drained.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::{Lock, context, ending, strays, trouble, worker};

/// After so many rounds, or as many as a record may need, no sink may log. One that does each time it is
/// flushed would never be done.
const FREE_ROUNDS: usize = 4;
/// For a record that comes back to a queue that it has passed, as when a sink tries it again.
const SPARE_ROUNDS: usize = 16;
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

    /// Whether it has a thread of its own that has passed a record on.
    fn leads_further(&self) -> bool {
        false
    }

    /// At exit, gives up on the records for it that a thread is holding in a sink.
    fn write_off_held_records(&self) {}
}

/// The last records that rlog's own threads have logged to a [`Drain`], as [`PASSED_ON`] numbers them.
#[derive(Debug, Default)]
pub(crate) struct PassedOn {
    /// One of the program's.
    forwarded: AtomicU64,
    /// One that a sink has made.
    nested: AtomicU64,
}

impl PassedOn {
    /// Notes one from the calling thread.
    pub(super) fn add(&self) {
        worker::note_passing_on();
        let last = if context::place().nested { &self.nested } else { &self.forwarded };
        last.fetch_max(PASSED_ON.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    /// How often the way of a record, and of what a sink logs about it, can lead here.
    fn hops(&self) -> usize {
        [&self.forwarded, &self.nested].into_iter().filter(|last| last.load(SeqCst) > 0).count()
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

/// No way of a record among `drains` has been longer. In the worst order each hop takes a round.
fn most_hops(drains: &[Weak<dyn Drain>]) -> usize {
    let on_the_way = drains.iter().filter_map(Weak::upgrade).filter(|drain| drain.leads_further());
    1 + on_the_way.map(|drain| drain.passed_on().hops()).sum::<usize>()
}

/// Begins with those that were passed a record whose number is at least `first`.
fn drain_in_rounds(occasion: Occasion, mut first: u64) {
    // Those made later add no rounds, or a sink that keeps making them could add rounds for ever.
    let known = DRAINS.lock().clone();
    for round in 1_usize.. {
        let closing_rounds = round.saturating_sub(FREE_ROUNDS.max(1 + most_hops(&known)));
        // What is still being forwarded is theirs, and each of them sees to its own.
        let is_left_to_stragglers = closing_rounds > 0 && HAS_STRAGGLERS.load(SeqCst);
        let before = PASSED_ON.load(SeqCst);
        for drain in all() {
            let PassedOn { forwarded, nested } = drain.passed_on();
            if nested.load(SeqCst) >= first || (forwarded.load(SeqCst) >= first && !is_left_to_stragglers) {
                context::handling(closing_rounds > 0, || drain.drain(occasion));
            }
        }
        // A writer answers first if the handler that it has called waits for rlog.
        if occasion == Occasion::Exit {
            strays::wait();
        }
        if PASSED_ON.load(SeqCst) == before
            || (round == EARLY_ROUNDS && ending::is_last_drain_to_come())
            || (is_left_to_stragglers && closing_rounds >= most_hops(&known))
        {
            return;
        }
        if closing_rounds >= most_hops(&known) + SPARE_ROUNDS {
            break;
        }
        first = before + 1;
    }
    // On any other occasion the end's own drain is still to finish.
    if matches!(occasion, Occasion::Exit | Occasion::Signal) {
        trouble::print("sinks are still passing records round as the process ends; those may be lost");
    }
}
