//! Draining and closing the sinks that a change has replaced, on a helper thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::{Dispatcher, Output, Role};
use crate::losses::LossCounter;
use crate::runtime::progress::{self, GaveUp, Limit};
use crate::runtime::reentry::{self, Activity, DispatcherId, Driver};
use crate::runtime::{Stopwatch, Task, errors, fork, shutdown};

const POLL: Duration = Duration::from_millis(20);
/// How long the order between old and new sinks is worth more than anything else.
const LONGEST_ORDER_WAIT: Duration = Duration::from_secs(1);

/// Why sinks are retired.
#[derive(Debug)]
pub(super) enum Cause {
    Close,
    Change,
    /// Another logger becomes the default. It hears of their failures through this counter.
    Successor(Arc<LossCounter>),
}

/// Whatever must come after the old sinks' records waits for this.
#[derive(Debug)]
pub(super) struct Retirement {
    pub task: Arc<Task<()>>,
    /// Whose sinks it closes.
    pub dispatcher: DispatcherId,
    cause: Cause,
    /// The counters of those sinks.
    sinks: Vec<Arc<LossCounter>>,
    /// The dispatcher's own counter, where it is noted if they hang.
    logger: Arc<LossCounter>,
    is_given_up: AtomicBool,
    /// Only secondary outputs are left, which share no file with what comes next.
    is_main_closed: AtomicBool,
}

impl Retirement {
    pub fn new(dispatcher: &Dispatcher, outputs: &[Output], cause: Cause) -> Arc<Self> {
        Arc::new(Self {
            task: Task::pending(),
            dispatcher: dispatcher.id(),
            cause,
            sinks: outputs.iter().map(|output| output.sink.losses().clone()).collect(),
            logger: dispatcher.losses.clone(),
            is_given_up: AtomicBool::new(false),
            is_main_closed: AtomicBool::new(false),
        })
    }

    pub fn is_over(&self) -> bool {
        self.is_given_up.load(SeqCst) || self.task.is_done()
    }

    fn is_past_main(&self) -> bool {
        self.is_main_closed.load(SeqCst) || self.is_over()
    }

    /// Waits until all the sinks are closed.
    pub fn wait(&self, limit: Limit) -> Result<(), GaveUp> {
        self.wait_until(Self::is_over, limit)
    }

    /// Waits until the main outputs are closed.
    pub fn wait_for_main(&self, limit: Limit) -> Result<(), GaveUp> {
        self.wait_until(Self::is_past_main, limit)
    }

    /// Fails only if this thread cannot wait, or has a deadline. Otherwise a sink that hangs is given up on,
    /// which is a failure of the logger's, and the queues beside and behind it are closed without it.
    fn wait_until(&self, is_enough: fn(&Self) -> bool, limit: Limit) -> Result<(), GaveUp> {
        let poll = |pause| self.task.result_within(pause).or_else(|| is_enough(self).then_some(()));
        let Err(gave_up) = self.task.worker.wait(limit, poll) else { return Ok(()) };
        if gave_up == GaveUp::OwnSink || limit.deadline.is_some() {
            return Err(gave_up);
        }
        self.sinks.iter().map(|sink| close_queues(sink, None)).fold(Ok(()), Result::and)?;
        for logger in self.successor().into_iter().chain([&*self.logger]) {
            logger.fail(&gave_up.into());
        }
        report_stall(&self.sinks, gave_up);
        self.is_given_up.store(true, SeqCst);
        Ok(())
    }

    fn successor(&self) -> Option<&LossCounter> {
        if let Cause::Successor(losses) = &self.cause { Some(losses) } else { None }
    }

    /// Waits until the new sinks' records can follow the old ones' in order. After [`LONGEST_ORDER_WAIT`] it
    /// also ends if the old sinks are getting nowhere or the new queue `is_filling`.
    pub fn wait_for_order(&self, is_filling: &dyn Fn() -> bool) {
        let worker = &self.task.worker;
        let (mut seen, mut moved_at) = (worker.progress(), Duration::ZERO);
        let mut watch = Stopwatch::start(LONGEST_ORDER_WAIT / 4);
        let _ = worker.wait(Limit::usual(), |pause| {
            // A `fork` keeps the old writers out until this one has left, and then pauses it as well.
            fork::allow(|| self.task.result_within(pause.min(POLL)));
            // The old sinks have had no chance before the helper begins.
            if worker.steps() == 0 {
                watch.restart();
            }
            let (waited, now) = (watch.read(), worker.progress());
            if std::mem::replace(&mut seen, now) != now {
                moved_at = waited;
            }
            let costs_too_much = waited.saturating_sub(moved_at) >= LONGEST_ORDER_WAIT
                || (waited >= LONGEST_ORDER_WAIT && is_filling());
            (self.is_past_main() || costs_too_much || shutdown::is_dying()).then_some(())
        });
    }

    /// Waits until no call is left in the old outputs, for as long as they get anywhere. Nothing is
    /// sent on `callers`: the last call to leave drops the sender.
    pub fn wait_for_callers(&self, callers: &Receiver<()>, left: impl Fn() -> usize, timeout: Duration) {
        let steps = || self.sinks.iter().flat_map(|sink| sink.queues()).map(|queue| queue.steps()).sum();
        let (mut seen, mut watch): ((usize, u64), _) = ((left(), steps()), Stopwatch::start(POLL));
        while watch.read() < timeout && callers.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
            progress::step();
            let now = (left(), steps());
            if now.0 < seen.0 || now.1 != seen.1 {
                seen = now;
                watch.restart();
            }
        }
    }

    /// The helper's last job. A failure stays in the sink's counter.
    pub fn close(&self, dispatcher: &Dispatcher, outputs: Vec<Output>) {
        let (secondary, main): (Vec<_>, Vec<_>) =
            outputs.into_iter().partition(|output| output.role == Role::Secondary);
        for output in main {
            match self.cause {
                Cause::Close => self.close_output(output),
                _ => reentry::within(Activity::Replacing, || self.close_output(output)),
            }
        }
        // The program's next `flush` or `close` will be of the successor.
        if let Some(successor) = self.successor() {
            let mut totals = dispatcher.totals.lock();
            totals.update();
            totals.unheard().inspect(|error| successor.fail(error));
        }
        self.is_main_closed.store(true, SeqCst);
        let deadline = progress::deadline_in(progress::stall_timeout());
        for output in secondary {
            let _ = close_queues(output.sink.losses(), Some(progress::at_least_one_poll(deadline)));
            self.close_output(output);
        }
    }

    fn close_output(&self, output: Output) {
        reentry::enter(self.dispatcher, Driver::Caller, || {
            let losses = output.sink.losses().clone();
            if let Err(gave_up) = output.sink.close_quietly() {
                losses.fail(&gave_up.into());
            }
            // A user-defined wrapper may not have passed the call on, or never have got it.
            let _ = close_queues(&losses, None);
            losses.refresh();
            drop(output);
        });
    }
}

/// Reports that sinks were given up on, after the losses that they will now never be told of.
pub(super) fn report_stall<'a>(sinks: impl IntoIterator<Item = &'a Arc<LossCounter>>, gave_up: GaveUp) {
    for losses in sinks {
        losses.report_all_the_rest(&gave_up.into());
    }
    errors::report(gave_up.into());
}

/// What a queue cannot write is counted in its own counter.
fn close_queues(sink: &LossCounter, deadline: Option<Instant>) -> Result<(), GaveUp> {
    sink.queues().map(|queue| queue.close(deadline)).fold(Ok(()), Result::and)
}
