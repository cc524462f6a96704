//! Work on a helper thread, which keeps whoever waits for it safe from a sink that hangs.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::progress::{GaveUp, Limit, Worker};
use super::reentry::{self, Job};
use super::unpoisoned;
use crate::guard::guarded;

/// A piece of work and, once it is done, its result. Any number of threads may wait for it.
#[derive(Debug)]
pub(crate) struct Task<T> {
    pub worker: Arc<Worker>,
    result: Mutex<Option<T>>,
    done: Condvar,
}

impl<T: Clone + Default + Send + 'static> Task<T> {
    /// A task that can be waited for already, and is started later.
    pub fn pending() -> Arc<Self> {
        Arc::new(Self { worker: Arc::default(), result: Mutex::new(None), done: Condvar::new() })
    }

    pub fn spawn(work: impl FnOnce() -> T + Send + 'static) -> Arc<Self> {
        let task = Self::pending();
        task.start(work);
        task
    }

    /// If no thread can be had, the calling one does the work once it is outside rlog.
    pub fn start(self: &Arc<Self>, work: impl FnOnce() -> T + Send + 'static) {
        if let Err(run) = self.try_start(work) {
            reentry::defer(run);
            reentry::run_jobs_now();
        }
    }

    /// Work that `cannot_hang` is done at once, on the calling thread.
    pub fn start_unless(self: &Arc<Self>, cannot_hang: bool, work: impl FnOnce() -> T + Send + 'static) {
        if cannot_hang { self.finish(guarded(work).ok()) } else { self.start(work) }
    }

    fn finish(&self, result: Option<T>) {
        *unpoisoned(self.result.lock()) = Some(result.unwrap_or_default());
        self.worker.step();
        self.done.notify_all();
    }

    /// Work that panics has the default result. If no thread can be had, it is handed back.
    pub fn try_start(self: &Arc<Self>, work: impl FnOnce() -> T + Send + 'static) -> Result<(), Job> {
        self.try_start_boxed(Box::new(work))
    }

    /// Compiled once for each kind of result, not for each piece of work.
    fn try_start_boxed(self: &Arc<Self>, work: Box<dyn FnOnce() -> T + Send>) -> Result<(), Job> {
        let (this, work) = (self.clone(), Arc::new(Mutex::new(Some(work))));
        let run = move || {
            this.worker.step();
            let work = unpoisoned(work.lock()).take();
            this.finish(guarded(|| work.map(|work| work())).ok().flatten());
        };
        self.worker.spawn("rlog-helper", run.clone()).map_err(|_| Box::new(run) as Job)
    }

    pub fn is_done(&self) -> bool {
        unpoisoned(self.result.lock()).is_some()
    }

    pub fn wait(&self, limit: Limit) -> Result<T, GaveUp> {
        self.worker.wait(limit, |pause| self.result_within(pause))
    }

    pub fn result_within(&self, time: Duration) -> Option<T> {
        let result = unpoisoned(self.result.lock());
        unpoisoned(self.done.wait_timeout_while(result, time, |result| result.is_none())).0.clone()
    }
}
