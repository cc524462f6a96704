//! The clock, the names of things, and the hooks at exit and `fork`.

use std::sync::atomic::{Ordering::SeqCst, fence};

/// Nanoseconds since the Unix epoch.
#[inline]
pub fn now() -> i64 {
    let (seconds, nanos) = read(libc::CLOCK_REALTIME);
    seconds.saturating_mul(1_000_000_000).saturating_add(nanos)
}

/// Nanoseconds on a clock that nobody sets, and that all cores agree on.
#[inline(always)]
pub fn monotonic() -> u64 {
    let (seconds, nanos) = read(libc::CLOCK_MONOTONIC);
    (seconds as u64).wrapping_mul(1_000_000_000).wrapping_add(nanos as u64)
}

#[inline(always)]
#[allow(clippy::unnecessary_cast)]
fn read(clock: libc::clockid_t) -> (i64, i64) {
    // SAFETY: all zeroes are a valid `timespec`, and the call writes only to it.
    unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        (time.tv_sec as i64, time.tv_nsec as i64)
    }
}

/// Keeps the processor from making later loads before it has read the clock.
pub fn finish_reading_clock() {
    fence(SeqCst);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it only waits.
    unsafe {
        std::arch::x86_64::_mm_lfence();
    }
}

#[cfg(target_os = "linux")]
pub(in crate::os) fn new_thread_id() -> u32 {
    // SAFETY: the call takes no argument and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

/// Whether the process has rights that whoever started it lacks: by set-uid, set-gid or file capabilities.
pub fn is_privileged() -> bool {
    // SAFETY: these calls only read the process's own state, and cannot fail.
    unsafe {
        #[cfg(target_os = "linux")]
        let was_raised = libc::getauxval(libc::AT_SECURE) != 0;
        #[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
        let was_raised = libc::issetugid() != 0;
        #[cfg(not(any(target_os = "linux", target_vendor = "apple", target_os = "freebsd")))]
        let was_raised = false;
        was_raised || libc::getuid() != libc::geteuid() || libc::getgid() != libc::getegid()
    }
}

/// Where an administrator keeps settings.
pub fn settings_folder() -> Option<std::path::PathBuf> {
    Some("/etc".into())
}

pub fn hostname() -> Option<String> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes at most `name.len()` bytes.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    Some(std::ffi::CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?.to_owned())
}

/// Threads live until the process has ended.
pub fn are_threads_gone() -> bool {
    false
}

pub fn install_hooks(
    at_exit: extern "C" fn(),
    before_fork: extern "C" fn(),
    in_parent: extern "C" fn(),
    in_child: extern "C" fn(),
) {
    stay_loaded(at_exit);
    // SAFETY: the hooks are safe functions that live as long as the program.
    unsafe {
        libc::atexit(at_exit);
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    }
}

/// Keeps `dlclose` from unmapping the library that holds `code`, whose hooks and threads outlive any call.
fn stay_loaded(code: extern "C" fn()) {
    // SAFETY: all zeroes are a valid `Dl_info`. Its name is used only if the loader filled it in, and
    // `RTLD_NOLOAD` runs no code of any library.
    unsafe {
        let mut library: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(code as *const _, &mut library) != 0 && !library.dli_fname.is_null() {
            libc::dlopen(library.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    }
}
