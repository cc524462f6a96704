//! Threads that have left their work to another in order to wait, with a handler's or a sink's call unfinished.
//!
//! Nothing of rlog's waits for such a thread, so it may wait for anything. The program's calls and its
//! exit do, or the process could end in the middle of a handler, or with records that were put off.

use std::sync::Arc;

use super::worker::{self, GaveUp, Limit};
use super::{Lock, Task, context, trouble};

/// One that is waited for may lead to another. A program that makes them all the time must still go on.
const MOST_ROUNDS: usize = 16;

static STRAYS: Lock<Vec<Arc<Task<()>>>> = Lock::per_process();

/// Makes the calling thread one if `release` succeeds, which lets its work go on without it.
pub(super) fn leave(release: impl FnOnce() -> bool) {
    let stray = Task::pending();
    // Listed first, so that whoever finds the work done finds this too.
    STRAYS.lock().push(stray.clone());
    if release() { worker::set_current(stray.worker.clone()) } else { end(&stray) }
}

/// To be called by each of rlog's threads as it ends.
pub(super) fn end_current() {
    let own = STRAYS.lock().iter().find(|stray| stray.worker.is_current()).cloned();
    own.iter().for_each(end);
}

fn end(stray: &Arc<Task<()>>) {
    STRAYS.lock().retain(|other| !Arc::ptr_eq(other, stray));
    stray.finish(Some(()));
}

/// Waits for them all, unless this thread is in a sink, which they may be waiting for.
pub(super) fn wait(limit: Limit) {
    if context::place().is_inside() {
        return;
    }
    for _ in 0..MOST_ROUNDS {
        let others: Vec<_> =
            STRAYS.lock().iter().filter(|stray| !stray.worker.is_current()).cloned().collect();
        if others.is_empty() {
            return;
        }
        for stray in others {
            match stray.wait(limit) {
                Ok(()) => {}
                Err(stall @ GaveUp::Stalled(_)) if limit.deadline.is_none() => {
                    // Not to the handler, which may be what hangs.
                    trouble::print(format_args!("gave up on a call by a sink or the error handler: {stall}"));
                    end(&stray);
                }
                Err(_) => return,
            }
        }
    }
}

/// The same if the calling thread runs the program's own code.
pub(crate) fn wait_if_program() {
    if context::place().is_program() && !worker::is_worker() {
        wait(Limit::usual());
    }
}
