//! Threads that a writer or a helper has gone on without, with a handler's or a sink's call unfinished.
//!
//! No writer or helper waits for such a thread, so it may wait for anything. The program's calls and its
//! exit do, or the process could end in the middle of a handler, or with records that were put off.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::worker::{self, GaveUp, IfStalled, Limit};
use super::{Lock, Task, context, handler, trouble};
use crate::error::Error;

/// How long a handler is waited for. Its steps say nothing, since it may try one thing for ever.
const HANDLER_TIME: Duration = Duration::from_secs(1);
/// One that is waited for may lead to another. A program that makes them all the time must still go on.
const ROUNDS: usize = 3;

#[derive(Clone)]
struct Stray {
    task: Arc<Task<()>>,
    /// For a call of the handler: its trouble, and since when it has been a stray.
    handling: Option<(Error, Instant)>,
}

static STRAYS: Lock<Vec<Stray>> = Lock::per_process();

impl Stray {
    fn is_overdue(&self) -> bool {
        // If the handler is ending the process, another call of it is in `exit` too, and never returns.
        self.handling
            .as_ref()
            .is_some_and(|(_, since)| handler::has_exited() || since.elapsed() >= HANDLER_TIME)
    }
}

fn list(stray: Stray) {
    let mut strays = STRAYS.lock();
    strays.retain(|other| !other.task.is_done());
    strays.push(stray);
}

/// Makes the calling thread one if `release` succeeds, which lets its work go on without it.
pub(super) fn leave(release: impl FnOnce() -> bool) {
    let task = Task::pending();
    // Listed first, so that whoever finds the work done finds this too.
    list(Stray { task: task.clone(), handling: None });
    if release() { worker::set_current(task.worker.clone()) } else { task.finish(Some(())) }
}

/// Makes one of the helper on which the handler has `trouble`.
pub(super) fn adopt(task: Arc<Task<()>>, trouble: Error) {
    list(Stray { task, handling: Some((trouble, Instant::now())) });
}

/// To be called by each of rlog's threads as it ends.
pub(super) fn end_current() {
    if let Some(own) = STRAYS.lock().iter().find(|stray| stray.task.worker.is_current()) {
        own.task.finish(Some(()));
    }
}

fn others() -> Vec<Stray> {
    let is_other = |stray: &&Stray| !stray.task.worker.is_current() && !stray.task.is_done();
    STRAYS.lock().iter().filter(is_other).cloned().collect()
}

/// Waits for them all, unless this thread is in a sink, which they may be waiting for.
pub(super) fn wait() {
    let _ = wait_while_moving(worker::stall_timeout());
}

/// The same, and fails if one takes no step for the time of `stall`.
pub(super) fn wait_while_moving(stall: Duration) -> Result<(), GaveUp> {
    if context::place().is_inside() {
        return Ok(());
    }
    let (limit, mut outcome) = (Limit { if_stalled: IfStalled::Skip, ..Limit::stall(stall) }, Ok(()));
    for stray in (0..ROUNDS).flat_map(|_| others()) {
        let is_over = |pause| stray.task.result_within(pause).or(stray.is_overdue().then_some(()));
        outcome = outcome.and(stray.task.worker.wait(limit, is_over));
    }
    outcome
}

/// Waits for them if the calling thread is one of the program's.
pub(crate) fn wait_if_program() {
    if !worker::is_worker() {
        wait();
    }
}

/// Says so if the end of the process cuts one off. Not to the handler, which may be what is stuck.
pub(super) fn report_unfinished() {
    let unfinished = others();
    if handler::has_exited() || unfinished.is_empty() {
        return;
    }
    trouble::print("the process ends before a call by a sink or the error handler has returned");
    for stray in unfinished {
        // The exit may drain again, and is not to wait or tell again.
        stray.task.finish(Some(()));
        if let Some((trouble, _)) = stray.handling {
            trouble::print(trouble);
        }
    }
}
