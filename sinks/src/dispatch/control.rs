//! Flushing, replacing and closing a dispatcher's sinks.
//!
//! A sink never waits for its own logger: its `flush` and `reopen` do nothing, its `close` is started on a
//! helper, and its change is made without waiting for the old sinks.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::outputs::Outputs;
use super::retirement::{Cause, Retirement};
use super::{Dispatcher, Output, Policy, Role};
use crate::error::Error;
use crate::losses::Asker;
use crate::os;
use crate::runtime::progress::{self, GaveUp, Limit, POLL, deadline_in, stall_timeout};
use crate::runtime::reentry::{self, Driver};
use crate::runtime::{Task, errors, shutdown};
use crate::sink::{LogSink, each};

/// A change of sinks that has been made, while the old ones are still being drained.
#[derive(Debug)]
#[must_use]
pub struct Change {
    retirements: Vec<Arc<Retirement>>,
    /// Queues whose destination was switched.
    switched: Vec<Output>,
}

impl Change {
    /// Waits until the old sinks are closed, unless this thread is in a sink. A failure among them
    /// has been reported, and is kept for the next flush.
    pub fn wait(self) {
        if reentry::position().is_inside() || progress::is_worker() {
            return;
        }
        for queue in self.switched.iter().flat_map(|output| output.sink.losses().queues()) {
            queue.drain().unwrap_or_else(|gave_up| errors::report(gave_up.into()));
        }
        for retirement in self.retirements {
            let _ = retirement.wait(Limit::usual());
        }
        shutdown::finish_control_call();
    }
}

impl Dispatcher {
    /// Whether this thread is in one of this logger's sinks, old ones included, or may be.
    fn is_own_sink(&self) -> bool {
        let position = reentry::position();
        match position.driver {
            None => position.holds_lock() || progress::is_worker(),
            Some(_) => {
                let retiring = self.pending().into_iter().map(|retirement| retirement.dispatcher);
                position.is_too_deep() || retiring.chain([self.id()]).any(reentry::is_in_sink_of)
            }
        }
    }

    /// The retirements under way, the oldest first.
    fn pending(&self) -> Vec<Arc<Retirement>> {
        let mut retirements = self.retirements.lock();
        retirements.retain(|retirement| !retirement.is_over());
        retirements.clone()
    }

    pub(super) fn wait_for_old_main_outputs(&self, limit: Limit) -> Result<(), GaveUp> {
        self.pending().iter().try_for_each(|retirement| retirement.wait_for_main(limit))
    }

    /// Whether some output `is_due`, or the rate limit has records to report. If not, no helper is needed.
    pub(super) fn has_work_for(&self, is_due: impl Fn(&Output) -> bool) -> bool {
        self.outputs.load().as_ref().is_some_and(|it| it.list.iter().any(is_due) || self.limiter.holds_any())
    }

    /// Reports what the rate limit has held back. Then calls `action` on every output that has `role`, and
    /// returns the first error.
    pub(super) fn each_output(
        &self,
        role: Role,
        action: impl Fn(&Output) -> io::Result<()>,
    ) -> io::Result<()> {
        reentry::enter(self.id(), Driver::Caller, || {
            let Some(outputs) = self.outputs.load_full() else { return Ok(()) };
            outputs.report(self.limiter.take_suppressed());
            if role == Role::Main {
                return each(
                    &outputs.list,
                    |output| if output.role == role { action(output) } else { Ok(()) },
                );
            }
            // A change waits for whoever has the outputs, and must not wait for a slow console as well.
            let secondary = outputs.secondary.clone();
            drop(outputs);
            each(&secondary, action)
        })
    }

    /// The failure that `asker` is yet to hear of. A sink's or the handler's own call leaves it for the program.
    fn unheard_by(&self, asker: Asker) -> Result<(), Error> {
        let marks_heard = reentry::position().is_program() || asker == Asker::OuterLogger;
        let mut totals = self.totals.lock();
        totals.update();
        let Some(error) = totals.unheard_by(asker) else { return Ok(()) };
        if marks_heard {
            totals.mark_heard(asker);
        }
        Err(error)
    }

