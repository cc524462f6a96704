//! Drains what is queued when the process exits, panics, forks or is ended by a signal.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Once, OnceLock, Weak};

use super::nesting::{self, Nesting};
use super::{Lock, NoFork, lock, private_file, progress};
use crate::os;

/// Why everything queued must be written now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The process is about to fork, after which the parent may end without running any hook.
    Fork,
    /// A panic or a fault, which the process may or may not survive.
    Crash,
    /// The process is exiting.
    Exit,
    /// A signal will end the process. The interrupted thread may hold any lock.
    Signal,
}

/// Something that holds records back.
pub trait Drain: Send + Sync {
    /// Writes them out, in bounded time.
    fn drain(self: Arc<Self>, occasion: Occasion);
}

static DRAINS: Lock<Vec<Weak<dyn Drain>>> = Lock::new(Vec::new());
static ENDING: AtomicBool = AtomicBool::new(false);
static DYING: AtomicBool = AtomicBool::new(false);
static IN_CHILD: OnceLock<fn()> = OnceLock::new();

/// Installs the hooks for exit, panic and `fork`, once.
pub fn install_hooks() {
    static EXIT_AND_FORK: Once = Once::new();
    static PANIC: Once = Once::new();
    let _gate = NoFork::enter();
    EXIT_AND_FORK
        .call_once(|| os::install_hooks(at_exit, before_fork, after_fork_in_parent, after_fork_in_child));
    // The standard library refuses to change the hook during a panic.
    if !std::thread::panicking() {
        PANIC.call_once(|| {
            let previous = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                // A sink's panic is caught, and the sink may hold what a drain would wait for.
                if nesting::current() == Nesting::Outside || cfg!(panic = "abort") {
                    drain_all(Occasion::Crash);
                }
                previous(panic);
            }));
        });
    }
}

/// Has `drain` drained on every occasion, for as long as it lives.
pub fn register(drain: Weak<dyn Drain>) {
    install_hooks();
    let mut drains = DRAINS.lock();
    drains.retain(|other| other.strong_count() > 0);
    drains.push(drain);
}

/// Has `hook` called in every forked child. It must not block, allocate or start a thread.
pub fn in_forked_child(hook: fn()) {
    install_hooks();
    let _ = IN_CHILD.set(hook);
}

/// Whether the last drain has begun. From then on a queue writes each record before it returns.
#[inline]
pub fn is_ending() -> bool {
    ENDING.load(SeqCst)
}

/// Drains everything, the latest made first: what feeds a sink is made after it.
pub fn drain_all(occasion: Occasion) {
    ENDING.fetch_or(matches!(occasion, Occasion::Exit | Occasion::Signal), SeqCst);
    let drains = DRAINS.lock().clone();
    for drain in drains.iter().rev().filter_map(Weak::upgrade) {
        drain.drain(occasion);
    }
}

/// Notes that a signal handler is about to end the process. Safe to call from one.
pub(super) fn mark_dying() {
    DYING.store(true, SeqCst);
}

extern "C" fn at_exit() {
    drain_all(Occasion::Exit);
    if DYING.load(SeqCst) {
        // The signal came first, so its handler decides the exit status.
        std::thread::sleep(progress::stall_timeout());
    }
}

extern "C" fn before_fork() {
    drain_all(Occasion::Fork);
    lock::before_fork();
}

extern "C" fn after_fork_in_parent() {
    lock::after_fork_in_parent();
}

extern "C" fn after_fork_in_child() {
    os::enter_child();
    private_file::unshare_all();
    if let Some(hook) = IN_CHILD.get() {
        hook();
    }
    lock::after_fork_in_child();
}
