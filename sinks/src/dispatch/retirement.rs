//! Draining and closing the sinks that a change has replaced, on a helper thread.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::{Account, Dispatcher, Output, Role};
use crate::runtime::context::{self, DispatcherId, Driver};
use crate::runtime::worker::{self, GaveUp, Limit};
use crate::runtime::{Stopwatch, Task, ending, fork, trouble};

const POLL: Duration = Duration::from_millis(20);
/// How long the order between old and new sinks is worth more than anything else.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// Whatever must come after the old sinks' records waits for this.
#[derive(Debug)]
pub(super) struct Retirement {
    pub task: Arc<Task<()>>,
    /// Those of the sinks that it closes.
    accounts: Vec<Arc<Account>>,
    /// The logger that it closes, if it closes a whole one.
    pub predecessor: OnceLock<Weak<Dispatcher>>,
    /// Where it is noted if they hang.
    logger: Arc<Account>,
    given_up: AtomicBool,
    /// Set when only side outputs are left, which share no file with what comes next.
    pub main_closed: Arc<AtomicBool>,
}

impl Retirement {
    pub fn new(outputs: &[Output], logger: &Arc<Account>, main_closed: Arc<AtomicBool>) -> Arc<Self> {
        Arc::new(Self {
            task: Task::pending(),
            accounts: outputs.iter().map(|output| output.monitor.account().clone()).collect(),
            predecessor: OnceLock::new(),
            logger: logger.clone(),
            given_up: AtomicBool::new(false),
            main_closed,
        })
    }

    pub fn is_over(&self) -> bool {
        self.given_up.load(SeqCst) || self.task.is_done()
    }

    /// Fails only if this thread cannot wait. A sink that hangs is given up on, which is a failure
    /// of the logger's, and the queues beside and behind it are closed without it.
    pub fn wait(&self, limit: Limit) -> Result<(), GaveUp> {
        if self.is_over() {
            return Ok(());
        }
        let Err(gave_up) = self.task.wait(limit) else { return Ok(()) };
        if gave_up == GaveUp::Circular || limit.deadline.is_some() {
            return Err(gave_up);
        }
        close_queues(&self.all_accounts())?;
        self.logger.fail(&gave_up.into());
        report_stall(&self.accounts, gave_up);
        self.given_up.store(true, SeqCst);
        Ok(())
    }

    /// Whether it closes a whole logger, whose place another has taken.
    pub fn is_succession(&self) -> bool {
        self.predecessor.get().is_some()
    }

    /// Those of every sink that it waits for: a predecessor's too, and that one's predecessors'.
    fn all_accounts(&self) -> Vec<Arc<Account>> {
        let predecessor = |retirement: &Self| retirement.predecessor.get()?.upgrade();
        let (mut accounts, mut left) = (self.accounts.clone(), Vec::from_iter(predecessor(self)));
        // A logger that is made the default twice is among its own predecessors.
        let mut seen = Vec::new();
        while let Some(logger) = left.pop() {
            if !seen.contains(&logger.id()) {
                seen.push(logger.id());
                accounts.extend(logger.ledger.lock().accounts());
                left.extend(logger.retirements.lock().iter().filter_map(|earlier| predecessor(earlier)));
            }
        }
        accounts
    }

    /// Waits until the new sinks' records can follow the old ones' in order. After [`LONGEST_HOLD`] it
    /// also ends if the old sinks are getting nowhere or the new ones are `pressed`.
    pub fn wait_for_order(&self, pressed: &dyn Fn() -> bool) {
        let worker = &self.task.worker;
        let (mut steps, mut moved_at) = (worker.innermost_steps(), Duration::ZERO);
        let mut watch = Stopwatch::start(LONGEST_HOLD / 4);
        let _ = worker.wait(Limit::usual(), |pause| {
            // A `fork` keeps the old writers out until this one has left, and then pauses it as well.
            fork::allow(|| self.task.result_within(pause.min(POLL)));
            // The old sinks have had no chance before the helper begins.
            if worker.steps() == 0 {
                watch.restart();
            }
            let waited = watch.read();
            let now = worker.innermost_steps();
            if std::mem::replace(&mut steps, now) != now {
                moved_at = waited;
            }
            let costs_too_much =
                waited.saturating_sub(moved_at) >= LONGEST_HOLD || (waited >= LONGEST_HOLD && pressed());
            (self.main_closed.load(SeqCst) || self.is_over() || costs_too_much || ending::is_dying())
                .then_some(())
        });
    }

