//! The handler that runs before a signal ends the process, and the signal that a write can raise.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::{mem, ptr};

/// Requests to stop. A program that handles one will exit in its own way.
const REQUESTS: [c_int; 3] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP];
/// Faults. Rust's runtime handles two of them to spot stack overflows, so handlers are chained.
const FAULTS: [c_int; 3] = [libc::SIGABRT, libc::SIGSEGV, libc::SIGBUS];

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

struct Installed {
    drain: fn(bool),
    previous: Vec<(c_int, libc::sigaction)>,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn disposition(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeroes are a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action
    }
}

/// Has `drain` called in the handler, with whether the process is sure to die when it returns.
pub fn catch_fatal_signals(drain: fn(bool)) {
    let all = REQUESTS.into_iter().chain(FAULTS).map(|signal| (signal, disposition(signal)));
    let previous = all.filter(|(signal, action)| match action.sa_sigaction {
        libc::SIG_DFL => true,
        libc::SIG_IGN => false,
        _ => FAULTS.contains(signal),
    });
    let installed = INSTALLED.get_or_init(|| Installed { drain, previous: previous.collect() });
    for &(signal, previous) in &installed.previous {
        // A chained handler runs inside this one, so this one takes on its mask and its flags.
        let mut action = previous;
        action.sa_sigaction = handle as Handler as libc::sighandler_t;
        action.sa_flags = match previous.sa_sigaction {
            libc::SIG_DFL => libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART,
            _ => libc::SA_SIGINFO | (previous.sa_flags & !libc::SA_RESETHAND),
        };
        // SAFETY: `handle` has the `SA_SIGINFO` signature.
        unsafe { libc::sigaction(signal, &action, ptr::null_mut()) };
    }
}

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

    if disposition(libc::SIGPIPE).sa_sigaction != libc::SIG_DFL {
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

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(installed) = INSTALLED.get() else { return };
    let Some((_, previous)) = installed.previous.iter().find(|(other, _)| *other == signal) else {
        return;
    };
    let replaced = disposition(signal).sa_sigaction != handle as Handler as libc::sighandler_t;
    if replaced && REQUESTS.contains(&signal) {
        // A later handler is passing the signal on. Whether to stop is now its choice.
        return;
    }
    let by_default = previous.sa_sigaction == libc::SIG_DFL;
    // The kernel lets no signal that is sent end process 1, so that one goes on as it would have.
    let is_immune = std::process::id() == 1;
    super::keeping_errno(|| (installed.drain)(by_default && !is_immune));
    if is_immune && REQUESTS.contains(&signal) {
        return;
    }
    // SAFETY: the previous handler is called with the signature that its flags declare. `signal`
    // and `raise` may be called in a handler.
    unsafe {
        if by_default || previous.sa_flags & libc::SA_RESETHAND != 0 {
            libc::signal(signal, libc::SIG_DFL);
        }
        if !by_default && previous.sa_flags & libc::SA_SIGINFO != 0 {
            mem::transmute::<libc::sighandler_t, Handler>(previous.sa_sigaction)(signal, info, context);
        } else if !by_default {
            mem::transmute::<libc::sighandler_t, extern "C" fn(c_int)>(previous.sa_sigaction)(signal);
        }
        if disposition(signal).sa_sigaction == libc::SIG_DFL {
            // It ends the process, at the latest when this handler returns.
            libc::raise(signal);
        }
    }
}
