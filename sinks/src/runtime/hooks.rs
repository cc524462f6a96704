//! The hooks for exit and `fork`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::fork::{self, PerProcess};
use super::progress::{self, deadline_in};
use super::shutdown::{self, BRIEF_WAIT, SECONDARY_WAIT};
use super::{Lock, errors, private_file, reentry};
use crate::{guard::guarded, os};

static CHILD_HOOK: Lock<Option<fn()>> = Lock::new();

/// Installs the hooks, once.
pub(crate) fn install() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.swap(true, SeqCst) {
        os::install_hooks(at_exit, before_fork, after_fork_in_parent, after_fork_in_child);
        // A daemon may enter its jail before a writer has formatted the first time.
        super::zone::system_zone();
    }
}

/// Has `hook` called in every forked child. It must not block, allocate or start a thread.
pub(crate) fn in_forked_child(hook: fn()) {
    install();
    *CHILD_HOOK.lock() = Some(hook);
}

extern "C" fn at_exit() {
    if !shutdown::is_dying() {
        let _ = guarded(|| {
            if progress::quit_current() {
                errors::print("a sink ended the process");
            }
            errors::note_exit();
            reentry::note_exit();
            shutdown::drain_at_end();
        });
    }
    if shutdown::is_dying() {
        // A signal's drain is under way, and that signal decides the exit status.
        std::thread::sleep(progress::stall_timeout().saturating_add(BRIEF_WAIT));
    }
}

extern "C" fn before_fork() {
    static HAS_FORKED: PerProcess<AtomicBool> = PerProcess::new();
    let _ = guarded(|| {
        // Only a process that daemonises leaves without its exit hook, and it does so at its first `fork`.
        let has_forked = HAS_FORKED.get_or_make(|_| false.into()).swap(true, SeqCst);
        shutdown::drain_for_pause(
            deadline_in(BRIEF_WAIT),
            if has_forked { SECONDARY_WAIT } else { BRIEF_WAIT },
        );
    });
    fork::before();
}

extern "C" fn after_fork_in_parent() {
    fork::after_in_parent();
}

extern "C" fn after_fork_in_child() {
    os::enter_child();
    progress::quit_current();
    reentry::forget_jobs();
    private_file::unshare_all();
    if let Some(hook) = CHILD_HOOK.inherited().and_then(|hook| *hook) {
        hook();
    }
    fork::after_in_child();
}