    /// Waits until no call is left in the old outputs, for as long as they get anywhere. Nothing is
    /// sent on `callers`: the last call to leave drops the sender.
    pub fn wait_for_callers(&self, callers: &Receiver<()>, left: impl Fn() -> usize, patience: Duration) {
        let steps =
            || self.accounts.iter().flat_map(|account| account.queues()).map(|queue| queue.steps()).sum();
        let (mut seen, mut watch): ((usize, u64), _) = ((left(), steps()), Stopwatch::start(POLL));
        while watch.read() < patience && callers.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
            worker::step();
            let now = (left(), steps());
            if now.0 < seen.0 || now.1 != seen.1 {
                seen = now;
                watch.restart();
            }
        }
    }

    /// The helper's last job. A failure stays in the sink's account.
    pub fn close(&self, dispatcher: DispatcherId, outputs: Vec<Output>) {
        let (side, main): (Vec<_>, Vec<_>) =
            outputs.into_iter().partition(|output| output.role == Role::Side);
        for output in main.into_iter().chain(side) {
            if output.role == Role::Side {
                self.main_closed.store(true, SeqCst);
            }
            context::enter(dispatcher, Driver::Caller, || {
                let account = output.monitor.account().clone();
                if let Err(gave_up) = output.monitor.close_quietly() {
                    account.fail(&gave_up.into());
                }
                // A wrapper of the user's may not have passed the call on, or never have got it.
                let _ = close_queues(std::slice::from_ref(&account));
                account.refresh();
                drop(output);
            });
        }
    }
}

/// Reports that sinks were given up on, after the losses that they will now never be told of.
pub(super) fn report_stall<'a>(accounts: impl IntoIterator<Item = &'a Arc<Account>>, gave_up: GaveUp) {
    for account in accounts {
        account.report_all_untold(&gave_up.into());
    }
    trouble::report(gave_up.into());
}

/// What a queue cannot write is counted in its own account.
fn close_queues(accounts: &[Arc<Account>]) -> Result<(), GaveUp> {
    let mut outcome = Ok(());
    for queue in accounts.iter().flat_map(|account| account.queues()) {
        outcome = outcome.and(queue.close());
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NopSink;
    use crate::dispatch::{Backlog, Hold};

    /// A queue whose writer is waiting for the first thread that closes it.
    struct Waiting(AtomicBool);

    impl Backlog for Waiting {
        fn hold(&self, _: Hold) {}

        fn blocks(&self) -> bool {
            true
        }

        fn drain(&self) -> Result<(), GaveUp> {
            Err(GaveUp::Circular)
        }

        fn steps(&self) -> u64 {
            0
        }

        fn close(&self) -> Result<(), GaveUp> {
            if self.0.swap(false, SeqCst) { Err(GaveUp::Circular) } else { Ok(()) }
        }
    }

    #[test]
    fn a_wait_that_cannot_close_a_queue_leaves_the_retirement_to_the_next() {
        let (output, queue) = (Output::new(NopSink), Arc::new(Waiting(true.into())));
        output.monitor.account().queue.set(Arc::<Waiting>::downgrade(&queue)).unwrap();
        // Its task never starts, so each wait gives up on it.
        let retirement = Retirement::new(&[output], &Arc::default(), Arc::default());
        let wait = || (retirement.wait(Limit::stall(Duration::from_millis(10))), retirement.is_over());
        assert_eq!([wait(), wait()], [(Err(GaveUp::Circular), false), (Ok(()), true)]);
    }
}
