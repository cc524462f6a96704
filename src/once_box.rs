//! A value that is set once, with no lock for a `fork` to find taken.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use rlog_sinks::internal::keeping_errno;

/// Like a [`OnceLock`], but no thread waits: each may make a value, and the first to finish wins.
#[derive(Debug)]
pub struct OnceBox<T> {
    /// Null, or from `Box::into_raw`. It changes only from the first to the second.
    value: AtomicPtr<T>,
    /// It is `Send` and `Sync` for the same `T`.
    owns: PhantomData<Box<OnceLock<T>>>,
}

impl<T> OnceBox<T> {
    pub const fn new() -> Self {
        Self { value: AtomicPtr::new(null_mut()), owns: PhantomData }
    }

    #[inline(always)]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: a value was whole before it was stored, and is neither changed nor freed while `self` is shared.
        unsafe { self.value.load(SeqCst).as_ref() }
    }

    #[inline(always)]
    pub fn get_or_make(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| keeping_errno(|| self.make(make)))
    }

    #[cold]
    fn make(&self, make: impl FnOnce() -> T) -> &T {
        let made = Box::into_raw(Box::new(make()));
        let kept = self.value.compare_exchange(null_mut(), made, SeqCst, SeqCst).err().unwrap_or(made);
        if kept != made {
            // SAFETY: it is from `Box::into_raw`, and no other thread has seen it.
            drop(unsafe { Box::from_raw(made) });
        }
        // SAFETY: it is the stored value, as in `get`.
        unsafe { &*kept }
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        let value = *self.value.get_mut();
        if !value.is_null() {
            // SAFETY: it is from `Box::into_raw`, and no reference to it outlives `self`.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
