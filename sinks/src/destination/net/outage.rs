//! A collector that takes no records for now, and the wait for the next try.

use std::time::{Duration, Instant};

use crate::error::Error;
use crate::runtime::{lifecycle, trouble, worker};

const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub(super) struct Outage {
    pub error: Error,
    pub next_try: Instant,
    pub at_close: AtClose,
}

/// What becomes of a wait when its queue begins to close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "otlp"), expect(dead_code))]
pub(super) enum AtClose {
    /// It is cut short for one last try.
    TryOnce,
    /// It goes on, because the collector is there and the wait is brief.
    Wait,
    /// It ends with no try, because the collector has asked to be left alone.
    GiveUp,
}

/// Whether the calling thread's queue is closing, or the process is.
pub(super) fn is_last_call() -> bool {
    worker::is_closing() || lifecycle::is_ending()
}

impl Outage {
    pub fn new(error: Error, next_try: Instant) -> Self {
        Self { error, next_try, at_close: AtClose::TryOnce }
    }

    /// Returns whether to try again. Only a queue's writer waits.
    pub fn wait_out(&self) -> bool {
        if !worker::is_writer() || (is_last_call() && self.at_close != AtClose::Wait) {
            return false;
        }
        worker::set_destination_down(true);
        trouble::report_from_sink(self.error.clone());
        while Instant::now() < self.next_try {
            if is_last_call() {
                match self.at_close {
                    AtClose::TryOnce => break,
                    AtClose::Wait => worker::step(),
                    AtClose::GiveUp => return false,
                }
            }
            std::thread::sleep(POLL);
        }
        true
    }
}
