//! Whether this thread is inside rlog, which decides what a call back into rlog may do.
//!
//! A thread is *inside* while it runs a sink or holds one of rlog's locks. Whatever could then need
//! that sink or lock again is [deferred](defer), and runs in order once the thread is outside.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

use super::guarded;

/// A job that waits runs the later ones inside it. Thousands of sweeps would fill the stack, so this deep they take turns.
const DEEPEST_SWEEP: usize = 32;

/// Work that waits for this thread to be outside.
pub(crate) type Job = Box<dyn FnOnce() + Send>;

/// A job in a thread's line.
pub(super) enum Deferred {
    Job(Job),
    /// A flush, a close or the like. No other job needs it to have run.
    Sweep(Job),
}

/// Tells one logger's set of sinks from another's. 0 is none, or one that is not known.
pub(crate) type DispatcherId = usize;

/// On whose behalf a thread runs a sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Driver {
    /// One of rlog's threads, which has the sink to itself.
    Background,
    /// A call to a logger. Other calls may be in the same sink, or waiting for its lock.
    Caller,
}

/// Code that runs outside any sink, and that is not the program's own call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Callback {
    /// The handler for rlog's own troubles.
    ErrorHandler,
    /// The closure of a lazy field.
    LazyField,
    /// The panic hook that was there before rlog's.
    PanicHook,
    /// rlog's own, which the program calls through `exit`.
    ExitHook,
    /// The `Drop` of a sink.
    SinkDrop,
    /// A drain at the end of the process, and whatever it has this thread do.
    Drain,
}

/// Where a thread is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    /// Whose sinks it entered last.
    pub dispatcher: DispatcherId,
    /// `None` outside any sink.
    pub driver: Option<Driver>,
    /// The sinks were entered by a sink's own call to a logger.
    pub reentered: bool,
    /// The sink is handling what a sink logged, so more from it could start a loop.
    pub nested: bool,
    /// What is logged here is discarded.
    pub muted: bool,
    locks: u8,
    callbacks: u8,
}

impl Place {
    #[inline(always)]
    pub fn is_inside(self) -> bool {
        self.driver.is_some() || self.holds_lock()
    }

    #[inline(always)]
    pub fn holds_lock(self) -> bool {
        self.locks > 0
    }

    pub fn is_in(self, callback: Callback) -> bool {
        self.callbacks & 1 << callback as u8 != 0
    }

    /// Whether the program's own code is running, and nothing of rlog's is below it.
    pub fn is_program(self) -> bool {
        !self.is_inside() && self.callbacks == 0
    }
}

struct Context {
    place: Cell<Place>,
    has_jobs: Cell<bool>,
    /// How many are running, one inside another.
    running_jobs: Cell<usize>,
    is_stranded: Cell<bool>,
    jobs: RefCell<ManuallyDrop<VecDeque<Deferred>>>,
}

// It has no destructor, so it works while the thread's other locals are destroyed. The jobs are all
// run before the outermost call returns, so nothing leaks.
thread_local! {
    static CONTEXT: Context = const {
        Context {
            place: Cell::new(Place { dispatcher: 0, driver: None, reentered: false, nested: false, muted: false, locks: 0, callbacks: 0 }),
            has_jobs: Cell::new(false),
            running_jobs: Cell::new(0),
            is_stranded: Cell::new(false),
            jobs: RefCell::new(ManuallyDrop::new(VecDeque::new())),
        }
    };
}

#[inline(always)]
pub(crate) fn place() -> Place {
    CONTEXT.with(|context| context.place.get())
}

/// Puts the thread back where it was when dropped, and runs the jobs if that is outside.
struct Visit(Place);

impl Visit {
    #[inline(always)]
    fn begin(change: impl FnOnce(Place) -> Place) -> Self {
        Self(CONTEXT.with(|context| context.place.replace(change(context.place.get()))))
    }
}

impl Drop for Visit {
    #[inline(always)]
    fn drop(&mut self) {
        CONTEXT.with(|context| context.place.set(self.0));
        if has_deferred() {
            left();
        }
    }
}

/// Runs `call`, which enters the sinks of `dispatcher`.
#[inline(always)]
pub(crate) fn enter<T>(dispatcher: DispatcherId, driver: Driver, call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| Place {
        dispatcher,
        driver: outer.driver.max(Some(driver)),
        reentered: outer.driver.is_some(),
        ..outer
    });
    call()
}

/// Runs `call`, whose sinks are handling what a sink logged if `nested`.
#[inline(always)]
pub(crate) fn handling<T>(nested: bool, call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| Place { nested: outer.nested || nested, ..outer });
    call()
}

