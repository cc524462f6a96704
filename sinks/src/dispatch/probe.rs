//! Asks a sink of the user's what it has dropped.
//!
//! A wrapper answers with what the sinks inside it say, and a copy of that would go stale. So the
//! accounts that it reads while it answers are noted, and are followed from then on.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::Account;
use crate::runtime::context::{self, Driver};
use crate::runtime::worker::{IfStalled, Limit, stall_timeout};
use crate::runtime::{Lock, Task, guarded};
use crate::sink::LogSink;

/// How long the user's `dropped` is waited for. After that its last answer stands.
const PATIENCE: Duration = Duration::from_secs(1);

/// An account, and what it stood at.
type Reading = (Arc<Account>, u64);

// `Some` while a sink is answering on this thread.
thread_local!(static READINGS: RefCell<Option<Vec<Reading>>> = const { RefCell::new(None) });

pub(super) struct Probe {
    sink: Weak<dyn LogSink>,
    answer: ArcSwap<Answer>,
    /// The latest question. A sink that never answers it is not asked again.
    asking: Lock<Option<Arc<Task<()>>>>,
}

/// A sink has dropped `own`, and whatever its `parts` stand at now.
pub(super) struct Answer {
    pub own: u64,
    pub parts: Vec<Arc<Account>>,
}

impl Probe {
    /// `parts` are the accounts that are known to be inside `sink`.
    pub fn new(sink: &Arc<dyn LogSink>, parts: Vec<Arc<Account>>) -> Arc<Self> {
        let answer = ArcSwap::from_pointee(Answer { own: 0, parts });
        Arc::new(Self { sink: Arc::downgrade(sink), answer, asking: Lock::per_process() })
    }

    pub fn answer(&self) -> Arc<Answer> {
        self.answer.load_full()
    }

    /// Renews the answer on a helper thread, and waits a while for that.
    pub fn ask(self: &Arc<Self>) {
        let limit = Limit { if_stalled: IfStalled::Skip, ..Limit::stall(PATIENCE.min(stall_timeout())) };
        // A question that is already out may have been answered before what the caller is to see.
        let earlier = self.asking.lock().clone();
        if self.sink.strong_count() == 0 || earlier.is_some_and(|earlier| earlier.wait(limit).is_err()) {
            return;
        }
        let this = self.clone();
        let ask = move || context::enter(0, Driver::Caller, || _ = guarded(|| this.renew()));
        let (mut asking, own) = (self.asking.lock(), Task::pending());
        asking.take_if(|task| task.is_done());
        let task = asking.get_or_insert_with(|| own.clone()).clone();
        drop(asking);
        if Arc::ptr_eq(&task, &own)
            && let Err(ask_here) = own.try_start(ask)
        {
            ask_here();
        }
        let _ = task.wait(limit);
    }

    fn renew(&self) {
        let Some(sink) = self.sink.upgrade() else { return };
        let outer = swap_readings(Some(Vec::new()));
        let dropped = guarded(|| sink.dropped());
        let readings = swap_readings(outer).unwrap_or_default();
        if let Ok(dropped) = dropped {
            self.answer.store(Arc::new(Answer::of(dropped, readings)));
        }
    }
}

impl Answer {
    fn of(dropped: u64, readings: Vec<Reading>) -> Self {
        match readings.iter().try_fold(dropped, |rest, (_, read)| rest.checked_sub(*read)) {
            Some(own) => Self { own, parts: readings.into_iter().map(|(account, _)| account).collect() },
            // It does not add up what it reads.
            None => Self { own: dropped, parts: Vec::new() },
        }
    }
}

fn swap_readings(new: Option<Vec<Reading>>) -> Option<Vec<Reading>> {
    READINGS.try_with(|readings| readings.replace(new)).ok().flatten()
}

/// Notes that the calling thread was told that `account` stands at `dropped`.
pub(super) fn note_reading(account: &Arc<Account>, dropped: u64) {
    let _ = READINGS.try_with(|readings| {
        if let Some(readings) = &mut *readings.borrow_mut() {
            // An account is summed once, however often it is read.
            readings.retain(|(earlier, _)| !Arc::ptr_eq(earlier, account));
            readings.push((account.clone(), dropped));
        }
    });
}
