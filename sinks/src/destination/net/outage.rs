//! A collector that takes no records for now, and the wait for the next try.

use std::time::{Duration, Instant};

use crate::error::Error;
use crate::runtime::{errors, progress, shutdown};

const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub(super) struct Outage {
    pub error: Error,
    pub next_try: Instant,
    pub collector: Collector,
}

/// What is known of the collector, which decides what becomes of the wait when its queue closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "otlp"), expect(dead_code))]
pub(super) enum Collector {
    /// The wait is cut short for one last try.
    Away,
    /// The wait is cut short too, unless it ends within the stall timeout of the close.
    Busy,
    /// Busy, and it has said for how long, so it gets no earlier try.
    Resting,
}

impl Outage {
    pub fn new(error: Error, next_try: Instant) -> Self {
        Self { error, next_try, collector: Collector::Away }
    }

    pub fn is_in_force(&self) -> bool {
        Instant::now() < self.next_try
    }

    /// For a close that began at `since`.
    fn is_brief(&self, since: Instant) -> bool {
        self.collector != Collector::Away && self.next_try.duration_since(since) <= progress::stall_timeout()
    }

    /// Only a queue's writer waits.
    pub fn may_be_waited_out(&self) -> bool {
        progress::is_writer() && shutdown::closing_since().is_none_or(|since| self.is_brief(since))
    }

    /// Returns whether to try again.
    pub fn wait_out(&self) -> bool {
        if !self.may_be_waited_out() {
            return false;
        }
        progress::set_destination_down(true);
        errors::report(self.error.clone());
        while self.is_in_force() {
            if let Some(since) = shutdown::closing_since() {
                if !self.is_brief(since) {
                    return self.collector != Collector::Resting;
                }
                progress::step();
            }
            std::thread::sleep(POLL);
        }
        true
    }
}
