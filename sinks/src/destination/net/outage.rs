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

    pub fn is_in_force(&self) -> bool {
        Instant::now() < self.next_try
    }

    /// Only a queue's writer waits.
    pub fn may_be_waited_out(&self) -> bool {
        worker::is_writer() && (!is_last_call() || self.at_close == AtClose::Wait)
    }

    /// Returns whether to try again.
    pub fn wait_out(&self) -> bool {
        if !self.may_be_waited_out() {
            return false;
        }
        worker::set_destination_down(true);
        trouble::report_from_sink(self.error.clone());
        while self.is_in_force() {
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
