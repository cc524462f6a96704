//! Whether this thread is inside rlog, which decides what a call back into rlog may do.
//!
//! A thread is *inside* while it runs a sink or holds one of rlog's locks. Whatever could then need
//! that sink or lock again is [deferred](defer), and runs in order once the thread is outside.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

use crate::guard::guarded;

/// How many loggers one thread may be in, each as a sink of the one before.
const DEEPEST: usize = 8;

/// Work that waits for this thread to be outside.
pub(crate) type Job = Box<dyn FnOnce() + Send>;

/// Tells one logger's set of sinks from another's. 0 is none.
pub(crate) type DispatcherId = usize;
/// For a sink that may be any logger's, and so must wait for none.
pub(crate) const ANY_DISPATCHER: DispatcherId = usize::MAX;

/// On whose behalf a thread runs a sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Driver {
    /// One of rlog's threads, which has the sink to itself.
    Background,
    /// A call to a logger. Other calls may be in the same sink, or waiting for its lock.
    Caller,
}

/// Work that a thread does on rlog's behalf, and that is not the program's own call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    /// The program's handler for rlog's errors.
    ErrorHandler,
    /// The closure of a lazy field.
    LazyField,
    /// A panic hook: rlog's, or the one that was there before.
    PanicHook,
    /// The `Drop` of a sink.
    SinkDrop,
    /// A pass over all loggers at the end of the process.
    Drain,
    /// Closing a sink that a change has replaced, while its successor waits.
    Replacing,
}

/// Where a thread is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    /// Whose sinks it entered last.
    pub dispatcher: DispatcherId,
    /// `None` outside any sink.
    pub driver: Option<Driver>,
    /// The sink is handling what a sink logged, so more from it could start a loop.
    pub nested: bool,
    /// What is logged here is discarded.
    pub muted: bool,
    /// How many dispatchers it has entered.
    depth: u8,
    locks: u8,
    activities: u8,
}

impl Position {
    const OUTSIDE: Self =
        Self { dispatcher: 0, driver: None, nested: false, muted: false, depth: 0, locks: 0, activities: 0 };

    #[inline(always)]
    pub fn is_inside(self) -> bool {
        self.driver.is_some() || self.holds_lock()
    }

    #[inline(always)]
    pub fn holds_lock(self) -> bool {
        self.locks > 0
    }

    pub fn is_in(self, activity: Activity) -> bool {
        self.activities & 1 << activity as u8 != 0
    }

    /// Whether the program's own code is running, and nothing of rlog's is below it.
    pub fn is_program(self) -> bool {
        !self.is_inside() && self.activities == 0
    }

    /// Whether the thread has entered so many loggers that they must form a circle.
    pub fn is_too_deep(self) -> bool {
        usize::from(self.depth) > DEEPEST
    }
}

struct ThreadState {
    position: Cell<Position>,
    /// For each depth, the dispatcher that the thread was in when it went deeper.
    outer: [Cell<DispatcherId>; DEEPEST],
    /// Where the thread was when it called `exit`, if it has.
    exited_at: Cell<Option<Position>>,
    has_jobs: Cell<bool>,
    is_running_jobs: Cell<bool>,
    jobs: RefCell<ManuallyDrop<VecDeque<Job>>>,
}

// It has no destructor, so it works while the thread's other locals are destroyed. The jobs are all
// run before the outermost call returns, so nothing leaks.
thread_local! {
    static THREAD: ThreadState = const {
        ThreadState {
            position: Cell::new(Position::OUTSIDE),
            outer: [const { Cell::new(0) }; DEEPEST],
            exited_at: Cell::new(None),
            has_jobs: Cell::new(false),
            is_running_jobs: Cell::new(false),
            jobs: RefCell::new(ManuallyDrop::new(VecDeque::new())),
        }
    };
}

#[inline(always)]
pub(crate) fn position() -> Position {
    THREAD.with(|thread| thread.position.get())
}

/// A number that no other living thread has. Unlike a `ThreadId`, it can be had in an exit handler.
pub(crate) fn thread_mark() -> usize {
    THREAD.with(|thread| std::ptr::from_ref(thread).addr())
}

/// Whether the thread may be in a sink of `dispatcher`, directly or by way of other loggers.
pub(crate) fn is_in_sink_of(dispatcher: DispatcherId) -> bool {
    THREAD.with(|thread| {
        let position = thread.position.get();
        let outer = thread.outer.iter().take(position.depth.into()).map(Cell::get);
        outer.chain([position.dispatcher]).any(|entered| entered == dispatcher || entered == ANY_DISPATCHER)
    })
}

/// Puts the thread back where it was when dropped, and runs the jobs if that is outside.
struct Visit(Position);

impl Visit {
    #[inline(always)]
    fn begin(change: impl FnOnce(Position) -> Position) -> Self {
        Self(THREAD.with(|thread| thread.position.replace(change(thread.position.get()))))
    }
}

