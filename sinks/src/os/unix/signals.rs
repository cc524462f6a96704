//! The handlers that run before a signal ends the process. The program's own handling always wins.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{mem, ptr};

use crate::os::{Signal, SignalHook};

/// Requests to stop. A program that handles one will exit in its own way.
const STOPS: [c_int; 4] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT];
/// Faults. Rust's runtime handles two of them to spot stack overflows, so earlier handlers are chained.
const FAULTS: [c_int; 3] = [libc::SIGABRT, libc::SIGSEGV, libc::SIGBUS];
/// A SIGINT this many nanoseconds after a stop is the user's second. An earlier one is a copy that a
/// parent such as `timeout` has passed on.
const SECOND_PRESS: u64 = 50_000_000;

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static HOOK: OnceLock<SignalHook> = OnceLock::new();
/// What each of [`FAULTS`] did before, once it is caught.
static PREVIOUS: [OnceLock<libc::sigaction>; 3] = [const { OnceLock::new() }; 3];

fn action_of(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeroes are a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action
    }
}

pub(super) fn handler_of(signal: c_int) -> libc::sighandler_t {
    action_of(signal).sa_sigaction
}

fn is_handled_by(signal: c_int, handler: Handler) -> bool {
    handler_of(signal) == handler as libc::sighandler_t
}

/// Installs `handler` with the mask of `model`.
fn install(signal: c_int, handler: Handler, mut model: libc::sigaction, flags: c_int) {
    (model.sa_sigaction, model.sa_flags) = (handler as libc::sighandler_t, flags | libc::SA_SIGINFO);
    // SAFETY: `handler` has the `SA_SIGINFO` signature.
    unsafe { libc::sigaction(signal, &model, ptr::null_mut()) };
}

fn install_fault_handler(signal: c_int, previous: &libc::sigaction) {
    match previous.sa_sigaction {
        libc::SIG_IGN => {}
        libc::SIG_DFL => install(signal, on_fault, *previous, libc::SA_ONSTACK | libc::SA_RESTART),
        // A chained handler runs inside this one, so this one takes on its mask and its flags.
        _ => install(signal, on_fault, *previous, previous.sa_flags & !libc::SA_RESETHAND),
    }
}

fn restore_default(signal: c_int) {
    // SAFETY: the call installs no code.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// Has `hook` called by the handler of each signal that would end the process.
pub fn catch_fatal_signals(hook: SignalHook) {
    let _ = HOOK.set(hook);
    for signal in STOPS {
        let action = action_of(signal);
        if action.sa_sigaction == libc::SIG_DFL {
            // Not deferred, so that a second Ctrl-C is seen while the first is handled.
            install(signal, on_stop, action, libc::SA_RESTART | libc::SA_NODEFER);
        }
    }
    FAULTS.into_iter().for_each(catch_fault);
}

/// Installs the handler for one of [`FAULTS`], once. With no hook it lets the signal take its course.
pub(super) fn catch_fault(signal: c_int) {
    let previous = action_of(signal);
    if previous_slot(signal).is_some_and(|slot| slot.set(previous).is_ok()) {
        install_fault_handler(signal, &previous);
    }
}

/// Ends the process by `signal`. The kernel lets no signal that is sent end process 1, so that one
/// exits with the status that a shell would report.
pub fn end_by_signal(signal: i32) -> ! {
    restore_default(signal);
    // SAFETY: all zeroes are a valid `sigset_t`, and each of these may be called in a handler.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
        libc::raise(signal);
        libc::_exit(128 + signal)
    }
}

fn call_hook(signal: Signal) -> bool {
    HOOK.get().is_some_and(|hook| super::keeping_errno(|| hook(signal)))
}

extern "C" fn on_stop(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    static FIRST_AT: AtomicU64 = AtomicU64::new(0);
    // A later handler, such as tokio's, is passing the signal on. Whether to stop is now its choice.
    if !is_handled_by(signal, on_stop) {
        return;
    }
    let now = super::monotonic();
    match FIRST_AT.compare_exchange(0, now, SeqCst, SeqCst) {
        Err(first) if signal == libc::SIGINT && now.saturating_sub(first) >= SECOND_PRESS => {
            end_by_signal(signal)
        }
        Err(_) => {}
        Ok(_) if call_hook(Signal::Stop(signal)) => {}
        // Nothing drains, so the signal does what it would without this handler.
        Ok(_) if std::process::id() == 1 => FIRST_AT.store(0, SeqCst),
        Ok(_) => end_by_signal(signal),
    }
}

