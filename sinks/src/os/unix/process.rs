//! The clock, the names of things, and the hooks at exit and `fork`.

/// Nanoseconds since the Unix epoch.
#[inline]
#[allow(clippy::unnecessary_cast)]
pub fn now() -> i64 {
    // SAFETY: all zeroes are a valid `timespec`, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_REALTIME, &mut time);
        time
    };
    (time.tv_sec as i64).saturating_mul(1_000_000_000).saturating_add(time.tv_nsec as i64)
}

#[cfg(target_os = "linux")]
pub(in crate::os) fn new_thread_id() -> u32 {
    // SAFETY: the call takes no argument and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

pub fn hostname() -> Option<String> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes at most `name.len()` bytes.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    Some(std::ffi::CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?.to_owned())
}

pub fn install_hooks(
    at_exit: extern "C" fn(),
    before_fork: extern "C" fn(),
    in_parent: extern "C" fn(),
    in_child: extern "C" fn(),
) {
    // SAFETY: the hooks are safe functions that live as long as the program.
    unsafe {
        libc::atexit(at_exit);
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    }
}
