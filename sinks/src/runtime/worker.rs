//! rlog's threads, and the one way to wait for one: for as long as it makes progress.
//!
//! A worker takes a *step* whenever a call into a sink returns. Whoever waits for it gives up when
//! the steps stop. A worker that is itself in such a wait is alive, unless the waits form a circle.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::receipt::Receipt;
use super::relay::{self, Relay};
use super::{context, strays, unpoisoned};
use crate::os;

/// How often a waiting thread looks at the steps.
const POLL: Duration = Duration::from_millis(50);
/// The same for a thread that others may be waiting for.
const QUICK_POLL: Duration = Duration::from_millis(1);
/// A waiter that was away for this long was stopped, and so was the worker.
const STOPPED: Duration = Duration::from_secs(1);
/// How many stall timeouts a sync to the disk may take. It shows no progress until it is over.
const SYNC_ALLOWANCE: u32 = 24;
/// No chain of waits is this long unless it runs into a circle.
const LONGEST_CHAIN: usize = 64;

static STALL_MILLIS: AtomicU64 = AtomicU64::new(5000);

// No destructor, because `exit` runs those before the hook that needs this.
thread_local!(static CURRENT: RefCell<ManuallyDrop<Option<Arc<Worker>>>> = const { RefCell::new(ManuallyDrop::new(None)) });

/// Sets how long `flush`, `close` and the exit of the process wait for a sink that makes no
/// progress. The default is 5 seconds. A slow sink that keeps taking records is always waited for.
pub fn set_stall_timeout(timeout: Duration) {
    STALL_MILLIS.store(timeout.as_millis().try_into().unwrap_or(u64::MAX), SeqCst);
}

/// The time set by [`set_stall_timeout`].
pub(crate) fn stall_timeout() -> Duration {
    Duration::from_millis(STALL_MILLIS.load(SeqCst))
}

/// When a wait is given up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    /// After this long without a step.
    pub stall: Duration,
    /// At this moment, whatever the progress.
    pub deadline: Option<Instant>,
    pub if_stalled: IfStalled,
}

/// What a wait does about a worker that is known to be stalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfStalled {
    /// It is given a moment, in which it may wake.
    Retry,
    /// It is not waited for at all, and nor is one whose destination is down.
    Skip,
    /// The caller will wait again, so this wait does not show that the caller is alive.
    WaitOn,
}

impl Limit {
    pub fn stall(stall: Duration) -> Self {
        Self { stall, deadline: None, if_stalled: IfStalled::Retry }
    }

    pub fn usual() -> Self {
        Self::stall(stall_timeout())
    }

    pub fn until(deadline: Instant) -> Self {
        Self { deadline: Some(deadline), if_stalled: IfStalled::Skip, ..Self::usual() }
    }
}

/// Why a wait ended without its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GaveUp {
    Stalled(Duration),
    /// The worker is waiting for the thread that would wait for it.
    Circular,
}

impl GaveUp {
    pub fn of(error: &io::Error) -> Option<Self> {
        error.get_ref()?.downcast_ref().copied()
    }
}

impl fmt::Display for GaveUp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stalled(timeout) => write!(f, "a sink made no progress for {timeout:?}"),
            Self::Circular => {
                f.write_str("a sink cannot wait for itself; the call finishes once it has returned")
            }
        }
    }
}

impl std::error::Error for GaveUp {}

impl From<GaveUp> for io::Error {
    fn from(gave_up: GaveUp) -> Self {
        let stalled = matches!(gave_up, GaveUp::Stalled(_));
        Self::new(if stalled { io::ErrorKind::TimedOut } else { io::ErrorKind::WouldBlock }, gave_up)
    }
}

#[doc(hidden)]
impl From<GaveUp> for crate::Error {
    fn from(gave_up: GaveUp) -> Self {
        io::Error::from(gave_up).into()
    }
}

/// The work of a queue's writer, which is not tied to one thread.
pub(crate) trait Duty: Send + Sync {
    /// Starts a thread that does it from now on.
    fn start_thread(self: Arc<Self>) -> io::Result<()>;
}

