//! rlog's threads, and the one way to wait for one: for as long as it makes progress.
//!
//! A worker takes a *step* whenever a call into a sink returns, and whoever waits for it gives up when
//! the steps stop. A worker that is itself waiting shows when its wait will run out, and those who
//! wait for it copy that time. So only the innermost wait runs out, and a circle of waits times out.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::batch::BatchProgress;
use super::unpoisoned;
use crate::os;

/// How often a waiting thread looks at the steps.
pub(crate) const POLL: Duration = Duration::from_millis(50);
/// How much longer an outer wait lasts than the inner one, so that it sees that one end.
const OUTER_MARGIN: Duration = POLL.saturating_mul(5);
/// A waiter that was away for this long was stopped, and so was the worker.
const STOPPED: Duration = Duration::from_secs(1);
/// How many stall timeouts a sync to the disk may take. It shows no progress until it is over.
const SYNC_ALLOWANCE: u32 = 24;

static STALL_MILLIS: AtomicU64 = AtomicU64::new(5000);

// No destructor, because `exit` runs those before the hook that needs this.
thread_local!(static CURRENT: RefCell<ManuallyDrop<Option<Arc<Worker>>>> = const { RefCell::new(ManuallyDrop::new(None)) });

/// Sets how long `flush`, `close` and the exit of the process wait for a sink that makes no progress.
/// The default is 5 seconds.
///
/// A slow sink that keeps taking records is waited for, unless it is a console or a collector beside a
/// main file. Those get this time in all.
pub fn set_stall_timeout(timeout: Duration) {
    STALL_MILLIS.store(timeout.as_millis().try_into().unwrap_or(u64::MAX), SeqCst);
}

/// The time set by [`set_stall_timeout`].
pub(crate) fn stall_timeout() -> Duration {
    Duration::from_millis(STALL_MILLIS.load(SeqCst))
}

/// `start + time`, where `time` may be as long as `Duration::MAX`.
fn later(start: Instant, time: Duration) -> Instant {
    start + time.min(Duration::from_secs(u32::MAX.into()))
}

/// The moment at which `time` will have passed.
pub(crate) fn deadline_in(time: Duration) -> Instant {
    later(Instant::now(), time)
}

/// `deadline`, unless that leaves no time. A sink that keeps up is not to suffer for one that has used it up.
pub(crate) fn at_least_one_poll(deadline: Instant) -> Instant {
    deadline.max(deadline_in(POLL))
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
    /// The worker is given a moment, in which it may wake.
    Retry,
    /// The worker is not waited for at all, and nor is one whose destination is down.
    Skip,
    /// As `Retry`, for a caller that will wait again. Giving up is then no progress of the caller's.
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
    /// The deadline came, though the sink may be making progress.
    OutOfTime,
    /// The worker is the waiting thread itself, or has called `exit`.
    OwnSink,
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
            Self::OutOfTime => f.write_str("a slow sink did not catch up in the time that it had"),
            Self::OwnSink => f.write_str("a sink cannot wait for itself"),
        }
    }
}

impl std::error::Error for GaveUp {}

impl From<GaveUp> for io::Error {
    fn from(gave_up: GaveUp) -> Self {
        let is_own = gave_up == GaveUp::OwnSink;
        Self::new(if is_own { io::ErrorKind::WouldBlock } else { io::ErrorKind::TimedOut }, gave_up)
    }
}

#[doc(hidden)]
impl From<GaveUp> for crate::error::Error {
    fn from(gave_up: GaveUp) -> Self {
        io::Error::from(gave_up).into()
    }
}

/// One of rlog's threads, as others see it.
#[derive(Debug, Default)]
pub(crate) struct Worker {
    steps: AtomicU64,
    /// The steps that a waiter saw last, and since when. Shared, so a stall is waited out only once.
    seen: Mutex<Option<(u64, Instant)>>,
    /// While the worker waits for another or for the disk: until when it is not to be taken for stalled.
    busy_until: Mutex<Option<Instant>>,
    destination_down: AtomicBool,
    has_exited: AtomicBool,
    closing_since: OnceLock<Instant>,
    is_writer: bool,
    pub batch: BatchProgress,
}

/// Changes whenever a worker gets somewhere, or the one that it waits for does.
pub(crate) type Progress = (u64, Option<Instant>);

impl Worker {
    /// The worker of a queue's writer.
    pub fn writer() -> Arc<Self> {
        Arc::new(Self { is_writer: true, ..Self::default() })
    }