fn previous_slot(signal: c_int) -> Option<&'static OnceLock<libc::sigaction>> {
    PREVIOUS.get(FAULTS.iter().position(|&fault| fault == signal)?)
}

fn previous_action(signal: c_int) -> Option<&'static libc::sigaction> {
    previous_slot(signal)?.get()
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel's `info` is valid for the length of the handler, and a fault has an address.
    let address = unsafe { info.as_ref().filter(|info| info.si_code > 0).map(|info| info.si_addr().addr()) };
    if signal == libc::SIGBUS && address.is_some_and(super::mapping::replace_if_guarded) {
        return;
    }
    let previous = previous_action(signal).filter(|previous| previous.sa_sigaction != libc::SIG_DFL);
    if signal == libc::SIGABRT && (previous.is_some() || !is_handled_by(signal, on_fault)) {
        // The program has a handler too. Once that returns, `abort` ends the process with no handler at all.
        call_hook(Signal::Survivable);
        if let Some(previous) = previous {
            chain(previous, signal, info, context);
        }
        return;
    }
    if let Some(previous) = previous {
        if is_stack_overflow(info, context) {
            // Rust's handler will abort, and its small signal stack has no room for a second handler.
            call_hook(Signal::StackOverflow);
            without_abort_handler(|| chain(previous, signal, info, context));
            call_hook(Signal::Recovered);
        } else {
            chain(previous, signal, info, context);
        }
        // A handler that gives up on a fault restores the default. One that does not has recovered.
        if handler_of(signal) != libc::SIG_DFL {
            return;
        }
        if previous.sa_flags & libc::SA_RESETHAND != 0 {
            call_hook(Signal::Survivable);
            return;
        }
    }
    call_hook(Signal::Crash);
    let was_sent = address.is_none();
    if was_sent && std::process::id() == 1 {
        end_by_signal(signal);
    }
    restore_default(signal);
    // SAFETY: `raise` may be called in a handler. The signal stays blocked until the handler returns, so a
    // core dump shows the place of the fault.
    unsafe { libc::raise(signal) };
}

/// Calls the handler that was there before, as the kernel would have.
fn chain(previous: &libc::sigaction, signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    if previous.sa_flags & libc::SA_RESETHAND != 0 {
        restore_default(signal);
    }
    // SAFETY: the handler is called with the signature that its flags declare.
    unsafe {
        if previous.sa_flags & libc::SA_SIGINFO != 0 {
            mem::transmute::<libc::sighandler_t, Handler>(previous.sa_sigaction)(signal, info, context);
        } else {
            mem::transmute::<libc::sighandler_t, extern "C" fn(c_int)>(previous.sa_sigaction)(signal);
        }
    }
}

fn without_abort_handler(work: impl FnOnce()) {
    let Some(previous) = previous_action(libc::SIGABRT).filter(|_| is_handled_by(libc::SIGABRT, on_fault))
    else {
        return work();
    };
    // SAFETY: it is the action that the process had before.
    unsafe { libc::sigaction(libc::SIGABRT, previous, ptr::null_mut()) };
    work();
    install_fault_handler(libc::SIGABRT, previous);
}

/// Whether the fault is within a page of the stack pointer.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn is_stack_overflow(info: *mut libc::siginfo_t, context: *mut c_void) -> bool {
    // SAFETY: both are the kernel's, and valid for the length of the handler. A fault has an address.
    unsafe {
        let (Some(info), Some(context)) = (info.as_ref(), context.cast::<libc::ucontext_t>().as_ref()) else {
            return false;
        };
        let stack_pointer = context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize;
        info.si_addr().addr().abs_diff(stack_pointer) <= 4096
    }
}

/// Elsewhere the signal stack has room for two handlers, so an overflow needs no care of its own.
#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
fn is_stack_overflow(_: *mut libc::siginfo_t, _: *mut c_void) -> bool {
    false
}
