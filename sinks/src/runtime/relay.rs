//! Keeps what a task's helper has put off from waiting for the task.
//!
//! A put-off `flush` or `close` waits for callers and writers that may be waiting for that very task.
//! So a second thread runs the jobs in the helper's name, and the helper goes on as soon as they are
//! done or one is about to wait.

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

/// If the calling thread runs a helper's jobs, lets that go on, and is an ordinary helper from then on.
pub(super) fn hand_back() {
    let Some(worker) = worker::current() else { return };
    if let Some(relay) = &worker.relay
        && mem::take(&mut *unpoisoned(relay.is_passed.lock()))
    {
        worker::step_down();
        relay.returned.notify_one();
    }
}
