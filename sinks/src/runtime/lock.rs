//! Locks that no thread holds at the moment of a `fork`.
//!
//! A child has only the forking thread, so a lock that another thread held would stay locked for
//! ever. Every such section therefore passes through one gate, which a `fork` closes first.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{LockResult, Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long a `fork` waits for the gate to empty. Past it, a stuck sink stays stuck in the child.
const PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(100);

// Each side writes its own counter and then reads the other's, which needs `SeqCst`.
static INSIDE: AtomicUsize = AtomicUsize::new(0);
static FORKS: AtomicUsize = AtomicUsize::new(0);

thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });

/// While this lives, a `fork` on another thread waits.
#[derive(Debug)]
pub struct NoFork(PhantomData<*const ()>);

impl NoFork {
    /// Passes the gate, waiting for a `fork` that is under way.
    pub fn enter() -> Self {
        if DEPTH.replace(DEPTH.get() + 1) == 0 {
            pass_gate();
        }
        Self(PhantomData)
    }

    /// Lets forks go ahead during `wait`, which may block for long on state that children make anew.
    pub(crate) fn suspend<T>(wait: impl FnOnce() -> T) -> T {
        let depth = DEPTH.replace(0);
        if depth == 0 {
            return wait();
        }
        INSIDE.fetch_sub(1, SeqCst);
        let result = wait();
        pass_gate();
        DEPTH.set(depth);
        result
    }
}

fn pass_gate() {
    INSIDE.fetch_add(1, SeqCst);
    while FORKS.load(SeqCst) != 0 {
        INSIDE.fetch_sub(1, SeqCst);
        sleep(POLL);
        INSIDE.fetch_add(1, SeqCst);
    }
}

impl Drop for NoFork {
    fn drop(&mut self) {
        if DEPTH.replace(DEPTH.get() - 1) == 1 {
            INSIDE.fetch_sub(1, SeqCst);
        }
    }
}

/// Closes the gate and waits for the other threads to leave. The forking thread may still pass.
pub(super) fn before_fork() {
    FORKS.fetch_add(1, SeqCst);
    let own = usize::from(DEPTH.replace(DEPTH.get() + 1) > 0);
    let start = Instant::now();
    while INSIDE.load(SeqCst) > own && start.elapsed() < PATIENCE {
        sleep(POLL);
    }
}

pub(super) fn after_fork_in_parent() {
    DEPTH.set(DEPTH.get() - 1);
    FORKS.fetch_sub(1, SeqCst);
}

pub(super) fn after_fork_in_child() {
    DEPTH.set(DEPTH.get() - 1);
    INSIDE.store(usize::from(DEPTH.get() > 0), SeqCst);
    FORKS.store(0, SeqCst);
}

/// Ignores poisoning: a panic in a user's sink must not stop logging.
pub fn unpoisoned<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// A mutex that is never poisoned and is free in a forked child.
#[derive(Debug, Default)]
pub struct Lock<T>(Mutex<T>);

struct Guard<'a, T> {
    // Declared first, so released first.
    value: MutexGuard<'a, T>,
    _gate: NoFork,
}

impl<T> Lock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    /// Waits for the lock.
    pub fn lock(&self) -> impl DerefMut<Target = T> {
        let gate = NoFork::enter();
        Guard { value: unpoisoned(self.0.lock()), _gate: gate }
    }

    /// For a child that looks at what its parent left: `None` if the lock was held at the `fork`.
    pub fn inherited(&self) -> Option<impl DerefMut<Target = T>> {
        self.0.try_lock().ok()
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
