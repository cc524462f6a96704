//! Calls the program's error handler, in such a way that one which never returns holds nothing up for good.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::context::{self, Callback};
use super::lifecycle::BRIEF_WAIT;
use super::{Lock, Stopwatch, Task, UserCode, ending, strays, trouble, worker};
use crate::{error::Error, os};

const POLL: Duration = Duration::from_millis(1);
/// A longer time between two polls is one for which the process was stopped.
const LONGEST_LAP: Duration = Duration::from_millis(250);

type Run = Box<dyn Fn(&Error) + Send + Sync>;

struct Handler {
    run: UserCode<Run>,
    /// The latest call that was given up on. Until it returns there is no other.
    overdue: Lock<Option<Arc<Task<()>>>>,
}

static HANDLER: Lock<Option<Arc<Handler>>> = Lock::new();
/// The handler has called `exit`. Called again, it would do so again, and that never returns.
static HAS_EXITED: AtomicBool = AtomicBool::new(false);

/// Sends rlog's own troubles to `handler` in place of stderr: bad settings, failed writes, lost records.
///
/// The handler may run on any thread, and may log or call rlog in any other way. A trouble that
/// lasts is told every ten seconds at most.
///
/// A queue or a `close` waits for the handler for the [stall timeout](crate::set_stall_timeout), and at
/// least 2 seconds. The exit waits for 2 seconds. After that stderr has the troubles until it returns.
pub fn set_error_handler(handler: impl Fn(&Error) + Send + Sync + 'static) {
    let handler = Handler { run: UserCode::new(Box::new(handler)), overdue: Lock::per_process() };
    let previous = HANDLER.lock().replace(Arc::new(handler));
    drop(previous);
}

pub(super) fn is_set() -> bool {
    HANDLER.lock().is_some()
}

/// To be called by the thread that is ending the process.
pub(super) fn note_exit() {
    HAS_EXITED.store(context::place().is_in(Callback::ErrorHandler), SeqCst);
}

/// Whether the handler is ending the process.
pub(super) fn has_exited() -> bool {
    HAS_EXITED.load(SeqCst)
}

/// Gives the trouble to the handler or, failing that, to stderr. The calling thread is outside any sink.
pub(super) fn call(error: Error) {
    let handler = HANDLER.lock().clone();
    let Some(handler) = handler.filter(|handler| !has_exited() && !handler.is_stuck()) else {
        return trouble::print(error);
    };
    // A queue or a close needs this thread, or the exit does, or it has given up a wait in order to go on.
    let must_go_on = worker::is_worker() || ending::has_begun() || error.kind() == io::ErrorKind::TimedOut;
    if must_go_on && !os::are_threads_gone() {
        handler.call_on_helper(error)
    } else {
        handler.call_here(&error)
    }
}

impl Handler {
    fn is_stuck(&self) -> bool {
        self.overdue.lock().as_ref().is_some_and(|call| !call.is_done())
    }

    fn call_here(&self, error: &Error) {
        if context::call_back(Callback::ErrorHandler, || self.run.call(|run| run(error))).is_none() {
            trouble::print(error);
        }
    }

    /// Waits for it, so that troubles come in order, and before the result of the flush that found them.
    fn call_on_helper(self: Arc<Self>, error: Error) {
        let (call, this, for_helper) = (Task::pending(), self.clone(), error.clone());
        if let Err(call_here) = call.try_start(move || this.call_here(&for_helper)) {
            return call_here();
        }
        let (mut watch, mut patience) =
            (Stopwatch::start(LONGEST_LAP), worker::stall_timeout().max(BRIEF_WAIT));
        while call.result_within(POLL).is_none() {
            worker::step();
            // What it waits for may be waiting for this thread.
            if worker::is_worker() && (call.worker.has_waited() || has_exited()) {
                return strays::adopt(call, error);
            }
            let waited = watch.read();
            if ending::has_begun() {
                patience = patience.min(waited + BRIEF_WAIT);
            }
            // The program must not run on when its handler is ending it.
            if waited >= patience && !has_exited() {
                *self.overdue.lock() = Some(call);
                return trouble::print(error);
            }
        }
    }
}
