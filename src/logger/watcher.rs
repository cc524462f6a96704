//! The thread that checks a conf file.

use std::cell::Cell;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use rlog_sinks::internal::thread::{Thread, spawn};
use rlog_sinks::internal::{invalid, trouble, unpoisoned};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(5);

thread_local!(static IS_WATCHER: Cell<bool> = const { Cell::new(false) });

#[derive(Debug, Default)]
pub struct Watcher {
    orders: Mutex<Orders>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct Orders {
    interval: Option<Duration>,
    stopped: bool,
    thread: Option<Thread>,
}

impl Watcher {
    /// Has `check` called at each `interval` from now on. The thread starts when it first has one.
    pub fn schedule(self: &Arc<Self>, interval: Option<Duration>, check: impl Fn() + Send + 'static) {
        let mut orders = unpoisoned(self.orders.lock());
        orders.interval = interval;
        self.changed.notify_all();
        if interval.is_none() || orders.thread.is_some() || orders.stopped {
            return;
        }
        let this = self.clone();
        match spawn("rlog-conf", move || this.run(check)) {
            Ok(thread) => orders.thread = Some(thread),
            Err(cause) => {
                drop(orders);
                trouble::report(invalid(format_args!(
                    "cannot start the thread that checks the conf file: {cause}"
                )));
            }
        }
    }

    fn run(&self, check: impl Fn()) {
        IS_WATCHER.set(true);
        loop {
            let orders = unpoisoned(self.orders.lock());
            let interval = orders.interval;
            let pause = interval.map_or(Duration::MAX, |interval| interval.max(SHORTEST_INTERVAL));
            let unchanged = |orders: &mut Orders| !orders.stopped && orders.interval == interval;
            let (orders, wait) = unpoisoned(self.changed.wait_timeout_while(orders, pause, unchanged));
            if orders.stopped {
                return;
            }
            drop(orders);
            if wait.timed_out() {
                check();
            }
        }
    }

    pub fn stop(&self) {
        let mut orders = unpoisoned(self.orders.lock());
        orders.stopped = true;
        let thread = orders.thread.take();
        drop(orders);
        self.changed.notify_all();
        // The error handler runs on this thread, and may close the logger.
        if let Some(thread) = thread.filter(|_| !IS_WATCHER.get()) {
            thread.join();
        }
    }
}
