//! How much of the slice in its hands a sink has taken, so that the count is exact if it never returns.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::progress;

/// What a writer knows of its slice. Only the slice that it handed out counts, not one that a wrapper made.
#[derive(Debug, Default)]
pub(crate) struct BatchProgress {
    address: AtomicUsize,
    length: AtomicUsize,
    taken: AtomicUsize,
    /// The sink pays for each slice, hardly more for a large one.
    has_round_trips: AtomicBool,
}

impl BatchProgress {
    pub fn begin<T>(&self, slice: &[T]) {
        self.address.store(slice.as_ptr().addr(), Relaxed);
        self.length.store(slice.len(), Relaxed);
    }

    pub fn end(&self) {
        self.length.store(0, Relaxed);
        self.taken.store(0, Relaxed);
    }

    pub fn has_round_trips(&self) -> bool {
        self.has_round_trips.swap(false, Relaxed)
    }

    pub fn taken(&self) -> usize {
        self.taken.load(Relaxed)
    }
}

/// Shows that `count` records of `slice` have been taken so far.
#[inline]
pub(crate) fn taken<T>(slice: &[T], count: usize) {
    progress::with_current(|current| {
        let batch = &current.batch;
        if (batch.address.load(Relaxed), batch.length.load(Relaxed)) == (slice.as_ptr().addr(), slice.len()) {
            batch.taken.store(count, Relaxed);
        }
        current.step();
    });
}

/// Shows that the slice costs a round trip, which a smaller one would cost too.
#[cfg(feature = "otlp")]
pub(crate) fn round_trip() {
    progress::with_current(|current| current.batch.has_round_trips.store(true, Relaxed));
}

/// Runs `deliver`, whose sink is not the last that must take the slice.
pub(crate) fn without<T>(deliver: impl FnOnce() -> T) -> T {
    let length = progress::with_current(|current| current.batch.length.swap(0, Relaxed));
    let result = deliver();
    progress::with_current(|current| current.batch.length.store(length.unwrap_or(0), Relaxed));
    result
}
