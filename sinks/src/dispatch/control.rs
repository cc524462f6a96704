//! Flushing, replacing and closing a dispatcher's sinks.
//!
//! Each call means the same on every thread. Only a sink that makes one cannot wait for it, and
//! then it is carried out as soon as the sink has returned.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::ledger::Asker;
use super::outputs::Outputs;
use super::retirement::Retirement;
use super::{Dispatcher, Monitor, Output, Policy, Role};
use crate::error::Error;
use crate::runtime::context::{self, Driver};
use crate::runtime::late_calls::ControlCall;
use crate::runtime::worker::{self, GaveUp, Limit, stall_timeout};
use crate::runtime::{Task, drains, strays};
use crate::{os, sink::LogSink};

/// How long callers are waited for when they are probably stuck, or belong to a parent process.
const BRIEF_CALL: Duration = Duration::from_millis(50);

/// A call that goes to every output. Its number is its place in the list of those that are put off.
#[derive(Clone, Copy)]
enum Sweep {
    Flush,
    Reopen,
    Close,
}

fn is_circular(outcome: &io::Result<()>) -> bool {
    outcome.as_ref().is_err_and(|error| GaveUp::of(error) == Some(GaveUp::Circular))
}

pub(super) fn wait_for_all(retirements: &[Arc<Retirement>], limit: Limit) -> Result<(), GaveUp> {
    retirements.iter().try_for_each(|retirement| retirement.wait(limit))
}

/// A change of sinks that has been made, while the old ones are still being drained.
#[derive(Debug)]
#[must_use]
pub(super) struct Change {
    retirement: Option<Arc<Retirement>>,
    /// Queues whose destination was switched.
    switched: Vec<Output>,
    _call: ControlCall,
}

impl Change {
    /// Waits until the old sinks are closed, unless this thread is in a sink. A failure among them
    /// has been reported, and is kept for the next flush.
    pub fn wait(self) {
        if context::place().is_inside() {
            return;
        }
        for output in &self.switched {
            output.catch_up();
        }
        if let Some(retirement) = self.retirement {
            let _ = retirement.wait(Limit::usual());
            strays::wait_if_program();
        }
    }
}

impl Dispatcher {
    /// Whether this thread is in the way of what it would wait for.
    fn cannot_wait(&self) -> bool {
        let place = context::place();
        let in_own_sink = match place.driver {
            // Only the user's own call to a sink holds a lock with no logger known.
            None => place.holds_lock(),
            Some(Driver::Caller) if place.dispatcher == 0 => true,
            Some(_) => place.dispatcher == self.id() || place.reentered,
        };
        in_own_sink || (place.driver.is_some() && self.awaitable().is_err())
    }

    /// The retirements under way. A sink can wait for none, since they may be waiting for a call that is
    /// in that very sink, or is waiting for it.
    fn awaitable(&self) -> Result<Vec<Arc<Retirement>>, GaveUp> {
        let pending = self.pending();
        if pending.is_empty() || context::place().driver.is_none() {
            Ok(pending)
        } else {
            Err(GaveUp::Circular)
        }
    }

