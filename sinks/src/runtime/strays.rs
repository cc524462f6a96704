//! Threads that have left their work to another in order to wait, with a handler's or a sink's call unfinished.
//!
//! No writer or helper waits for such a thread, so it may wait for anything. The program's calls and its
//! exit do, or the process could end in the middle of a handler, or with records that were put off.

use std::sync::Arc;
use std::time::Duration;

use super::context::{self, Callback};
use super::worker::{self, IfStalled, Limit};
use super::{Lock, Task, trouble};

/// How long a handler is waited for. Its steps say nothing, since it may try one thing for ever.
const HANDLER_TIME: Duration = Duration::from_secs(1);
/// One that is waited for may lead to another. A program that makes them all the time must still go on.
const ROUNDS: usize = 3;

type Stray = Arc<Task<()>>;

static STRAYS: Lock<Vec<Stray>> = Lock::per_process();

/// Makes the calling thread one if `release` succeeds, which lets its work go on without it.
pub(super) fn leave(release: impl FnOnce() -> bool) {
    let stray = Task::pending();
    stray.worker.set_in_handler(context::place().is_in(Callback::ErrorHandler));
    // Listed first, so that whoever finds the work done finds this too.
    STRAYS.lock().push(stray.clone());
    if release() { worker::set_current(stray.worker.clone()) } else { end(&stray) }
}

/// Makes one of a helper that is no longer waited for.
pub(super) fn adopt(helper: Stray) {
    STRAYS.lock().push(helper);
}

/// To be called by each of rlog's threads as it ends.
pub(super) fn end_current() {
    let own = STRAYS.lock().iter().find(|stray| stray.worker.is_current()).cloned();
    own.iter().for_each(end);
}

fn end(stray: &Stray) {
    STRAYS.lock().retain(|other| !Arc::ptr_eq(other, stray));
    stray.finish(Some(()));
}

fn others() -> Vec<Stray> {
    STRAYS.lock().iter().filter(|stray| !stray.worker.is_current() && !stray.is_done()).cloned().collect()
}

/// Waits for them all, unless this thread is in a sink, which they may be waiting for.
pub(super) fn wait() {
    if context::place().is_inside() {
        return;
    }
    // If the handler is ending the process, another call of it is in `exit` too, and never returns.
    let allowed = if trouble::has_exited() { Duration::ZERO } else { HANDLER_TIME };
    let limit = Limit { if_stalled: IfStalled::Skip, ..Limit::usual() };
    for stray in (0..ROUNDS).flat_map(|_| others()) {
        let is_overdue = || stray.worker.time_in_handler().is_some_and(|time| time >= allowed);
        let _ = stray.worker.wait(limit, |pause| stray.result_within(pause).or(is_overdue().then_some(())));
    }
}

/// The same if the calling thread is one of the program's.
pub(crate) fn wait_if_program() {
    if !worker::is_worker() {
        wait();
    }
}

/// Says so if the end of the process cuts one off. Not to the handler, which may be what is stuck.
pub(super) fn report_unfinished() {
    if !trouble::has_exited() && !others().is_empty() {
        trouble::print("the process ends before a call by a sink or the error handler has returned");
    }
}
