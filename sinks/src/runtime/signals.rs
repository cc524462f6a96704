//! Drains the queues before a signal ends the process.
//!
//! A handler may neither lock nor allocate, so it only wakes a thread that does the draining.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::drains::{self, Occasion};
use super::{ending, fork::PerProcess, lifecycle, trouble, worker};
use crate::{error::Error, os};

static WANTED: AtomicBool = AtomicBool::new(false);
static DRAINER: PerProcess<OnceLock<Thread>> = PerProcess::new();
static FATAL: AtomicBool = AtomicBool::new(false);
static ASKED: AtomicU64 = AtomicU64::new(0);
static DONE: AtomicU64 = AtomicU64::new(0);

/// Makes SIGTERM, SIGINT, SIGHUP, SIGABRT, SIGSEGV and SIGBUS drain every queue, for at most the
/// stall timeout, before they end the process as they would have.
///
/// A signal that the program ignores is left alone, and so is a handler of its own for the first
/// three; one for the last three is called after the drain. Without this call rlog handles no
/// signal. On Windows, Ctrl-C, Ctrl-Break and the closing of the console drain the queues, unless a
/// handler that the program installs later takes them.
pub fn flush_on_signals() {
    if cfg!(any(unix, windows)) && !WANTED.swap(true, SeqCst) {
        lifecycle::install_hooks();
        revive();
        os::catch_fatal_signals(on_signal);
    }
}

/// Starts the draining thread if it is wanted and this process has none, as after a `fork`.
pub(crate) fn revive() {
    if !WANTED.load(SeqCst) {
        return;
    }
    let mut started = Ok(());
    DRAINER.get_or_make(|_| {
        DONE.store(ASKED.load(SeqCst), SeqCst);
        started = os::spawn("rlog-signals", serve);
        OnceLock::new()
    });
    if let Err(cause) = started {
        trouble::report(Error::io("cannot start the thread that drains on signals", &cause));
    }
}

fn serve() {
    let _ = DRAINER.get_or_make(|_| OnceLock::new()).set(thread::current());
    loop {
        let asked = ASKED.load(SeqCst);
        if asked == DONE.load(SeqCst) {
            thread::park();
        } else {
            let fatal = FATAL.load(SeqCst);
            // The process may well end all the same, so this outlasts the handler's wait, which tells of a loss.
            let brief = lifecycle::brief_deadline();
            let deadline = brief.checked_add(worker::stall_timeout()).unwrap_or(brief);
            drains::drain_all(if fatal { Occasion::Signal } else { Occasion::Precaution(deadline) });
            DONE.store(asked, SeqCst);
        }
    }
}

/// Runs in the signal handler. `fatal` says that the process dies when this returns.
fn on_signal(fatal: bool) {
    let Some(drainer) = DRAINER.get() else { return };
    if fatal {
        FATAL.store(true, SeqCst);
        ending::mark_dying();
    }
    let ticket = ASKED.fetch_add(1, SeqCst) + 1;
    let start = Instant::now();
    while DONE.load(SeqCst) < ticket && start.elapsed() < worker::stall_timeout() {
        if let Some(thread) = drainer.get() {
            thread.unpark();
        }
        thread::sleep(Duration::from_millis(1));
    }
    if DONE.load(SeqCst) < ticket {
        os::try_write_stderr(b"rlog: a signal came, and the queues did not drain in time\n");
    }
}
