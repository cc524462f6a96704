//! Keeps rlog's system calls from showing in the program's `errno`.

#[cfg(any(target_os = "illumos", target_os = "solaris"))]
use libc::___errno as location;
#[cfg(any(target_os = "android", target_os = "netbsd", target_os = "openbsd"))]
use libc::__errno as location;
#[cfg(any(target_os = "linux", target_os = "dragonfly", target_os = "emscripten", target_os = "redox"))]
use libc::__errno_location as location;
#[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
use libc::__error as location;

/// Runs `work`, and puts `errno` back as it was. Safe in a signal handler.
#[inline(always)]
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's own, and valid for as long as the thread lives.
    let (errno, before) = unsafe { (location(), *location()) };
    let result = work();
    // SAFETY: as above.
    unsafe { *errno = before };
    result
}