impl Drop for Visit {
    #[inline(always)]
    fn drop(&mut self) {
        THREAD.with(|thread| thread.position.set(self.0));
        if has_deferred() {
            run_jobs_if_outside();
        }
    }
}

/// Runs `call`, which enters the sinks of `dispatcher`.
#[inline(always)]
pub(crate) fn enter<T>(dispatcher: DispatcherId, driver: Driver, call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| {
        let depth = if outer.driver.is_some() { go_deeper(outer) } else { 0 };
        Position { dispatcher, driver: outer.driver.max(Some(driver)), depth, ..outer }
    });
    call()
}

/// Corrects whose sinks the thread has entered last, for the rest of that visit.
pub(crate) fn set_dispatcher(dispatcher: DispatcherId) {
    THREAD.with(|thread| thread.position.set(Position { dispatcher, ..position() }));
}

/// Remembers the dispatcher of `outer`, and returns the next depth.
#[cold]
fn go_deeper(outer: Position) -> u8 {
    THREAD.with(|thread| thread.outer.get(usize::from(outer.depth)).map(|slot| slot.set(outer.dispatcher)));
    outer.depth.saturating_add(1)
}

/// Runs `call`, whose sinks are handling what a sink logged if `nested`.
#[inline(always)]
pub(crate) fn handling<T>(nested: bool, call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| Position { nested: outer.nested || nested, ..outer });
    call()
}

/// Runs `call`, a part of a sink, and discards what the crates that it uses log meanwhile.
pub(crate) fn muted<T>(call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| Position {
        driver: outer.driver.or(Some(Driver::Caller)),
        muted: true,
        ..outer
    });
    call()
}

/// Runs `call` as a part of `activity`.
pub(crate) fn within<T>(activity: Activity, call: impl FnOnce() -> T) -> T {
    let _visit =
        Visit::begin(|outer| Position { activities: outer.activities | 1 << activity as u8, ..outer });
    call()
}

/// Runs `call` as a part of `activity`, unless the thread is in that already.
pub(crate) fn unless_within<T>(activity: Activity, call: impl FnOnce() -> T) -> Option<T> {
    (!position().is_in(activity)).then(|| within(activity, call))
}

/// Shows that the thread holds a lock, until it is dropped. Locks may be released in any order.
#[derive(Debug)]
pub(crate) struct HoldingLock(PhantomData<*const ()>);

impl HoldingLock {
    pub fn new() -> Self {
        THREAD.with(|thread| thread.position.set(Position { locks: position().locks + 1, ..position() }));
        Self(PhantomData)
    }
}

impl Drop for HoldingLock {
    fn drop(&mut self) {
        drop(Visit(Position { locks: position().locks - 1, ..position() }));
    }
}

/// Runs `job` as soon as this thread is outside, after the jobs before it.
pub(crate) fn defer(job: impl FnOnce() + Send + 'static) {
    THREAD.with(|thread| {
        thread.jobs.borrow_mut().push_back(Box::new(job));
        thread.has_jobs.set(true);
    });
    run_jobs_if_outside();
}

#[inline(always)]
pub(crate) fn has_deferred() -> bool {
    THREAD.with(|thread| thread.has_jobs.get())
}

/// A job that enters a sink leaves the later jobs to the loop that ran it, so the stack stays flat.
#[cold]
fn run_jobs_if_outside() {
    THREAD.with(|thread| {
        if position().is_inside() || thread.is_running_jobs.replace(true) {
            return;
        }
        let next = || thread.jobs.borrow_mut().pop_front();
        crate::os::keeping_errno(|| {
            while let Some(job) = next() {
                let _ = guarded(job);
                super::progress::step();
            }
            thread.jobs.borrow_mut().shrink_to_fit();
        });
        thread.has_jobs.set(false);
        thread.is_running_jobs.set(false);
    });
}

/// Runs the jobs if the thread is outside, even from within one of them: that one is about to wait for another.
pub(super) fn run_jobs_now() {
    let was_running = THREAD.with(|thread| thread.is_running_jobs.replace(false));
    run_jobs_if_outside();
    THREAD.with(|thread| thread.is_running_jobs.set(was_running));
}

/// For a forked child, whose jobs are the parent's to do.
pub(super) fn forget_jobs() {
    THREAD.with(|thread| *thread.jobs.borrow_mut() = ManuallyDrop::new(VecDeque::new()));
}

/// To be called by a thread that is ending the process, and so will not return to what it was doing.
pub(super) fn note_exit() {
    THREAD.with(|thread| {
        thread.exited_at.set(Some(position()));
        thread.is_running_jobs.set(false);
    });
    run_jobs_if_outside();
}

/// Whether this thread has called `exit`.
pub(crate) fn is_exiting() -> bool {
    THREAD.with(|thread| thread.exited_at.get().is_some())
}

/// Whether this thread has called `exit` from inside, so that nothing that it defers would ever be done.
pub(crate) fn has_exited_inside() -> bool {
    THREAD.with(|thread| thread.exited_at.get().is_some_and(Position::is_inside))
}