/// One of rlog's threads, as others see it.
#[derive(Debug, Default)]
pub(crate) struct Worker {
    steps: AtomicU64,
    /// The steps that a waiter saw last, and since when. Shared, so a stall is waited out only once.
    seen: Mutex<Option<(u64, Instant)>>,
    waiting_for: Mutex<Weak<Worker>>,
    has_waited: AtomicBool,
    syncs: AtomicU32,
    destination_down: AtomicBool,
    closing_since: OnceLock<Instant>,
    pub receipt: Receipt,
    /// A writer has this.
    pub duty: OnceLock<Weak<dyn Duty>>,
    /// A task's helper has this.
    pub(super) relay: Option<Relay>,
}

impl Worker {
    pub(super) fn for_task() -> Arc<Self> {
        Arc::new(Self { relay: Some(Relay::default()), ..Self::default() })
    }

    /// Starts the thread.
    pub fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let this = self.clone();
        os::spawn(name, move || {
            set_current(this);
            work();
            end_current();
        })
    }

    pub fn is_current(&self) -> bool {
        with_current(|current| std::ptr::eq(current, self)).unwrap_or(false)
    }

    pub fn step(&self) {
        self.steps.fetch_add(1, SeqCst);
    }

    pub fn steps(&self) -> u64 {
        self.steps.load(SeqCst)
    }

    /// Tells the worker to stop waiting for its destination. One that was gets the time to notice.
    pub fn begin_closing(&self) {
        if self.closing_since.set(Instant::now()).is_ok()
            && (self.destination_down.load(SeqCst) || self.awaited().is_some())
        {
            self.step();
        }
    }

    /// Whether it has ever waited for another.
    pub(super) fn has_waited(&self) -> bool {
        self.has_waited.load(SeqCst)
    }

    fn awaited(&self) -> Option<Arc<Self>> {
        unpoisoned(self.waiting_for.lock()).upgrade()
    }

    /// This worker, the one it waits for, and so on.
    fn chain(self: &Arc<Self>) -> impl Iterator<Item = Arc<Self>> {
        std::iter::successors(Some(self.clone()), |worker| worker.awaited()).take(LONGEST_CHAIN)
    }

    fn leads_to(self: &Arc<Self>, other: &Arc<Self>) -> bool {
        self.chain().any(|worker| Arc::ptr_eq(&worker, other))
    }

    /// The steps of the worker that this one is waiting for in the end.
    pub fn innermost_steps(self: &Arc<Self>) -> u64 {
        self.chain().last().map_or(0, |worker| worker.steps())
    }

    /// Calls `poll`, which may block for the time it is given, until it has a result. The worker must
    /// take a step after each change that `poll` could be waiting for.
    pub fn wait<T>(
        self: &Arc<Self>,
        limit: Limit,
        mut poll: impl FnMut(Duration) -> Option<T>,
    ) -> Result<T, GaveUp> {
        prepare_to_wait();
        let mut waiter = Waiter::begin(self);
        let (start, mut pause, mut earlier_steps) = (Instant::now(), Duration::ZERO, self.steps());
        let mut looked = start;
        loop {
            let steps = self.steps();
            if let Some(result) = poll(pause) {
                *unpoisoned(self.seen.lock()) = None;
                return Ok(result);
            }
            let now = Instant::now();
            if now - std::mem::replace(&mut looked, now) >= STOPPED {
                *unpoisoned(self.seen.lock()) = None;
            }
            let silent_since = self.note(steps, now);
            // Any task may be waiting for the one whose jobs this thread runs, by way of a caller.
            if relay::is_held() && self.chain().any(|worker| worker.relay.is_some()) {
                drop(waiter);
                strays::leave(relay::hand_back);
                waiter = Waiter::begin(self);
            }
            if let Some(Waiter(own)) = &waiter {
                if !self.leads_to(own) {
                    if limit.if_stalled != IfStalled::WaitOn || steps != earlier_steps {
                        own.step();
                    }
                } else if context::is_calling_back() || Arc::ptr_eq(self, own) {
                    // Of the waits in a circle, the one that a sink began gives way.
                    return Err(GaveUp::Circular);
                }
            }
            earlier_steps = steps;
            let allowance = if self.syncs.load(SeqCst) > 0 { SYNC_ALLOWANCE } else { 1 };
            let stalled =
                now - silent_since >= limit.stall.saturating_mul(allowance) && self.steps() == steps;
            let hopeless = match limit.if_stalled {
                IfStalled::Skip => stalled || self.destination_down.load(SeqCst),
                _ => stalled && now - start >= POLL,
            };
            if hopeless || limit.deadline.is_some_and(|deadline| now >= deadline) {
                return Err(GaveUp::Stalled(limit.stall));
            }
            pause = if context::is_calling_back() { QUICK_POLL } else { POLL };
            pause = limit.deadline.map_or(pause, |deadline| pause.min(deadline - now));
        }
    }

    /// Since when waiters have seen no step after `steps`.
    fn note(&self, steps: u64, now: Instant) -> Instant {
        let mut seen = unpoisoned(self.seen.lock());
        seen.take_if(|(earlier, _)| *earlier < steps);
        seen.get_or_insert((steps, now)).1
    }
}

