//! Keeps what a task's helper has put off from waiting for the task.
//!
//! A put-off `flush` or `close` waits for callers and writers that may be waiting for that very task.
//! So a second thread runs the jobs in the helper's name. The helper goes on once they are done, or as
//! soon as a wait of theirs leads to any task. The second thread is then one of the [`strays`](super::strays).

use std::mem;
use std::sync::{Arc, Condvar, Mutex};

use super::{context, unpoisoned, worker};

/// Which of the two threads is a task's worker.
#[derive(Debug, Default)]
pub(super) struct Relay {
    is_passed: Mutex<bool>,
    returned: Condvar,
}

/// Runs the jobs of a thread that has just left its sinks and locks.
pub(super) fn run_deferred() {
    // A second thread would not know that it is in a callback.
    let worker = worker::current().filter(|_| context::place().is_program());
    let Some((worker, relay)) = worker.as_ref().and_then(|worker| Some((worker, worker.relay.as_ref()?)))
    else {
        return context::run_deferred();
    };
    let jobs = Arc::new(Mutex::new(context::take_jobs()));
    let run = move || context::run_jobs(mem::take(&mut *unpoisoned(jobs.lock())));
    let run_there = run.clone();
    *unpoisoned(relay.is_passed.lock()) = true;
    let spawned = worker.spawn("rlog-helper", move || {
        run_there();
        hand_back();
    });
    if spawned.is_err() {
        *unpoisoned(relay.is_passed.lock()) = false;
        return run();
    }
    // No step is taken here, so a job that hangs is a stall of the task.
    drop(relay.returned.wait_while(unpoisoned(relay.is_passed.lock()), |is_passed| *is_passed));
}

/// Whether the calling thread runs the jobs of a helper that waits for it.
pub(super) fn is_held() -> bool {
    let is_passed = |relay: &Relay| *unpoisoned(relay.is_passed.lock());
    worker::with_current(|worker| worker.relay.as_ref().is_some_and(is_passed)).unwrap_or(false)
}

/// Lets that helper go on. Returns whether there was one.
pub(super) fn hand_back() -> bool {
    let release = |relay: &Relay| {
        let was_passed = mem::take(&mut *unpoisoned(relay.is_passed.lock()));
        relay.returned.notify_one();
        was_passed
    };
    worker::with_current(|worker| worker.relay.as_ref().is_some_and(release)).unwrap_or(false)
}
