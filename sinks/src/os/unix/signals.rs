//! The handler that runs before a signal ends the process.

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
    for (signal, _) in &INSTALLED.get_or_init(|| Installed { drain, previous: previous.collect() }).previous {
        // SAFETY: all zeroes are a valid `sigaction`, and `handle` has the `SA_SIGINFO` signature.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            action.sa_sigaction = handle as Handler as libc::sighandler_t;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
            libc::sigaction(*signal, &action, ptr::null_mut());
        }
    }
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
    (installed.drain)(by_default);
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
            // It is blocked while this handler runs, and ends the process on return.
            libc::raise(signal);
        }
    }
}
