//! The panic hook: it logs the panic and drains the queues, and then calls the hook before it.

use std::panic::{self, PanicHookInfo};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::fork::ForkGuard;
use super::progress::{Limit, deadline_in};
use super::reentry::{self, Activity, Job};
use super::shutdown::{self, BRIEF_WAIT, SECONDARY_WAIT};
use super::{Lock, Task};

/// Looks at a panic on its own thread, and returns the job that logs it.
type Prepare = Arc<dyn Fn(&PanicHookInfo<'_>) -> Job + Send + Sync>;

static PREPARE: Lock<Option<Prepare>> = Lock::new();

/// Has the queues drained on a panic.
pub(crate) fn drain_on_panic() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    install(&INSTALLED);
}

/// Has each panic logged too, by the job that `prepare` returns. The hook is installed
/// afresh, since the program may have replaced the one that its first sink brought.
pub(crate) fn log_panics(prepare: impl Fn(&PanicHookInfo<'_>) -> Job + Send + Sync + 'static) {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.load(SeqCst) {
        *PREPARE.lock() = Some(Arc::new(prepare));
        install(&INSTALLED);
    }
}

fn install(installed: &AtomicBool) {
    // Held so that two threads do not each chain their hook to the same one.
    static INSTALLING: Lock<()> = Lock::new();
    // The standard library refuses to change the hook during a panic.
    if installed.load(SeqCst) || thread::panicking() {
        return;
    }
    let (_no_fork, _installing) = (ForkGuard::new(), INSTALLING.lock());
    if !installed.swap(true, SeqCst) {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let first = reentry::unless_within(Activity::PanicHook, || {
                on_panic(panic);
                previous(panic);
            });
            first.unwrap_or_else(|| previous(panic));
        }));
    }
}

fn on_panic(panic: &PanicHookInfo<'_>) {
    let position = reentry::position();
    // rlog catches these itself, and the sink may hold what a drain would wait for.
    let guarded = [Activity::ErrorHandler, Activity::LazyField, Activity::SinkDrop];
    let is_caught = position.driver.is_some() || guarded.into_iter().any(|activity| position.is_in(activity));
    if is_caught && cfg!(not(panic = "abort")) {
        return;
    }
    let prepare = PREPARE.lock().clone();
    let log = prepare.map(|prepare| prepare(panic));
    let deadline = deadline_in(BRIEF_WAIT);
    if let Some(log) = log {
        // On another thread, because a second panic inside this hook would abort the process.
        let _ = Task::spawn(log).wait(Limit::until(deadline));
    }
    shutdown::drain_for_pause(deadline, if cfg!(panic = "abort") { BRIEF_WAIT } else { SECONDARY_WAIT });
}