    /// Starts the thread.
    pub fn spawn(self: &Arc<Self>, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let this = self.clone();
        os::spawn(name, move || {
            CURRENT.with_borrow_mut(|current| **current = Some(this));
            work();
            CURRENT.with_borrow_mut(|current| **current = None);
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

    pub fn progress(&self) -> Progress {
        (self.steps(), self.busy_until())
    }

    fn busy_until(&self) -> Option<Instant> {
        *unpoisoned(self.busy_until.lock())
    }

    /// Tells the worker to stop waiting for its destination. One that was waiting gets the time to notice.
    pub fn begin_closing(&self) {
        if self.closing_since.set(Instant::now()).is_ok()
            && (self.destination_down.load(SeqCst) || self.busy_until().is_some())
        {
            self.step();
        }
    }

    /// Calls `poll`, which may block for the time it is given, until it has a result. The worker must
    /// take a step after each change that `poll` could be waiting for.
    pub fn wait<T>(&self, limit: Limit, poll: impl FnMut(Duration) -> Option<T>) -> Result<T, GaveUp> {
        let outcome = self.watch(limit, poll);
        if outcome.is_ok() || limit.if_stalled != IfStalled::WaitOn {
            step();
        }
        set_busy_until(None);
        outcome
    }

    fn watch<T>(&self, limit: Limit, mut poll: impl FnMut(Duration) -> Option<T>) -> Result<T, GaveUp> {
        let (start, mut pause) = (Instant::now(), Duration::ZERO);
        let mut looked = start;
        loop {
            if let Some(result) = poll(pause) {
                *unpoisoned(self.seen.lock()) = None;
                return Ok(result);
            }
            if self.is_current() || self.has_exited.load(SeqCst) {
                return Err(GaveUp::OwnSink);
            }
            let now = Instant::now();
            if now - std::mem::replace(&mut looked, now) >= STOPPED {
                *unpoisoned(self.seen.lock()) = None;
            }
            // In this order, because a worker takes a step before it stops being busy.
            let (busy_until, stalls_at) = (self.busy_until(), later(self.silent_since(now), limit.stall));
            set_busy_until(busy_until.max(Some(stalls_at + OUTER_MARGIN)));
            let is_stalled = Some(now) >= busy_until.max(Some(stalls_at));
            let is_hopeless = match limit.if_stalled {
                IfStalled::Skip => is_stalled || self.destination_down.load(SeqCst),
                IfStalled::Retry | IfStalled::WaitOn => is_stalled && now - start >= POLL,
            };
            pause = match limit.deadline {
                _ if is_hopeless => return Err(GaveUp::Stalled(limit.stall)),
                Some(deadline) if now >= deadline => return Err(GaveUp::OutOfTime),
                Some(deadline) => POLL.min(deadline - now),
                None => POLL,
            };
        }
    }

    /// Since when waiters have seen no step.
    fn silent_since(&self, now: Instant) -> Instant {
        let (mut seen, steps) = (unpoisoned(self.seen.lock()), self.steps());
        seen.take_if(|(earlier, _)| *earlier != steps);
        seen.get_or_insert((steps, now)).1
    }
}

pub(super) fn with_current<T>(look: impl FnOnce(&Worker) -> T) -> Option<T> {
    CURRENT.with_borrow(|current| current.as_deref().map(look))
}

fn set_busy_until(time: Option<Instant>) {
    with_current(|current| *unpoisoned(current.busy_until.lock()) = time);
}

/// Shows that the calling thread is getting somewhere.
pub(crate) fn step() {
    with_current(Worker::step);
}

/// Whether the calling thread is one of those that others wait for: a writer, a helper or a compressor.
pub(crate) fn is_worker() -> bool {
    with_current(|_| ()).is_some()
}

/// Whether the calling thread is a queue's writer.
pub(crate) fn is_writer() -> bool {
    with_current(|current| current.is_writer).unwrap_or(false)
}

/// If the calling thread is the writer of a queue that is being closed: since when.
pub(crate) fn closing_since() -> Option<Instant> {
    with_current(|current| current.closing_since.get().copied()).flatten()
}

/// Runs `sync`, which waits for the disk.
pub(crate) fn syncing<T>(sync: impl FnOnce() -> T) -> T {
    set_busy_until(Some(deadline_in(stall_timeout().saturating_mul(SYNC_ALLOWANCE))));
    let result = sync();
    step();
    set_busy_until(None);
    result
}

/// Tells waiters whether the calling thread is waiting for a destination that is down.
pub(crate) fn set_destination_down(down: bool) {
    with_current(|current| current.destination_down.store(down, Relaxed));
}

/// Makes the calling thread an ordinary one, in a forked child or in `exit`. It will not go back to its
/// work, so nobody is to wait for that. Returns whether it was a worker.
pub(super) fn quit_current() -> bool {
    let was_worker = with_current(|current| current.has_exited.store(true, SeqCst)).is_some();
    CURRENT.with_borrow_mut(|current| *current = ManuallyDrop::new(None));
    was_worker
}