    /// Runs `wait`, which gives way if a sink began it and it leads back to that sink.
    fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        if context::place().is_inside() { context::enter(self.id(), Driver::Caller, wait) } else { wait() }
    }

    pub(super) fn pending(&self) -> Vec<Arc<Retirement>> {
        let mut retirements = self.retirements.lock();
        retirements.retain(|retirement| !retirement.is_over());
        retirements.clone()
    }

    /// Those that its own sinks are closed after. Once it has been succeeded, that is no other
    /// logger's: if it becomes the default again, the one that it replaces is waiting for it.
    fn pending_before_its_sinks(&self) -> Vec<Arc<Retirement>> {
        let mut pending = self.pending();
        if self.is_succeeded.load(SeqCst) {
            pending.retain(|retirement| !retirement.is_succession());
        }
        pending
    }

    /// Whether a flush or a close has nothing to do, and so needs no helper thread.
    pub(super) fn is_idle(&self) -> bool {
        let is_idle = |outputs: &Arc<Outputs>| outputs.list.iter().all(|output| output.is_idle());
        self.outputs.load().as_ref().is_none_or(is_idle) && !self.limiter.holds_any()
    }

    /// Reports what the rate limit has held back. Then calls `action` on every output, and returns the
    /// first error of a main one.
    pub(super) fn each_output(&self, action: impl Fn(&Monitor, Role) -> io::Result<()>) -> io::Result<()> {
        context::enter(self.id(), Driver::Caller, || {
            let Some(outputs) = self.outputs.load_full() else { return Ok(()) };
            outputs.report(self.limiter.take_held());
            crate::sink::each(&outputs.list, |output| match action(&output.monitor, output.role) {
                Err(_) if output.role == Role::Side => Ok(()),
                outcome => outcome,
            })
        })
    }

    /// The failure that this thread is yet to hear of. Only the program's own call uses it up.
    fn news(&self, asker: Asker) -> Result<(), Error> {
        let by_program = context::place().is_program();
        let mut ledger = self.ledger.lock();
        ledger.update();
        let Some(error) = ledger.news(asker) else { return Ok(()) };
        if by_program {
            ledger.mark_heard();
        }
        Err(error)
    }

    /// Calls `served` once the outputs have had the call.
    fn sweep_now(&self, sweep: Sweep, served: impl FnOnce()) -> io::Result<()> {
        worker::prepare_to_wait();
        let outcome = match sweep {
            Sweep::Flush => self.each_output(|monitor, _| Ok(monitor.flush_quietly()?)),
            Sweep::Reopen => self.each_output(|monitor, _| monitor.reopen()),
            Sweep::Close => self.waiting(|| {
                self.shut_down(Arc::default())?;
                Ok(wait_for_all(&self.pending(), Limit::usual())?)
            }),
        };
        served();
        let retired = match sweep {
            Sweep::Flush => self.awaitable().and_then(|pending| wait_for_all(&pending, Limit::usual())),
            Sweep::Reopen | Sweep::Close => Ok(()),
        };
        outcome.and(retired.map_err(Into::into))
    }

    /// Does it now or, failing with [`GaveUp::Circular`], as soon as this thread is out of its sink.
    fn sweep(&self, sweep: Sweep) -> io::Result<()> {
        let _call = ControlCall::begin();
        // Before, for the records that they have yet to log. After, for the calls that the sweep leads to.
        strays::wait_if_program();
        // A close would overtake the records that this sink has logged, so for now it only flushes.
        let is_early = matches!(sweep, Sweep::Close) && self.has_records_behind_caller();
        let outcome = if self.cannot_wait() {
            Err(GaveUp::Circular.into())
        } else if is_early {
            let flushed = self.waiting(|| self.flush_before_close(&[Role::Main, Role::Side]));
            flushed.unwrap_or_else(Some).map_or(Ok(()), |gave_up| Err(gave_up.into()))
        } else {
            self.sweep_now(sweep, || ())
        };
        strays::wait_if_program();
        let place = context::place();
        let is_wanted = match sweep {
            Sweep::Close => is_early || is_circular(&outcome),
            // This could start a loop, and a queue flushes after each batch anyway.
            _ if place.nested => false,
            // What the sink logged before it asked has been put off too.
            _ => is_circular(&outcome) || context::has_deferred(),
        };
        // One sweep serves all the calls until it has passed the outputs, those that it causes among them.
        if is_wanted
            && place.is_inside()
            && let Some(this) = self.this.upgrade()
            && !self.put_off().sweeps[sweep as usize].swap(true, SeqCst)
        {
            context::defer_sweep(move || {
                // A failure has been reported, and a stall is by whoever waits next.
                let _ = this.sweep_now(sweep, || this.put_off().sweeps[sweep as usize].store(false, SeqCst));
            });
        }
        outcome
    }

    /// Returns once everything accepted before the call has been written, by old sinks too.
    pub fn flush(&self) -> Result<(), Error> {
        let outcome = self.sweep(Sweep::Flush);
        // Sinks pass this result on as their own, and the record in their hands is not lost.
        if is_circular(&outcome) && context::place().is_inside() {
            return Ok(());
        }
        outcome?;
        self.news(Asker::Flush)
    }

    /// The same for a caller that cannot return a failure, which is left for the program's own call.
    pub fn flush_quietly(&self) {
        let _ = self.sweep(Sweep::Flush);
    }

    /// Has every sink open its destination again.
    pub fn reopen(&self) -> Result<(), Error> {
        let outcome = self.sweep(Sweep::Reopen);
        if is_circular(&outcome) { Ok(()) } else { Ok(outcome?) }
    }

    /// Flushes and closes the sinks. Later records are not accepted.
    pub fn close(&self) -> Result<(), Error> {
        self.sweep(Sweep::Close)?;
        self.news(Asker::Close)
    }

    /// The same for the logger's end, which cannot return a failure.
    pub fn close_quietly(&self) {
        let _ = self.sweep(Sweep::Close);
        self.drop_changes_left();
    }

    /// Makes `list` the outputs, unless the dispatcher is closed. `switched` are those among them
    /// that have been given a new destination. Each record goes to the old set or to the new.
    pub(super) fn replace(&self, list: Vec<Output>, policy: Policy, switched: Vec<Output>) -> Change {
        let _call = ControlCall::begin();
        let retirement = self.publish(Some(Outputs::new(list, policy)), stall_timeout(), Arc::default());
        // It feeds the queues that the change has made.
        drains::move_to_front(self.this.clone());
        Change { retirement, switched, _call }
    }

    /// Puts `new` in the place of the outputs, and starts to retire those that are not in it.
    fn publish(
        &self,
        new: Option<Arc<Outputs>>,
        patience: Duration,
        main_closed: Arc<AtomicBool>,
    ) -> Option<Arc<Retirement>> {
        let mut ledger = self.ledger.lock();
        let old = self.outputs.load_full()?;
        let kept = new.as_ref().map_or(&[][..], |new| &new.list);
        if new.as_ref().is_some_and(|new| new.is_same(&old)) {
            return None;
        }
        let gone: Vec<_> = old.list.iter().filter(|output| !kept.contains(output)).cloned().collect();
        let earlier = self.pending_before_its_sinks();
        let retirement = Retirement::new(&gone, &self.account, main_closed);
        ledger.update();
        for output in kept {
            ledger.enter(output.monitor.account(), output.role);
        }
        if let Some(new) = &new
            && !(gone.is_empty() && earlier.is_empty())
        {
            new.follow(&retirement, kept.iter().filter(|output| !old.list.contains(output)));
        }
        // Listed first, so that a flush that finds the new outputs finds this too.
        self.retirements.lock().push(retirement.clone());
        self.store(new.clone());

        let (callers, in_use, id, this) =
            (old.in_use.1.clone(), Arc::downgrade(&old), self.id(), retirement.clone());
        let patience = if old.epoch == os::fork_epoch() { patience } else { BRIEF_CALL };
        drop(old);
        let is_quick = earlier.is_empty() && in_use.strong_count() == 0 && gone.iter().all(|it| it.is_idle());
        retirement.task.start_unless(is_quick, move || {
            for retirement in earlier {
                let _ = retirement.wait(Limit::usual());
            }
            this.wait_for_callers(&callers, || in_use.strong_count(), patience);
            this.close(id, gone);
        });
        Some(retirement)
    }

    /// Lets `take_over` put this dispatcher in the place of another, which it names before any caller can
    /// see the change. That one is closed, and its records are written before any of this one's.
    /// Calls of `take_over` must exclude each other.
    pub(super) fn succeed(&self, take_over: impl FnOnce(&mut dyn FnMut(&Arc<Self>))) -> Change {
        let _call = ControlCall::begin();
        let retirement = Retirement::new(&[], &self.account, Arc::default());
        let (outputs, mut old) = (self.outputs.load_full(), None);
        take_over(&mut |predecessor| {
            let _ = retirement.predecessor.set(Arc::downgrade(predecessor));
            predecessor.is_succeeded.store(true, SeqCst);
            old = Some((predecessor.clone(), predecessor.pending()));
            // If this one is being closed, its predecessor is waiting for it to drain.
            if let Some(outputs) = &outputs
                && !self.is_succeeded.load(SeqCst)
            {
                outputs.follow(&retirement, outputs.list.iter());
            }
            self.retirements.lock().push(retirement.clone());
        });
        drop(outputs);
        let (account, main_closed) = (self.account.clone(), retirement.main_closed.clone());
        retirement.task.start_unless(old.is_none(), move || {
            let Some((old, earlier)) = old else { return };
            let _ = wait_for_all(&earlier, Limit::usual());
            let _ = old.shut_down(main_closed);
            let mut ledger = old.ledger.lock();
            ledger.update();
            // The program's next `flush` or `close` will be of this one.
            if let Some(error) = ledger.unheard() {
                account.fail(&error);
            }
        });
        Change { retirement: Some(retirement), switched: Vec::new(), _call }
    }

    /// On a helper, and while still open, so that what the sinks log as they drain is taken too.
    /// Fails if the helper is given up on. Otherwise returns why that gave up on a main output, if it did.
    fn flush_before_close(&self, roles: &'static [Role]) -> Result<Option<GaveUp>, GaveUp> {
        let Some(this) = self.this.upgrade() else { return Ok(None) };
        let _ = wait_for_all(&self.pending_before_its_sinks(), Limit::usual());
        let flush = move || {
            let flushed =
                this.each_output(
                    |monitor, role| if roles.contains(&role) { Ok(monitor.flush_quietly()?) } else { Ok(()) },
                );
            let main = this.outputs().into_iter().flatten().filter(|output| output.role == Role::Main);
            let queues: Vec<_> = main.flat_map(|output| output.monitor.account().queues()).collect();
            match flushed {
                Ok(()) => queues.iter().find_map(|queue| queue.drain().err()),
                Err(error) => GaveUp::of(&error),
            }
        };
        if self.is_idle() { Ok(None) } else { Task::spawn(flush).wait(Limit::usual()) }
    }

    fn shut_down(&self, main_closed: Arc<AtomicBool>) -> Result<(), GaveUp> {
        if self.levels().is_some() {
            let patience = match self.flush_before_close(&[Role::Main]) {
                Ok(None) => stall_timeout(),
                Err(GaveUp::Circular) => return Err(GaveUp::Circular),
                Ok(Some(_)) | Err(_) => BRIEF_CALL,
            };
            self.publish(None, patience, main_closed);
            *self.ticker.lock() = None;
            self.callers.changed();
        }
        wait_for_all(&self.pending_before_its_sinks(), Limit::usual())?;
        // Nothing waits for them after a close.
        self.put_off().records.write_off(Duration::ZERO);
        Ok(())
    }
}
