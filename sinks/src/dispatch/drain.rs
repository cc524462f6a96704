//! What a dispatcher does at exit, on a panic and before a `fork`.
//!
//! Queues drain themselves. This is for sinks that are being retired, for those of the user's that
//! buffer with no queue before them, and for what the rate limit or a sink's thread has held back.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::control::wait_for_all;
use super::outputs::Outputs;
use super::retirement::report_stall;
use super::{Dispatcher, Output};
use crate::runtime::context::{self, Driver};
use crate::runtime::drains::{Drain, Occasion};
use crate::runtime::lifecycle::{self, BRIEF_WAIT};
use crate::runtime::worker::{self, GaveUp, IfStalled, Limit, stall_timeout};
use crate::runtime::{Task, ending, late_calls, trouble};
use crate::{error::Error, os, sink::LogSink};

/// The latest flush of the outputs since the process began to exit. There is one at a time.
#[derive(Debug, Default)]
pub(super) struct LastFlush {
    task: Option<Arc<Task<()>>>,
    /// No record has come since it began.
    covers_all: bool,
}

impl Drain for Dispatcher {
    fn drain(self: Arc<Self>, occasion: Occasion) -> Result<(), GaveUp> {
        match occasion {
            Occasion::Exit => self.drain_at_exit(),
            Occasion::Precaution(deadline) => self.end_batches(deadline),
            Occasion::LastStraggler => return self.flush_for_straggler(),
            Occasion::Signal | Occasion::Straggler => {}
        }
        Ok(())
    }

    fn write_off_held_records(&self) {
        let lost = self.put_off().records.write_off(BRIEF_WAIT);
        if lost > 0 {
            let cause = "the sink that logged them had not returned";
            let text = format_args!("{lost} records were lost in the end: {cause}");
            trouble::tell(Error::new(io::ErrorKind::TimedOut, text));
        }
    }
}

impl Dispatcher {
    /// Has the outputs flushed again, for a record that they have taken while the process is ending.
    #[cold]
    pub(super) fn took_late_record(&self) {
        self.last_flush.lock().covers_all = false;
        // Until the last drain the exit sees to that, and the call waits for no queue that it has not entered.
        if worker::is_worker() || ending::has_last_drain_begun() {
            late_calls::logged(self.this.clone());
        }
    }

    fn end_batches(self: Arc<Self>, deadline: Instant) {
        if context::place().driver.is_some() {
            return;
        }
        let limit = Limit::until(deadline);
        let _ = wait_for_all(&self.pending(), limit);
        let holds_any = |outputs: &Arc<Outputs>| {
            outputs.list.iter().any(|output| output.monitor.account().has_foreign())
                || self.limiter.holds_any()
        };
        if self.outputs.load().as_ref().is_some_and(holds_any) && !self.is_idle() {
            // With no logger named, a sink's call to any is put off. The program has not asked for this
            // drain, so it cannot see to it that two loggers' sinks do not wait for each other.
            let end_batches = move || {
                _ = self.each_output(|monitor, _| context::enter(0, Driver::Caller, || monitor.end_batch()))
            };
            let _ = Task::spawn(end_batches).wait(limit);
        }
    }

    fn drain_at_exit(self: Arc<Self>) {
        // A sink that is ending the process may hold what the others need, and will never release it.
        let (for_old_sinks, for_flush) = if context::is_stranded() {
            (Limit::until(lifecycle::brief_deadline()), Limit::stall(stall_timeout().min(BRIEF_WAIT)))
        } else {
            (Limit::usual(), Limit::usual())
        };
        let _ = wait_for_all(&self.pending(), for_old_sinks);
        if let Err(stall @ GaveUp::Stalled(_)) = self.flush_for_exit(for_flush) {
            report_stall(self.outputs().iter().flatten().map(|output| output.monitor.account()), stall);
        }
    }

    /// With a deadline, since the flush counts as alive while it waits for a queue.
    fn flush_for_straggler(self: Arc<Self>) -> Result<(), GaveUp> {
        // The call has waited for each queue itself.
        let is_done =
            |output: &Output| output.monitor.rlog_entrance().is_some() && !output.monitor.owes_notice();
        if self.outputs().iter().flatten().all(is_done) && !self.limiter.holds_any() {
            return Ok(());
        }
        let patience = late_calls::patience_for_own_record().min(stall_timeout());
        let deadline = Instant::now().checked_add(patience);
        self.flush_for_exit(Limit { stall: patience, deadline, if_stalled: IfStalled::Skip })
    }

    /// Returns once a flush has covered every record that the outputs have taken.
    fn flush_for_exit(self: &Arc<Self>, limit: Limit) -> Result<(), GaveUp> {
        let earlier = self.last_flush.lock().task.clone();
        earlier.map_or(Ok(()), |earlier| earlier.wait(limit))?;
        if self.is_idle() {
            return Ok(());
        }

        let (mut last, own) = (self.last_flush.lock(), Task::pending());
        // One that another thread has begun meanwhile covers all that this one would.
        let is_due = !last.covers_all && last.task.as_ref().is_none_or(|task| task.is_done());
        if is_due {
            (last.task, last.covers_all) = (Some(own.clone()), true);
        }
        let latest = last.task.clone();
        drop(last);
        if is_due {
            own.start_unless(os::are_threads_gone(), self.clone().flush_on_behalf());
        }
        latest.map_or(Ok(()), |latest| latest.wait(limit))
    }

    /// The flush, for a helper to make as the calling thread would.
    fn flush_on_behalf(self: Arc<Self>) -> impl FnOnce() + Send {
        let (is_nested, is_for_sink) = (context::place().nested, context::is_stranded());
        let flush = move || _ = self.each_output(|monitor, _| Ok(monitor.flush_quietly()?));
        // A sink's call gives way if it leads to that sink's own queue.
        move || {
            context::handling(is_nested, || {
                if is_for_sink { context::enter(0, Driver::Caller, flush) } else { flush() }
            })
        }
    }
}
