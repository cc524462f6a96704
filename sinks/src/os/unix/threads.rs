//! Threads that take none of the program's signals.

use std::ffi::c_void;
use std::{io, mem, ptr};

type Task = Box<dyn FnOnce() + Send>;

const STACK_SIZE: usize = 2 << 20;

/// Starts a detached thread with every signal blocked but those that its own faults raise.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
    // Boxed, so that the code which starts a thread is in the program only once.
    spawn_masked(name, Box::new(run))
}

fn spawn_masked(name: &str, run: Task) -> io::Result<()> {
    // A new thread inherits the mask, so there is no moment at which it could take a signal.
    // SAFETY: all zeroes are a valid `sigset_t`, and the calls touch only these two sets.
    let previous = unsafe {
        let (mut blocked, mut previous) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut blocked);
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS] {
            libc::sigdelset(&mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut previous);
        previous
    };
    // Starting a standard thread takes locks that another thread may have held at a `fork`.
    let started = if crate::os::fork_epoch() == 0 {
        std::thread::Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(run).map(drop)
    } else {
        spawn_bare(run)
    };
    // SAFETY: `previous` was filled in above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, ptr::null_mut()) };
    started
}

fn spawn_bare(task: Task) -> io::Result<()> {
    extern "C" fn start(task: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn_bare` gave this box to this thread alone.
        let task = unsafe { Box::from_raw(task.cast::<Task>()) };
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(task));
        ptr::null_mut()
    }
    let task = Box::into_raw(Box::new(task));
    // SAFETY: `attributes` is initialised before use. The box goes to the thread if one starts, and
    // is taken back otherwise.
    unsafe {
        let (mut thread, mut attributes) = (mem::zeroed(), mem::zeroed());
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstacksize(&mut attributes, STACK_SIZE);
        let code = libc::pthread_create(&mut thread, &attributes, start, task.cast());
        libc::pthread_attr_destroy(&mut attributes);
        if code != 0 {
            drop(Box::from_raw(task));
            return Err(io::Error::from_raw_os_error(code));
        }
        libc::pthread_detach(thread);
        Ok(())
    }
}
