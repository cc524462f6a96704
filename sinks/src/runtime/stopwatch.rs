//! Times a wait that polls.

use std::time::{Duration, Instant};

/// How long a thread has waited, less the time for which the process was stopped. What it waits for
/// was stopped too, and had no chance.
#[derive(Debug)]
pub(crate) struct Stopwatch {
    longest_lap: Duration,
    looked: Instant,
    waited: Duration,
}

impl Stopwatch {
    /// No more than `longest_lap` counts from one reading to the next.
    pub fn start(longest_lap: Duration) -> Self {
        Self { longest_lap, looked: Instant::now(), waited: Duration::ZERO }
    }

    pub fn read(&mut self) -> Duration {
        self.waited += std::mem::replace(&mut self.looked, Instant::now()).elapsed().min(self.longest_lap);
        self.waited
    }

    pub fn restart(&mut self) {
        *self = Self::start(self.longest_lap);
    }
}
