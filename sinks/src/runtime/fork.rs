//! How state survives `fork`.
//!
//! A child has only the forking thread, so it never uses its parent's locks or threads: each is
//! [`PerProcess`], and the child makes its own from what the parent left. So that this is whole, a
//! `fork` first waits until no other thread has a [`ForkGuard`], which each takes to change that state.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::progress;
use crate::os;

/// How long a `fork` waits for the guards to be dropped.
const TIMEOUT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(100);
const UNCLAIMED: u32 = u32::MAX;

/// A value that is made on first use, and made anew in a forked child. The parent's value is never
/// dropped there: its threads are gone, and its locks and files are the parent's to release.
#[derive(Debug)]
pub(crate) struct PerProcess<T> {
    /// The process that `value` belongs to.
    epoch: AtomicU32,
    value: OnceLock<T>,
    child: OnceLock<Box<Self>>,
}

impl<T> PerProcess<T> {
    pub const fn new() -> Self {
        Self { epoch: AtomicU32::new(UNCLAIMED), value: OnceLock::new(), child: OnceLock::new() }
    }

    /// This process's value, if it has one. Takes no lock, so a signal handler may call it.
    #[inline(always)]
    pub fn get(&self) -> Option<&T> {
        let mut link = self;
        while link.epoch.load(Relaxed) != os::fork_epoch() {
            link = link.child.get()?;
        }
        link.value.get()
    }

    /// The value of this process or, if it has none, of the nearest ancestor that had one.
    pub fn latest(&self) -> Option<&T> {
        self.child.get().and_then(|child| child.latest()).or(self.value.get())
    }

    /// This process's value. `make` is shown the ancestor's.
    #[inline(always)]
    pub fn get_or_make(&self, make: impl FnOnce(Option<&T>) -> T) -> &T {
        self.get().unwrap_or_else(|| self.make(make))
    }

    #[cold]
    fn make(&self, make: impl FnOnce(Option<&T>) -> T) -> &T {
        let _no_fork = ForkGuard::new();
        let mut link = self;
        while !claim(&link.epoch) {
            link = link.child.get_or_init(Box::default);
        }
        link.value.get_or_init(|| make(self.latest()))
    }
}

/// Takes a link for this process. Returns whether it is this process's now.
fn claim(owner: &AtomicU32) -> bool {
    let epoch = os::fork_epoch();
    owner.compare_exchange(UNCLAIMED, epoch, SeqCst, SeqCst).err().is_none_or(|owner| owner == epoch)
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if *self.epoch.get_mut() != os::fork_epoch() {
            std::mem::forget(std::mem::take(&mut self.value));
        }
    }
}

/// The round in the upper half, and in the lower how many threads have taken a guard in it and still have it.
/// A `fork` that waits in vain starts a new round, so a stuck thread delays only one.
static PASSED: AtomicU64 = AtomicU64::new(0);
// Each side writes its own counter and then reads the other's, which needs `SeqCst`.
static FORKS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// The round in which this thread is counted, if it is.
    static COUNTED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// While this lives, a `fork` on another thread waits.
#[derive(Debug)]
pub(crate) struct ForkGuard(PhantomData<*const ()>);

impl ForkGuard {
    /// Waits for a `fork` that is under way.
    #[inline(never)] // Or the lock of each type has a copy.
    pub fn new() -> Self {
        if DEPTH.replace(DEPTH.get() + 1) == 0 {
            count_in();
        }
        Self(PhantomData)
    }
}

impl Drop for ForkGuard {
    #[inline(never)]
    fn drop(&mut self) {
        if DEPTH.replace(DEPTH.get() - 1) == 1 {
            count_out();
        }
    }
}

fn count_in() {
    loop {
        COUNTED.set(Some(PASSED.fetch_add(1, SeqCst) >> 32));
        if FORKS.load(SeqCst) == 0 {
            return;
        }
        count_out();
        // This wait is bounded, and no fault of the thread's sink.
        progress::step();
        sleep(POLL);
    }
}

fn count_out() {
    if let Some(round) = COUNTED.take() {
        let _ = PASSED.fetch_update(SeqCst, SeqCst, |passed| (passed >> 32 == round).then(|| passed - 1));
    }
}

/// Lets forks go ahead during `wait`, which may block for long on state that no child takes over.
pub(crate) fn allow<T>(wait: impl FnOnce() -> T) -> T {
    struct Resume(usize);
    impl Drop for Resume {
        fn drop(&mut self) {
            if self.0 > 0 {
                count_in();
            }
            DEPTH.set(self.0);
        }
    }
    let _resume = Resume(DEPTH.replace(0));
    count_out();
    wait()
}

/// Holds back new guards, and waits for those of other threads to be dropped. The forking thread may still take one.
pub(super) fn before() {
    FORKS.fetch_add(1, SeqCst);
    DEPTH.set(DEPTH.get() + 1);
    count_out();
    let start = Instant::now();
    while PASSED.load(SeqCst) as u32 > 0 {
        if start.elapsed() >= TIMEOUT {
            let _ = PASSED.fetch_update(SeqCst, SeqCst, |passed| Some((passed >> 32).wrapping_add(1) << 32));
            return;
        }
        sleep(POLL);
    }
}

pub(super) fn after_in_parent() {
    FORKS.fetch_sub(1, SeqCst);
    if DEPTH.replace(DEPTH.get() - 1) > 1 {
        count_in();
    }
}

pub(super) fn after_in_child() {
    PASSED.store(0, SeqCst);
    FORKS.store(1, SeqCst);
    after_in_parent();
}
