//! The lock for anything that outlives a `fork` or is held around the user's code.

use std::ops::{Deref, DerefMut};
use std::sync::{LockResult, Mutex, MutexGuard, PoisonError, TryLockError, TryLockResult};

use super::fork::{ForkGuard, PerProcess};
use super::reentry::HoldingLock;

/// Ignores poisoning: a panic in a user's sink must not stop logging.
pub(crate) fn unpoisoned<T>(result: LockResult<T>) -> T {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// The guard of a lock that was free, poisoned or not.
#[inline(always)]
pub(crate) fn if_free<T>(result: TryLockResult<T>) -> Option<T> {
    match result {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// A mutex that is never poisoned and is always free in a forked child. Its holder is inside rlog.
///
/// A child takes over the parent's value, or starts from the default if the lock was held.
#[derive(Debug)]
pub struct Lock<T> {
    mutex: PerProcess<Mutex<T>>,
    /// What a child makes of the parent's value. With `None` it takes nothing, so `fork` need not wait.
    inherit: Option<fn(&mut T) -> T>,
}

/// The fields are released in this order.
struct Guard<'a, T> {
    value: MutexGuard<'a, T>,
    _no_fork: Option<ForkGuard>,
    _holding: HoldingLock,
}

impl<T: Default> Lock<T> {
    /// A lock around the default value.
    pub const fn new() -> Self {
        Self::inheriting(std::mem::take)
    }

    /// A lock whose value a child makes from the parent's with `inherit`.
    pub const fn inheriting(inherit: fn(&mut T) -> T) -> Self {
        Self { mutex: PerProcess::new(), inherit: Some(inherit) }
    }

    /// A lock whose value is the default again in a child.
    pub const fn per_process() -> Self {
        Self { mutex: PerProcess::new(), inherit: None }
    }

    /// A lock around `value`.
    pub fn with(value: T) -> Self {
        let lock = Self::new();
        *unpoisoned(lock.mutex().lock()) = value;
        lock
    }

    fn mutex(&self) -> &Mutex<T> {
        self.mutex.get_or_make(|parent| {
            let inherited = || Some(self.inherit?(&mut *if_free(parent?.try_lock())?));
            Mutex::new(inherited().unwrap_or_default())
        })
    }

    /// Waits for the lock.
    pub fn lock(&self) -> impl DerefMut<Target = T> {
        let _no_fork = self.inherit.map(|_| ForkGuard::new());
        Guard { value: unpoisoned(self.mutex().lock()), _no_fork, _holding: HoldingLock::new() }
    }

    /// For the first moment of a child, when it must not allocate: the parent's value, if it is whole.
    pub(super) fn inherited(&self) -> Option<impl Deref<Target = T>> {
        if_free(self.mutex.latest()?.try_lock())
    }
}

impl Lock<()> {
    /// Runs `work`, which takes locks that are not rlog's, as if they were: a `fork` waits for it, and
    /// whatever could need them again is deferred until it has returned.
    pub fn as_if_held<R>(work: impl FnOnce() -> R) -> R {
        let _holding = HoldingLock::new();
        let _no_fork = ForkGuard::new();
        work()
    }
}

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        Self::new()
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
