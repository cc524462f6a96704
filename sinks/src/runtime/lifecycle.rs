//! The hooks for exit and `fork`.

use std::cell::Cell;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::context::{self, Callback};
use super::drains::{self, Drain, Occasion};
use super::passed_on::{self, Serial};
use super::worker::{self, Limit};
use super::{Lock, Task, ending, fork, guarded, handler, late_calls, private_file, strays, trouble};
use crate::os;

/// How long a `fork` or a panic, which the program may survive, waits for all sinks together.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_secs(2);

static CHILD_HOOK: Lock<Option<fn()>> = Lock::new();
static HAS_EXIT_BEGUN: AtomicBool = AtomicBool::new(false);

// This thread is ending the process, and is past rlog's exit hook.
thread_local!(static IS_PAST_HOOK: Cell<bool> = const { Cell::new(false) });

pub(crate) fn brief_deadline() -> Instant {
    Instant::now() + BRIEF_WAIT
}

/// Installs the hooks for exit and `fork`, once.
pub(crate) fn install_hooks() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.swap(true, SeqCst) {
        os::install_hooks(at_exit, before_fork, after_fork_in_parent, after_fork_in_child);
        // A daemon may enter its jail before a writer has formatted the first time.
        super::zone::system_zone();
    }
}

/// Has `drain` drained on every occasion, for as long as it lives.
pub(crate) fn register(drain: Weak<dyn Drain>) {
    install_hooks();
    drains::add(drain);
}

/// Has `hook` called in every forked child. It must not block, allocate or start a thread.
pub(crate) fn in_forked_child(hook: fn()) {
    install_hooks();
    *CHILD_HOOK.lock() = Some(hook);
}

/// Whether the calling thread is the one that runs the exit handlers after rlog's.
pub(super) fn is_past_hook() -> bool {
    IS_PAST_HOOK.get()
}

/// Does nothing outside a later exit handler. One more drain serves all the records of such a handler.
pub(super) fn drain_again_after_this_exit_handler() {
    if is_past_hook() && ending::has_last_drain_begun() && os::call_after_this_exit_handler(at_exit) {
        ending::expect_another_drain();
    }
}

fn drain_at_exit() {
    ending::begin();
    context::note_exit();
    // On Windows a second `exit` drains too.
    let is_first = IS_PAST_HOOK.replace(false) || !HAS_EXIT_BEGUN.swap(true, SeqCst);
    if is_first {
        handler::note_exit();
    }
    if worker::is_worker() {
        trouble::print("an error handler or a sink ended the process");
    }
    // The sink that this thread is in will never return, so another does what it put off.
    let jobs = context::take_jobs();
    late_calls::forget();
    if !jobs.is_empty() {
        let _ = Task::spawn(|| context::run_jobs(jobs)).wait(Limit::until(brief_deadline()));
    }
    strays::wait();
    let drain = || {
        drains::drain_all(Occasion::Exit);
        for drain in drains::all().filter_map(|drain| drain.upgrade()) {
            drain.write_off_held_records();
        }
    };
    drain();
    // The second is for what other threads have logged during the first.
    if is_first {
        ending::begin_last_drain();
    }
    drain();
    if is_first {
        ending::mark_drained();
    }
    // For what the handler has logged about a write-off, and a sink in a call that has just returned.
    let _ = passed_on::follow_to_the_end(Occasion::Exit, Serial::START);
    strays::report_unfinished();
    if is_first {
        // Later exit handlers run on this thread, and their calls are the program's.
        worker::end_current();
        IS_PAST_HOOK.set(true);
    }
}

extern "C" fn at_exit() {
    if !ending::is_dying() {
        let _ = guarded(|| context::call_back(Callback::ExitHook, drain_at_exit));
    }
    if ending::is_dying() {
        // A signal's drain is under way, and that signal decides the exit status.
        std::thread::sleep(worker::stall_timeout().saturating_add(BRIEF_WAIT));
    }
}

extern "C" fn before_fork() {
    let _ = guarded(|| drains::drain_all(Occasion::Precaution(brief_deadline())));
    fork::before();
}

extern "C" fn after_fork_in_parent() {
    fork::after_in_parent();
}

extern "C" fn after_fork_in_child() {
    os::enter_child();
    worker::forget_current();
    // They are the parent's to do.
    std::mem::forget(context::take_jobs());
    late_calls::forget();
    private_file::unshare_all();
    if let Some(hook) = CHILD_HOOK.inherited().and_then(|hook| *hook) {
        hook();
    }
    fork::after_in_child();
}
