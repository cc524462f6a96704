//! Whether the current thread is inside a sink, which decides what a log call made there may do.

use std::cell::Cell;

/// How deep in the logging machinery a thread is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Nesting {
    /// In the program's own code.
    Outside,
    /// In a sink. A record logged now is an echo.
    InSink,
    /// In a sink that is handling an echo. A record logged now could start a loop.
    InEcho,
}

// It has no destructor, so it still works while the thread's other locals are destroyed.
thread_local!(static NESTING: Cell<Nesting> = const { Cell::new(Nesting::Outside) });

/// Where the current thread is.
#[inline]
pub fn current() -> Nesting {
    NESTING.get()
}

/// Runs `call`, which enters a sink with a record that is an echo or not.
#[inline]
pub fn handling<T>(echo: bool, call: impl FnOnce() -> T) -> T {
    struct Restore(Nesting);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            NESTING.set(self.0);
        }
    }
    let restore = Restore(NESTING.get());
    NESTING.set(if echo { Nesting::InEcho } else { restore.0.max(Nesting::InSink) });
    call()
}