/// Runs `call`, a part of a sink, and discards what the crates that it uses log meanwhile.
pub(crate) fn muted<T>(call: impl FnOnce() -> T) -> T {
    let _visit =
        Visit::begin(|outer| Place { driver: outer.driver.or(Some(Driver::Caller)), muted: true, ..outer });
    call()
}

/// Runs `call`, unless the thread is already in a callback of this kind.
pub(crate) fn call_back<T>(callback: Callback, call: impl FnOnce() -> T) -> Option<T> {
    (!place().is_in(callback)).then(|| within(callback, call))
}

/// Runs `call`, a callback that may lead to others of its kind.
pub(crate) fn within<T>(callback: Callback, call: impl FnOnce() -> T) -> T {
    let _visit = Visit::begin(|outer| Place { callbacks: outer.callbacks | 1 << callback as u8, ..outer });
    call()
}

/// Shows that the thread holds a lock, until it is dropped. Locks may be released in any order.
#[derive(Debug)]
pub(crate) struct HoldingLock(PhantomData<*const ()>);

impl HoldingLock {
    pub fn new() -> Self {
        CONTEXT.with(|context| context.place.set(Place { locks: place().locks + 1, ..place() }));
        Self(PhantomData)
    }
}

impl Drop for HoldingLock {
    fn drop(&mut self) {
        drop(Visit(Place { locks: place().locks - 1, ..place() }));
    }
}

/// Runs `job` as soon as this thread is outside, after the jobs before it.
pub(crate) fn defer(job: impl FnOnce() + Send + 'static) {
    push(Deferred::Job(Box::new(job)));
}

/// The same for a [`Deferred::Sweep`].
pub(crate) fn defer_sweep(job: impl FnOnce() + Send + 'static) {
    push(Deferred::Sweep(Box::new(job)));
}

fn push(job: Deferred) {
    CONTEXT.with(|context| {
        context.jobs.borrow_mut().push_back(job);
        context.has_jobs.set(true);
    });
    left();
}

/// To be called by a thread that is ending the process, and so will stay where it is.
pub(super) fn note_exit() {
    CONTEXT.with(|context| context.is_stranded.set(place().is_inside()));
}

/// Whether the thread has called `exit` from inside, so that nothing it puts off would ever be done.
pub(crate) fn is_stranded() -> bool {
    CONTEXT.with(|context| context.is_stranded.get())
}

/// Whether what the thread is doing was asked for by a sink or a handler, and not by the program or by rlog.
pub(crate) fn is_calling_back() -> bool {
    place().reentered || running_jobs() > 0
}

fn running_jobs() -> usize {
    CONTEXT.with(|context| context.running_jobs.get())
}

#[inline(always)]
pub(crate) fn has_deferred() -> bool {
    CONTEXT.with(|context| context.has_jobs.get())
}

/// A job that enters a sink leaves the later jobs to the loop that ran it, so the stack stays flat.
#[cold]
fn left() {
    if running_jobs() == 0 {
        crate::os::keeping_errno(super::relay::run_deferred);
    }
}

/// Runs the jobs if the thread is outside, even from within one of them: that one is about to wait.
pub(crate) fn run_deferred() {
    if place().is_inside() {
        return;
    }
    let were_running = CONTEXT.with(|context| context.running_jobs.replace(running_jobs() + 1));
    while let Some(job) = next_job() {
        let _ = guarded(job);
        super::worker::step();
    }
    CONTEXT.with(|context| context.running_jobs.set(were_running));
}

/// Runs jobs that were [taken](take_jobs) from a thread, and those that they put off.
pub(super) fn run_jobs(jobs: VecDeque<Deferred>) {
    CONTEXT.with(|context| {
        context.jobs.borrow_mut().extend(jobs);
        context.has_jobs.set(true);
    });
    run_deferred();
}

/// For a thread that leaves its jobs to another.
pub(super) fn take_jobs() -> VecDeque<Deferred> {
    CONTEXT.with(|context| {
        context.running_jobs.set(0);
        context.has_jobs.set(false);
        std::mem::take(&mut **context.jobs.borrow_mut())
    })
}

fn next_job() -> Option<Job> {
    CONTEXT.with(|context| {
        let mut jobs = context.jobs.borrow_mut();
        let may_sweep = running_jobs() <= DEEPEST_SWEEP;
        let next = jobs.iter().position(|job| may_sweep || matches!(job, Deferred::Job(_)));
        let job = next.and_then(|at| jobs.remove(at)).map(|(Deferred::Job(job) | Deferred::Sweep(job))| job);
        if jobs.is_empty() {
            jobs.shrink_to_fit();
            context.has_jobs.set(false);
        }
        job
    })
}
