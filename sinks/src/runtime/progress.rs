//! Tells a slow sink from a stuck one.
//!
//! A thread that drives sinks shows a `Progress` and beats it whenever it gets something done.
//! Whoever waits for that thread gives up only when the beats stop.

use std::cell::RefCell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::unpoisoned;
use crate::error::Error;

/// How often a waiting thread looks at the beats.
pub(crate) const POLL: Duration = Duration::from_millis(50);

static STALL_MILLIS: AtomicU64 = AtomicU64::new(5000);

/// Numbers every beat in the process.
static BEATS: AtomicU64 = AtomicU64::new(1);

// No destructor, because `exit` runs those before the hook that needs this.
thread_local!(static CURRENT: RefCell<ManuallyDrop<Option<Arc<Progress>>>> = const { RefCell::new(ManuallyDrop::new(None)) });

/// Sets how long `flush`, `close` and the exit of the process wait for a sink that makes no
/// progress. The default is 5 seconds. A slow sink that keeps taking records is always waited for.
pub fn set_stall_timeout(timeout: Duration) {
    STALL_MILLIS.store(timeout.as_millis().try_into().unwrap_or(u64::MAX), SeqCst);
}

/// The time set by [`set_stall_timeout`].
pub fn stall_timeout() -> Duration {
    Duration::from_millis(STALL_MILLIS.load(SeqCst))
}

/// The error of a wait that was given up.
pub(crate) fn stalled(timeout: Duration) -> Error {
    Error::new(io::ErrorKind::TimedOut, format_args!("a sink made no progress for {timeout:?}"))
}

/// What a thread with a [`Progress`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It empties a queue.
    Writer,
    /// It runs one flush or close for another thread.
    Errand,
    /// It compresses old files, and a writer may be waiting for it.
    #[cfg_attr(not(feature = "gzip"), expect(dead_code))]
    Archiver,
}

#[derive(Debug)]
pub(crate) struct Progress {
    role: Role,
    /// The latest beat of this thread, or of one that it waits for. Passing a beat on makes no new
    /// one, so threads that wait for each other do not look busy.
    beat: AtomicU64,
    /// Counts the polls of a wait that has a limit of its own. Never passed on.
    polls: AtomicU64,
    /// How many records of the current batch are done.
    pub position: AtomicUsize,
    /// Set when the end is near: a sink that waits for its destination should stop waiting.
    pub hurry: AtomicBool,
    /// Set when the waiter has given up and counted the rest as lost.
    pub abandoned: AtomicBool,
    /// The beats that a waiter last saw, and since when. Shared, so a stall is waited out only once.
    seen: Mutex<Option<(u64, Instant)>>,
}

impl Progress {
    pub fn new(role: Role) -> Arc<Self> {
        Arc::new(Self {
            role,
            beat: AtomicU64::new(0),
            polls: AtomicU64::new(0),
            position: AtomicUsize::new(0),
            hurry: AtomicBool::new(false),
            abandoned: AtomicBool::new(false),
            seen: Mutex::new(None),
        })
    }

    /// Runs `work`, the whole life of a thread, with this as the thread's progress.
    pub fn drive(self: &Arc<Self>, work: impl FnOnce()) {
        CURRENT.with_borrow_mut(|current| **current = Some(self.clone()));
        work();
        CURRENT.with_borrow_mut(|current| **current = None);
    }

    pub fn is_own(&self) -> bool {
        with_current(|current| std::ptr::eq(current, self)).unwrap_or(false)
    }

    pub fn beat(&self) {
        self.beat.fetch_max(BEATS.fetch_add(1, SeqCst), SeqCst);
    }

    fn signs_of_life(&self) -> u64 {
        self.beat.load(SeqCst) + self.polls.load(SeqCst)
    }

    /// Calls `wait`, which blocks for up to [`POLL`], until it has a result or this thread has shown
    /// no beat for `timeout`. The thread must beat after each change that `wait` could be waiting for.
    pub fn watch<T>(&self, timeout: Duration, mut wait: impl FnMut() -> Option<T>) -> Option<T> {
        loop {
            let beats = self.signs_of_life();
            if let Some(result) = wait() {
                return Some(result);
            }
            let mut seen = unpoisoned(self.seen.lock());
            match *seen {
                Some((earlier, since)) if earlier >= beats => {
                    if since.elapsed() >= timeout && self.signs_of_life() == earlier {
                        return None;
                    }
                    // This wait has its own limit, so an errand that is in it is not stuck.
                    with_current(|current| {
                        (current.role == Role::Errand).then(|| current.polls.fetch_add(1, SeqCst))
                    });
                }
                _ => {
                    *seen = Some((beats, Instant::now()));
                    with_current(|current| current.beat.fetch_max(self.beat.load(SeqCst), SeqCst));
                }
            }
        }
    }
}

fn with_current<T>(look: impl FnOnce(&Progress) -> T) -> Option<T> {
    CURRENT.with_borrow(|current| current.as_deref().map(look))
}

/// Shows that the calling thread is getting somewhere.
pub(crate) fn beat() {
    with_current(Progress::beat);
}

/// Shows that `position` records of the current batch are done. Returns whether to go on with it.
pub(crate) fn reached(position: usize) -> bool {
    let go_on = with_current(|current| {
        current.position.store(position, SeqCst);
        current.beat();
        !current.abandoned.load(SeqCst)
    });
    go_on.unwrap_or(true)
}

/// What the calling thread does, if it is one of rlog's.
pub(crate) fn role() -> Option<Role> {
    with_current(|current| current.role)
}

/// Whether the calling thread's queue has been given up, and what it holds counted as lost.
pub(crate) fn is_abandoned() -> bool {
    with_current(|current| current.abandoned.load(SeqCst)).unwrap_or(false)
}

/// Whether the calling thread is a queue's writer.
pub fn is_writer() -> bool {
    role() == Some(Role::Writer)
}

/// Whether a sink may wait for its destination: only on a writer whose queue is staying open.
pub(crate) fn may_linger() -> bool {
    with_current(|current| current.role == Role::Writer && !current.hurry.load(SeqCst)).unwrap_or(false)
}