/// A worker that is in a wait.
struct Waiter(Arc<Worker>);

impl Waiter {
    fn begin(awaited: &Arc<Worker>) -> Option<Self> {
        let own = current()?;
        *unpoisoned(own.waiting_for.lock()) = Arc::downgrade(awaited);
        own.has_waited.store(true, SeqCst);
        Some(Self(own))
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        *unpoisoned(self.0.waiting_for.lock()) = Weak::new();
    }
}

/// Sees to it that nothing waits for the calling thread while that waits, unless it is in a sink.
/// A writer leaves its queue to a new thread, and is one of the [`strays`] from then on.
pub(crate) fn prepare_to_wait() {
    if context::place().is_inside() {
        return;
    }
    if let Some(duty) = with_current(|current| current.duty.get()?.upgrade()).flatten() {
        strays::leave(|| duty.start_thread().is_ok());
    }
    context::run_deferred();
}

pub(super) fn set_current(worker: Arc<Worker>) {
    CURRENT.with_borrow_mut(|current| **current = Some(worker));
}

/// Makes the calling thread an ordinary one, for which nothing waits.
pub(super) fn end_current() {
    strays::end_current();
    CURRENT.with_borrow_mut(|current| **current = None);
}

pub(super) fn current() -> Option<Arc<Worker>> {
    CURRENT.with_borrow(|current| Option::clone(current))
}

pub(super) fn with_current<T>(look: impl FnOnce(&Worker) -> T) -> Option<T> {
    CURRENT.with_borrow(|current| current.as_deref().map(look))
}

/// Shows that the calling thread is getting somewhere.
pub(crate) fn step() {
    with_current(Worker::step);
}

/// Whether the calling thread is one of rlog's.
pub(crate) fn is_worker() -> bool {
    with_current(|_| ()).is_some()
}

/// Whether the calling thread is a queue's writer.
pub(crate) fn is_writer() -> bool {
    with_current(|current| current.duty.get().is_some()).unwrap_or(false)
}

/// Whether the calling thread is the writer of a queue that is being closed.
pub(crate) fn is_closing() -> bool {
    closing_since().is_some()
}

/// Since when it has been.
pub(crate) fn closing_since() -> Option<Instant> {
    with_current(|current| current.closing_since.get().copied()).flatten()
}

/// Runs `sync`, which waits for the disk.
pub(crate) fn syncing<T>(sync: impl FnOnce() -> T) -> T {
    with_current(|current| current.syncs.fetch_add(1, SeqCst));
    let result = sync();
    step();
    with_current(|current| current.syncs.fetch_sub(1, SeqCst));
    result
}

/// Tells waiters whether the calling thread is waiting for a destination that is down.
pub(crate) fn set_destination_down(down: bool) {
    with_current(|current| current.destination_down.store(down, Relaxed));
}

/// Makes a forked child's only thread an ordinary one. Its worker is the parent's.
pub(super) fn forget_current() {
    CURRENT.with_borrow_mut(|current| *current = ManuallyDrop::new(None));
}