    /// Flushes, and fails only if a wait is given up. Returns whether this thread could wait at all.
    fn try_flush(&self, secondary_time: Duration) -> io::Result<bool> {
        if self.is_own_sink() {
            return Ok(false);
        }
        let flushed = self.each_output(Role::Main, |output| Ok(output.sink.flush_quietly()?));
        let retired = self.wait_for_old_main_outputs(Limit::usual());
        let deadline = deadline_in(secondary_time);
        let _ = self.each_output(Role::Secondary, |output| Ok(output.flush_by(deadline)?));
        for retirement in self.pending() {
            let _ = retirement.wait(Limit::until(deadline));
        }
        shutdown::finish_control_call();
        match flushed.and(retired.map_err(Into::into)) {
            // The sink is shared with the logger whose sink has made this call.
            Err(error) if GaveUp::of(&error) == Some(GaveUp::OwnSink) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Returns once everything accepted before the call has been written, by old sinks too.
    pub fn flush(&self) -> Result<(), Error> {
        if self.try_flush(stall_timeout())? { self.unheard_by(Asker::Flush) } else { Ok(()) }
    }

    /// Flushes for a caller that cannot return a failure, which is left for the program's own call.
    pub fn flush_quietly(&self) {
        let _ = self.try_flush(stall_timeout());
    }

    /// Flushes for a logger that has this one as a sink. The secondary outputs get only a moment, or each such
    /// logger would add a stall timeout to the exit.
    pub fn flush_as_sink(&self) -> io::Result<()> {
        if self.try_flush(POLL)? { Ok(self.unheard_by(Asker::OuterLogger)?) } else { Ok(()) }
    }

    /// Tells the sinks that the queue of a logger which has this one as a sink has caught up.
    pub fn end_batch_as_sink(&self) {
        if !self.is_own_sink() {
            let _ = self.each_output(Role::Main, |output| output.sink.end_batch());
        }
    }

    /// Has every sink open its destination again.
    pub fn reopen(&self) -> Result<(), Error> {
        if self.is_own_sink() {
            return Ok(());
        }
        let reopen = |role| self.each_output(role, |output| output.sink.reopen());
        let [main, _] = [Role::Main, Role::Secondary].map(reopen);
        Ok(main?)
    }

    /// Flushes and closes the sinks. Later records are not accepted.
    pub fn close(&self) -> Result<(), Error> {
        self.try_close()?;
        self.unheard_by(Asker::Close)
    }

    /// Closes for the logger's end, which cannot return a failure.
    pub fn close_quietly(&self) {
        if self.levels().is_some() || !reentry::position().is_inside() {
            let _ = self.try_close();
        }
    }

    fn try_close(&self) -> Result<(), GaveUp> {
        let Some(this) = self.this.upgrade() else { return Ok(()) };
        // A close now would overtake the records that this sink has logged.
        let holds_records = reentry::position().is_inside()
            && reentry::has_deferred()
            && self.held_records().load(SeqCst) > 0;
        if self.is_own_sink() || holds_records {
            reentry::defer(|| drop(Task::spawn(move || _ = this.close_now())));
            return Err(GaveUp::OwnSink);
        }
        let closed = this.close_now();
        shutdown::finish_control_call();
        closed
    }

    fn close_now(self: Arc<Self>) -> Result<(), GaveUp> {
        if self.levels().is_some() {
            // Calls that are still in a sink which has just stalled are hardly worth waiting for.
            let timeout = if self.clone().flush_before_close() { stall_timeout() } else { POLL };
            // The handler may log about a failure of that flush.
            shutdown::finish_control_call();
            self.retire(None, Cause::Close, timeout);
            (self.on_change)();
        }
        self.pending().iter().try_for_each(|retirement| retirement.wait(Limit::usual()))
    }

    /// Flushes on a helper while still open, so that what the sinks log as they drain is taken too. Returns
    /// whether no main output stalled.
    fn flush_before_close(self: Arc<Self>) -> bool {
        let _ = self.wait_for_old_main_outputs(Limit::usual());
        let flush = |output: &Output| {
            output.sink.flush_quietly()?;
            // A user-defined wrapper may not have passed the call on.
            Ok(output.sink.losses().queues().try_for_each(|queue| queue.drain())?)
        };
        !self.has_work_for(|output| !output.is_idle())
            || Task::spawn(move || self.each_output(Role::Main, flush).is_ok()).wait(Limit::usual())
                == Ok(true)
    }

    /// Makes `list` the outputs, unless the dispatcher is closed. `switched` are those among them
    /// that have been given a new destination. Each record goes to the old set or to the new.
    pub(super) fn replace(&self, list: Vec<Output>, policy: Policy, switched: Vec<Output>) -> Change {
        let retirement = self.retire(Some(Outputs::new(list, policy)), Cause::Change, stall_timeout());
        // It feeds the queues that the change has made.
        shutdown::move_to_front(self.this.clone());
        Change { retirements: Vec::from_iter(retirement), switched }
    }

    /// Retires all the sinks of `old` as if they had been this dispatcher's: their records come first, and
    /// `flush` and `close` wait for them. No caller may find this one in the place of `old` until it returns.
    pub fn take_over_from(&self, old: &Self) -> Change {
        old.retire(None, Cause::Successor(self.losses.clone()), stall_timeout());
        let retirements = old.pending();
        if let (Some(last), Some(outputs)) = (retirements.last(), &*self.outputs.load()) {
            outputs.follow(last, outputs.list.iter());
        }
        let mut own = self.retirements.lock();
        own.retain(|own| retirements.iter().all(|adopted| !Arc::ptr_eq(own, adopted)));
        own.extend(retirements.iter().cloned());
        Change { retirements, switched: Vec::new() }
    }

    /// Puts `new` in the place of the outputs, and starts to retire those that are not in it. Calls that are
    /// still in them may go without progress for `timeout`.
    fn retire(&self, new: Option<Arc<Outputs>>, cause: Cause, timeout: Duration) -> Option<Arc<Retirement>> {
        let (this, mut totals) = (self.this.upgrade()?, self.totals.lock());
        let old = self.outputs.load_full()?;
        if new.as_ref().is_some_and(|new| new.is_same(&old)) {
            return None;
        }
        let kept = new.as_ref().map_or(&[][..], |new| &new.list);
        let gone: Vec<_> = old.list.iter().filter(|output| !kept.contains(output)).cloned().collect();
        let (earlier, retirement) = (self.pending(), Retirement::new(self, &gone, cause));
        totals.update();
        for output in kept {
            totals.add(output.sink.losses());
        }
        if let Some(new) = &new
            && !(gone.is_empty() && earlier.is_empty())
        {
            new.follow(&retirement, kept.iter().filter(|output| !old.list.contains(output)));
        }
        // Listed first, so that a flush that finds the new outputs finds this too.
        self.retirements.lock().push(retirement.clone());
        self.store(new);

        let (callers, in_use) = (old.in_use.1.clone(), Arc::downgrade(&old));
        // The calls of a parent process never leave.
        let timeout = if old.epoch == os::fork_epoch() { timeout } else { POLL };
        drop(old);
        // The task needs `totals`. Releasing that must not run deferred jobs, which may wait for the task.
        let _deferring = reentry::HoldingLock::new();
        drop(totals);
        let is_quick = earlier.is_empty() && in_use.strong_count() == 0 && gone.iter().all(Output::is_idle);
        let running = retirement.clone();
        retirement.task.start_unless(is_quick, move || {
            for retirement in earlier {
                let _ = retirement.wait_for_main(Limit::usual());
            }
            running.wait_for_callers(&callers, || in_use.strong_count(), timeout);
            running.close(&this, gone);
        });
        Some(retirement)
    }
}
