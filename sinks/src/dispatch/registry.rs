//! The process's dispatchers, as their callers see them: which one is the default, and when what
//! the callers remember of any is out of date.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Dispatcher, Output, Policy};
use crate::runtime::context::HoldingLock;
use crate::runtime::fork::Gate;
use crate::runtime::panics::{self, Describe, Log};
use crate::runtime::{Lock, lifecycle, signals};

/// Starts dispatchers, and keeps the default one with whatever else its callers need, as a `T`.
#[derive(Debug)]
pub struct Registry<T> {
    callers: Callers,
    default: Lock<Option<Arc<T>>>,
    has_default: AtomicBool,
    making: Lock<()>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Callers {
    pub forget: fn(),
    pub refresh: fn(),
}

impl Callers {
    pub fn changed(self) {
        (self.forget)();
        (self.refresh)();
    }
}

impl<T: AsRef<Arc<Dispatcher>>> Registry<T> {
    /// After each change `forget` is called, and then `refresh`. A forked child calls `forget` too, so
    /// that must not block, allocate or start a thread.
    pub const fn new(forget: fn(), refresh: fn()) -> Self {
        Self {
            callers: Callers { forget, refresh },
            default: Lock::new(),
            has_default: AtomicBool::new(false),
            making: Lock::new(),
        }
    }

    /// Starts to run `outputs`. They are drained at exit, on a panic and before a `fork`.
    pub fn start(&self, outputs: Vec<Output>, policy: Policy) -> Arc<Dispatcher> {
        // The child's first call is then a slow one, which restarts the threads that `fork` left behind.
        lifecycle::in_forked_child(self.callers.forget);
        Dispatcher::new(outputs, policy, self.callers)
    }

    /// Tells the callers of a change that neither this nor a dispatcher has made.
    pub fn changed(&self) {
        self.callers.changed();
    }

    /// To be called after a dispatcher's outputs have changed, in case it is the default.
    pub fn update_signals(&self) {
        if let Some(default) = self.default.lock().as_deref() {
            signals::set_needed(default.as_ref().needs_signals());
        }
    }

    /// Runs `work`, which takes locks that are not rlog's, as if they were: a `fork` waits for it, and
    /// whatever could need them again is put off until it has returned.
    pub fn with_foreign_locks<R>(&self, work: impl FnOnce() -> R) -> R {
        let _holding = HoldingLock::new();
        let _gate = Gate::pass();
        work()
    }

    /// Has `log` called with the record of each panic, to which `describe` has added on the thread that panicked.
    pub fn log_panics(&self, describe: Describe, log: Log) {
        panics::log_panics(describe, log);
    }

    /// Whether there is a default.
    pub fn has_default(&self) -> bool {
        self.has_default.load(SeqCst)
    }

    /// The default's dispatcher.
    pub fn dispatcher(&self) -> Option<Arc<Dispatcher>> {
        self.default.lock().as_deref().map(|default| default.as_ref().clone())
    }

    /// The default. If there is none, one thread calls `make`.
    pub fn default_or(&self, make: fn() -> T) -> Arc<T> {
        loop {
            if let Some(default) = self.default.lock().clone() {
                return default;
            }
            let _making = self.making.lock();
            if !self.has_default() {
                let made = Arc::new(make());
                self.swap(|present| present.is_none().then(|| made.clone()));
            }
        }
    }

    /// Puts what `adjust` makes of the default, if there is one, in its place. The dispatcher stays.
    pub fn adjust_default(&self, adjust: impl FnOnce(&T) -> T) {
        self.swap(|present| present.map(adjust).map(Arc::new));
        self.changed();
    }

    /// Makes `new` the default, and drains and closes the one before unless they have one dispatcher.
    pub fn set_default(&self, new: T) {
        let dispatcher = new.as_ref().clone();
        // Dropped last, since it may be the last handle to the old logger.
        let mut old = None;
        let change = dispatcher.succeed(|retire| {
            old = self.swap(|present| {
                if let Some(present) = present.map(T::as_ref).filter(|it| !Arc::ptr_eq(it, &dispatcher)) {
                    retire(present);
                }
                Some(Arc::new(new))
            });
            self.changed();
        });
        change.wait();
    }

    /// Installs what `make` gives for the present default, if anything, and returns that one.
    fn swap(&self, make: impl FnOnce(Option<&T>) -> Option<Arc<T>>) -> Option<Arc<T>> {
        let mut default = self.default.lock();
        let new = make(default.as_deref())?;
        // Under the lock, so that no thread logs to the old one after another has to the new.
        (self.callers.forget)();
        self.has_default.store(true, SeqCst);
        signals::set_needed(T::as_ref(&new).needs_signals());
        default.replace(new)
    }
}
