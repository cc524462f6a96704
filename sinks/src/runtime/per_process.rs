//! State that each process has its own copy of.

use std::sync::OnceLock;

use super::NoFork;
use crate::os;

/// A value that is made on first use, and made anew in a forked child. The parent's value is never
/// dropped there: its threads are gone, and its locks and files are the parent's to release.
#[derive(Debug)]
pub struct PerProcess<T> {
    first: OnceLock<Link<T>>,
}

#[derive(Debug)]
struct Link<T> {
    epoch: u32,
    value: T,
    next: Box<PerProcess<T>>,
}

impl<T> PerProcess<T> {
    /// No value yet.
    pub const fn new() -> Self {
        Self { first: OnceLock::new() }
    }

    /// This process's value, if it has one. Takes no lock, so a signal handler may call it.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        let mut link = self.first.get()?;
        while link.epoch != os::fork_epoch() {
            link = link.next.first.get()?;
        }
        Some(&link.value)
    }

    /// This process's value. `make` is shown the value of the nearest ancestor that had one.
    #[inline]
    pub fn get_or_make(&self, make: impl FnOnce(Option<&T>) -> T) -> &T {
        self.get().unwrap_or_else(|| self.make(make))
    }

    #[cold]
    fn make(&self, make: impl FnOnce(Option<&T>) -> T) -> &T {
        let _gate = NoFork::enter();
        let epoch = os::fork_epoch();
        let (mut slot, mut inherited) = (self, None);
        while let Some(link) = slot.first.get().filter(|link| link.epoch != epoch) {
            (slot, inherited) = (&link.next, Some(&link.value));
        }
        &slot.first.get_or_init(|| Link { epoch, value: make(inherited), next: Box::default() }).value
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if let Some(link) = self.first.take().filter(|link| link.epoch != os::fork_epoch()) {
            std::mem::forget(link.value);
        }
    }
}
