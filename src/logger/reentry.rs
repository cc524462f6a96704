//! Makes it safe for a sink to log.
//!
//! A sink that runs on the caller's thread may hold its own lock, so what it logs waits here until
//! it has returned.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::Arc;

use rlog_sinks::internal::nesting;

type Deferred = Box<dyn FnOnce()>;

// Neither has a destructor, so both work while the thread's other locals are destroyed. The list is
// emptied before the outermost call returns, so nothing leaks.
thread_local! {
    /// The address of the logger whose sinks this thread is in, or 0.
    static INSIDE: Cell<usize> = const { Cell::new(0) };
    static DEFERRED: RefCell<ManuallyDrop<Vec<Deferred>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

pub fn is_inside<T>(logger: &Arc<T>) -> bool {
    INSIDE.get() == Arc::as_ptr(logger).addr()
}

/// Whether this thread has entered the sinks of any logger.
pub fn is_inside_any() -> bool {
    INSIDE.get() != 0
}

/// Runs `call`, which enters the sinks of `logger` and does not unwind, and then what they deferred.
#[inline]
pub fn enter<T, R>(logger: &Arc<T>, echo: bool, call: impl FnOnce() -> R) -> R {
    let outer = INSIDE.replace(Arc::as_ptr(logger).addr());
    let result = nesting::handling(echo, call);
    INSIDE.set(outer);
    if outer == 0 && DEFERRED.with_borrow(|deferred| !deferred.is_empty()) {
        run_deferred();
    }
    result
}

#[cold]
fn run_deferred() {
    DEFERRED.with_borrow_mut(|deferred| std::mem::take(&mut **deferred)).into_iter().for_each(|work| work());
}

/// Has `work` done when this thread has left the sinks.
pub fn defer(work: impl FnOnce() + 'static) {
    DEFERRED.with_borrow_mut(|deferred| deferred.push(Box::new(work)));
}
