//! The last few records of detail, kept in case something goes wrong.

use std::collections::VecDeque;

use crate::record::{OwnedRecord, Record};
use crate::runtime::Lock;

/// A ring of records. A forked child starts with none, so that none is written twice.
#[derive(Debug)]
pub(crate) struct Recorder {
    capacity: usize,
    kept: Lock<VecDeque<OwnedRecord>>,
}

impl Recorder {
    /// An empty one that keeps up to `capacity` records.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, kept: Lock::per_process() }
    }

    pub fn keep(&self, record: &Record<'_>) {
        let record = record.into();
        let mut kept = self.kept.lock();
        kept.push_back(record);
        if kept.len() > self.capacity {
            kept.pop_front();
        }
    }

    pub fn take(&self) -> VecDeque<OwnedRecord> {
        std::mem::take(&mut *self.kept.lock())
    }
}
