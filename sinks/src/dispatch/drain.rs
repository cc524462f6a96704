//! What a dispatcher does at the end of the process, on a panic and before a `fork`.
//!
//! Queues drain themselves. This is for sinks that are being retired, for those that buffer with no queue
//! before them, and for what the rate limit has held back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::retirement::report_stall;
use super::{Dispatcher, Output, Role};
use crate::runtime::progress::{GaveUp, Limit};
use crate::runtime::reentry::{self, Driver};
use crate::runtime::shutdown::{Drain, Occasion};
use crate::runtime::{Task, errors};
use crate::{error::Error, os, sink::LogSink};

impl Drain for Dispatcher {
    fn drain(self: Arc<Self>, occasion: Occasion, deadline: Option<Instant>) -> Result<(), GaveUp> {
        match (occasion, deadline) {
            (Occasion::Pause, Some(deadline)) => self.end_batches(Limit::until(deadline)),
            (Occasion::End, _) => self.flush_unqueued(Limit { deadline, ..Limit::usual() }),
            _ => {}
        }
        Ok(())
    }

    fn report_held_records(&self) {
        let lost = self.held_records().swap(0, SeqCst);
        if lost > 0 {
            self.losses.lose(lost);
            let text = format_args!(
                "{lost} records were lost in the end: the sink that logged them had not returned"
            );
            errors::report_always(Error::new(io::ErrorKind::TimedOut, text));
        }
    }
}

impl Dispatcher {
    fn end_batches(self: Arc<Self>, limit: Limit) {
        if reentry::position().driver.is_some() {
            return;
        }
        let _ = self.wait_for_old_main_outputs(limit);
        if self.has_work_for(|output| output.sink.losses().has_user_defined()) {
            // With no logger named, a sink's `flush` of any logger does nothing. The program has not asked for
            // this drain, so it cannot see to it that two loggers' sinks do not wait for each other.
            let end_batch = |output: &Output| {
                reentry::enter(reentry::ANY_DISPATCHER, Driver::Caller, || output.sink.end_batch())
            };
            let _ = Task::spawn(move || _ = self.each_output(Role::Main, end_batch)).wait(limit);
        }
    }

    /// Flushes, on a helper, the outputs that are not queues, if they have had a record since the last time.
    fn flush_unqueued(self: Arc<Self>, limit: Limit) {
        let _ = self.wait_for_old_main_outputs(limit);
        let is_due = |output: &Output| {
            output.sink.owes_notice() || !(output.is_idle() || output.sink.rlog_queue().is_some())
        };
        if self.is_stuck.load(SeqCst) || !self.is_unflushed.swap(false, SeqCst) || !self.has_work_for(is_due)
        {
            return;
        }
        let (this, is_nested, task) = (self.clone(), reentry::position().nested, Task::pending());
        let flush =
            move |output: &Output| if is_due(output) { Ok(output.sink.flush_quietly()?) } else { Ok(()) };
        task.start_unless(os::are_threads_gone(), move || {
            for role in [Role::Main, Role::Secondary] {
                let _ = reentry::handling(is_nested, || this.each_output(role, flush));
            }
        });
        if let Err(gave_up) = task.wait(limit) {
            self.is_stuck.store(true, SeqCst);
            report_stall(self.outputs().iter().flatten().map(|output| output.sink.losses()), gave_up);
        }
    }
}
