//! How many records the writer hands its sink at once.
//!
//! A slice that returns is progress, so none may take nearly as long as the stall timeout. But a
//! sink that pays for each call, as one with a round trip does, needs them large.

use std::time::Duration;

/// A slice that takes less than this is too small to judge by.
const BRIEF: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct SliceSize {
    records: usize,
    most: usize,
    /// What a record cost at the size before this one.
    cost_when_smaller: Duration,
}

impl SliceSize {
    pub fn new(most: usize) -> Self {
        Self { records: 1, most, cost_when_smaller: Duration::MAX }
    }

    pub fn get(&self) -> usize {
        self.records
    }

    /// For one of rlog's sinks that has said that it pays for each call.
    pub fn widen(&mut self) {
        self.records = self.most;
    }

    /// Takes in that a slice of `records` took `time`.
    pub fn adjust(&mut self, records: usize, time: Duration, stall_timeout: Duration) {
        let (cost, longest) = (time / records.max(1) as u32, stall_timeout / 3);
        if time > longest {
            self.records = ((records as f64 * longest.div_duration_f64(time)) as usize).max(1);
            self.cost_when_smaller = Duration::MAX;
        } else if records == self.records && (time < BRIEF || cost < self.cost_when_smaller / 4 * 3) {
            (self.records, self.cost_when_smaller) = (self.most.min(2 * records), cost);
        }
    }
}
