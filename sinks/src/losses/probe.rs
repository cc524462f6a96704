//! Asks a user-defined sink what it has dropped.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::LossCounter;
use crate::guard::guarded;
use crate::runtime::progress::{IfStalled, Limit, stall_timeout};
use crate::runtime::reentry::{self, Driver};
use crate::runtime::{Lock, Task};

/// How long the user's `dropped` is waited for. After that its last answer stands.
const TIMEOUT: Duration = Duration::from_secs(1);

/// The one method of a sink that a probe calls.
pub(crate) trait CountsLosses: Send + Sync {
    fn count_losses(&self) -> u64;
}

pub(super) struct Probe {
    sink: Weak<dyn CountsLosses>,
    /// The counters of rlog's sinks inside it, which its answer includes.
    inside: Vec<Arc<LossCounter>>,
    /// The latest answer, less what those stood at.
    own: AtomicU64,
    /// The latest question. A sink that never answers it is not asked again.
    asking: Lock<Option<Arc<Task<()>>>>,
}

impl Probe {
    pub fn new(sink: Weak<dyn CountsLosses>, inside: Vec<Arc<LossCounter>>) -> Arc<Self> {
        Arc::new(Self { sink, inside, own: 0.into(), asking: Lock::per_process() })
    }

    /// What the sink itself had dropped when it last answered.
    pub fn own(&self) -> u64 {
        self.own.load(SeqCst)
    }

    /// Renews the answer on a helper thread, and waits a while for that.
    pub fn ask(self: &Arc<Self>) {
        let limit = Limit { if_stalled: IfStalled::Skip, ..Limit::stall(TIMEOUT.min(stall_timeout())) };
        // A question that is already out may have been answered before what the caller is to see.
        let earlier = self.asking.lock().clone();
        if self.sink.strong_count() == 0 || earlier.is_some_and(|earlier| earlier.wait(limit).is_err()) {
            return;
        }
        let this = self.clone();
        let ask =
            move || reentry::enter(reentry::ANY_DISPATCHER, Driver::Caller, || _ = guarded(|| this.renew()));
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
        // Before and after, since a count can fall as well as rise meanwhile.
        let before = LossCounter::sum(&self.inside);
        if let Ok(answer) = guarded(|| sink.count_losses()) {
            self.own.store(answer.saturating_sub(before.max(LossCounter::sum(&self.inside))), SeqCst);
        }
    }
}
