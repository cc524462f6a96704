//! Records that a sink has logged, and that its thread holds until the sink has returned.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::Account;
use crate::runtime::unpoisoned;

const POLL: Duration = Duration::from_millis(1);

/// Stands for one such record. A later record has a greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

/// Those that are bound for one dispatcher, so that one which never arrives is counted.
#[derive(Debug)]
pub(super) struct PutOffRecords {
    account: Arc<Account>,
    /// Locked while the account changes with it, so that no record is taken back before it is counted.
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Each with the time at which it was put off, the oldest first.
    waiting: VecDeque<(Ticket, Instant)>,
    next: Ticket,
}

impl PutOffRecords {
    pub fn new(account: Arc<Account>) -> Self {
        Self { account, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        unpoisoned(self.state.lock())
    }

    pub fn add(&self) -> Ticket {
        let mut state = self.state();
        let ticket = state.next;
        state.next.0 += 1;
        state.waiting.push_back((ticket, Instant::now()));
        ticket
    }

    pub fn is_empty(&self) -> bool {
        self.state().waiting.is_empty()
    }

    /// Ends the wait of a record, which some dispatcher took if `is_delivered`.
    pub fn settle(&self, ticket: Ticket, is_delivered: bool) {
        let mut state = self.state();
        let place = state.waiting.binary_search_by_key(&ticket, |(ticket, _)| *ticket);
        let is_written_off = place.ok().and_then(|place| state.waiting.remove(place)).is_none();
        match (is_delivered, is_written_off) {
            (true, true) => self.account.recover(1),
            (false, false) => self.account.lose(1),
            _ => {}
        }
    }

    /// Waits for the present ones until the latest is as old as `patience`. Then counts those that are
    /// left as lost, and returns how many they are.
    pub fn write_off(&self, patience: Duration) -> u64 {
        let end = self.state().next;
        loop {
            let mut state = self.state();
            let left = state.waiting.partition_point(|(ticket, _)| *ticket < end);
            if state.waiting.range(..left).next_back().is_none_or(|(_, since)| since.elapsed() >= patience) {
                state.waiting.drain(..left);
                self.account.lose(left as u64);
                return left as u64;
            }
            drop(state);
            thread::sleep(POLL);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_put_off_record_that_arrives_while_it_is_written_off_is_not_counted() {
        let put_off = PutOffRecords::new(Arc::default());
        let (write_offs, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    put_off.write_off(Duration::ZERO);
                    write_offs.fetch_add(1, SeqCst);
                }
            });
            let mut records = 0;
            while records < 500_000 || write_offs.load(SeqCst) < 500_000 {
                put_off.settle(put_off.add(), true);
                records += 1;
            }
            is_done.store(true, SeqCst);
        });
        assert_eq!(put_off.account.lost(), 0);
    }
}
