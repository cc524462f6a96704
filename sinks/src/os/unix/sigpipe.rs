//! The signal that a write to a closed pipe raises.

use std::{mem, ptr};

use super::signals::handler_of;

/// Runs `work`, whose writes to a closed pipe or socket fail and do not end the process.
pub fn without_sigpipe<T>(work: impl FnOnce() -> T) -> T {
    /// Holds the signal back until it is dropped, and then discards it.
    struct Held(libc::sigset_t);

    impl Drop for Held {
        fn drop(&mut self) {
            // SAFETY: all zeroes are a valid `sigset_t`. The signal is pending, so `sigwait` does not wait.
            unsafe {
                let mut pending = mem::zeroed();
                if libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGPIPE) == 1 {
                    libc::sigwait(&self.0, &mut 0);
                }
                libc::pthread_sigmask(libc::SIG_UNBLOCK, &self.0, ptr::null_mut());
            }
        }
    }

    if handler_of(libc::SIGPIPE) != libc::SIG_DFL {
        return work();
    }
    // SAFETY: all zeroes are a valid `sigset_t`, and the calls touch only these two sets.
    let _held = unsafe {
        let (mut set, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, &mut before);
        (libc::sigismember(&before, libc::SIGPIPE) == 0).then(|| Held(set))
    };
    work()
}
