//! The one type that a logger hands its records to. `control.rs` has the calls that wait.
//!
//! Callers read one immutable set of outputs and take no lock. A change publishes another, and a
//! [`Retirement`] closes what it replaced once the calls that were in it have left.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::change_lock::ChangeLock;
use super::closed::Closed;
use super::outputs::Outputs;
use super::retirement::Retirement;
use super::{Levels, Output, Policy, Shortcuts};
use crate::error::invalid;
use crate::level::Level;
use crate::losses::{LossCounter, LossTotals};
use crate::os;
use crate::record::{Kind, OwnedRecord, Record, Redactor};
use crate::runtime::fork::PerProcess;
use crate::runtime::reentry::{self, DispatcherId, Driver};
use crate::runtime::{Lock, Ticker, errors, hooks, panics, shutdown, signals};
use crate::wrapper::{Limiter, Rate};

/// Runs a logger's sinks.
#[derive(Debug)]
pub struct Dispatcher {
    /// `None` once it is closed.
    pub(super) outputs: ArcSwapOption<Outputs>,
    /// The version of the outputs. It changes first, so no shortcut outlasts them.
    pub(super) version: AtomicU64,
    /// It is set before the outputs go.
    closed: OnceLock<Closed>,
    /// Its lock is held for the moment of a change, which puts changes in one order.
    pub(super) totals: Lock<LossTotals>,
    /// Its own, and those of the default loggers whose place it has taken.
    pub(super) retirements: Lock<Vec<Arc<Retirement>>>,
    /// For what is lost before it reaches any output.
    pub(super) losses: Arc<LossCounter>,
    /// It outlasts a change of the rate, so that what it has held back is still reported.
    pub(super) limiter: Limiter,
    held_records: PerProcess<AtomicU64>,
    /// The end of the process has not flushed the outputs since they last took a record.
    pub(super) is_unflushed: AtomicBool,
    /// The end of the process has given up on such a flush.
    pub(super) is_stuck: AtomicBool,
    ticker: Lock<Option<Ticker>>,
    pub(super) change_lock: ChangeLock,
    pub(super) on_change: fn(),
    pub(super) this: Weak<Self>,
}

/// Calls `log` with the record less its secrets.
#[inline(always)]
fn redacted<T>(
    redactor: Option<&Redactor>,
    record: &Record<'_>,
    spare: &mut Vec<u8>,
    log: impl FnOnce(&Record<'_>) -> T,
) -> T {
    match redactor {
        Some(redactor) => redactor.apply(*record, spare, log),
        None => log(record),
    }
}

impl Dispatcher {
    /// Starts to run `outputs`. They are drained at exit, on a panic and before a `fork`.
    ///
    /// `on_change` is called after each change of the outputs, so that callers forget what they know of them.
    /// `on_fork` is called in a forked child, and must not block, allocate or start a thread.
    pub fn start(outputs: Vec<Output>, policy: Policy, on_change: fn(), on_fork: fn()) -> Arc<Self> {
        // The thread that sets a logger up is one of those that hear of its failures.
        os::thread_number();
        let (losses, mut totals) = (Arc::default(), LossTotals::default());
        for counter in outputs.iter().map(|output| output.sink.losses()).chain([&losses]) {
            totals.add(counter);
        }
        let outputs = Outputs::new(outputs, policy);
        let dispatcher = Arc::new_cyclic(|this| Self {
            version: AtomicU64::new(outputs.version),
            outputs: ArcSwapOption::new(Some(outputs)),
            closed: OnceLock::new(),
            totals: Lock::with(totals),
            retirements: Lock::per_process(),
            losses,
            limiter: Limiter::default(),
            held_records: PerProcess::new(),
            is_unflushed: AtomicBool::new(true),
            is_stuck: AtomicBool::new(false),
            ticker: Lock::new(),
            change_lock: ChangeLock::default(),
            on_change,
            this: this.clone(),
        });
        hooks::in_forked_child(on_fork);
        shutdown::register(Arc::<Self>::downgrade(&dispatcher));
        panics::drain_on_panic();
        dispatcher
    }

    #[inline(always)]
    pub(super) fn id(&self) -> DispatcherId {
        std::ptr::from_ref(self).addr()
    }

    /// The caller holds the lock of `totals`.
    pub(super) fn store(&self, outputs: Option<Arc<Outputs>>) {
        if let (None, Some(last)) = (&outputs, &*self.outputs.load()) {
            let _ = self.closed.set(Closed::after(last));
        }
        self.version.store(outputs.as_ref().map_or(0, |outputs| outputs.version), SeqCst);
        let is_closing = outputs.is_none();
        self.outputs.store(outputs);
        if is_closing {
            *self.ticker.lock() = None;
        }
    }

    /// How many records sinks have logged to it that wait for those sinks to return.
    pub(super) fn held_records(&self) -> &AtomicU64 {
        self.held_records.get_or_make(|_| 0.into())
    }

    /// Gives the record to every output. If the dispatcher has closed, it goes to the one that
    /// `successor` finds, if any.
    #[inline(always)]
    pub fn log(&self, record: &Record<'_>, shortcuts: &mut Shortcuts, successor: fn() -> Option<Arc<Self>>) {
        let queued = !reentry::position().is_inside()
            && reentry::enter(self.id(), Driver::Caller, || {
                shortcuts.try_log(self.version.load(SeqCst), record)
            });
        if !queued {
            self.log_to_all(*record, shortcuts, successor);
        }
    }

    /// It takes a copy, so that the record need not be in memory on the way through a shortcut.
    #[inline(never)]
    fn log_to_all(
        &self,
        record: Record<'_>,
        shortcuts: &mut Shortcuts,
        successor: fn() -> Option<Arc<Self>>,
    ) {
        os::keeping_errno(|| {
            // A panic's record is held as well, since the thread that panicked may stop waiting for it.
            if reentry::position().is_inside() || record.head.kind == Kind::Panic {
                self.log_from_inside(&record, successor);
            } else if !self.deliver(&record, Some(shortcuts)) {
                self.pass_on(&record, successor);
            }
        });
    }

    /// Takes a record from a logger that has this one as a sink. It is that logger's record, and not a new
    /// one that a sink has logged, so it is delivered at once.
    pub fn forward(&self, record: &Record<'_>, successor: fn() -> Option<Arc<Self>>) -> io::Result<()> {
        let position = reentry::position();
        if position.dispatcher == self.id() || position.is_too_deep() {
            return Err(invalid("a logger is among its own sinks").into());
        }
        if position.holds_lock() {
            self.log_from_inside(record, successor);
        } else if !self.deliver(record, None) {
            if successor().is_none_or(|next| next.levels().is_none()) {
                errors::report(invalid("a logger that is used as a sink has been closed, as by set_default"));
            }
            self.pass_on(record, successor);
        }
        Ok(())
    }

    /// Returns whether it was still open.
    #[inline(always)]
    fn deliver(&self, record: &Record<'_>, mut shortcuts: Option<&mut Shortcuts>) -> bool {
        reentry::enter(self.id(), Driver::Caller, || {
            let Some(outputs) = &*self.outputs.load() else { return false };
            if outputs.has_predecessor.load(Relaxed) {
                outputs.wait_for_predecessor();
            } else if let Some(shortcuts) = &mut shortcuts {
                shortcuts.learn(outputs);
            }
            let mut own = Vec::new();
            let spare = shortcuts.map_or(&mut own, |shortcuts| &mut shortcuts.spare);
            if outputs.policy.rate.is_none_or(|rate| self.is_within(rate, record, outputs)) {
                redacted(outputs.policy.redactor.as_ref(), record, spare, |record| outputs.log(record));
            }
            if shutdown::has_begun() {
                self.is_unflushed.store(true, SeqCst);
                shutdown::took_late_record(None);
            }
            true
        })
    }

    /// A record that no output would write uses up nothing.
    #[inline(never)]
    fn is_within(&self, rate: Rate, record: &Record<'_>, outputs: &Outputs) -> bool {
        if !outputs.list.iter().any(|output| output.takes(record)) {
            return true;
        }
        let (passes, ended) = self.limiter.judge(record, rate);
        outputs.report(ended);
        if !passes {
            self.losses.lose(1);
        }
        passes
    }

    /// Logs how many records the rate limit has held back, without waiting for their windows to end.
    pub(super) fn report_rate_limited(&self) {
        let Some(fields) = self.outputs.load().as_ref().map(|outputs| outputs.policy.fields.clone()) else {
            return;
        };
        for held in self.limiter.take_suppressed() {
            held.report(&fields, |report| {
                if reentry::position().is_inside() {
                    self.log_from_inside(report, || None);
                } else {
                    reentry::handling(true, || self.deliver(report, None));
                }
            });
        }
    }

    /// Gives a record that came after the close to the logger that has taken this one's place, if any has.
    #[cold]
    fn pass_on(&self, record: &Record<'_>, successor: fn() -> Option<Arc<Self>>) {
        let Some(closed) = self.closed.get() else { return };
        redacted(closed.redactor.as_ref(), record, &mut Vec::new(), |record| {
            match successor().filter(|next| next.id() != self.id()) {
                Some(next) if next.deliver(record, None) => {}
                Some(next) => next.pass_on(record, successor),
                None => reentry::enter(self.id(), Driver::Caller, || closed.log(record, &self.losses)),
            }
        });
    }

    #[cold]
    fn log_from_inside(&self, record: &Record<'_>, successor: fn() -> Option<Arc<Self>>) {
        let position = reentry::position();
        if position.muted && record.head.kind != Kind::Panic {
            return;
        }
        let refuse = |why: &str| {
            self.losses.lose(1);
            errors::report(invalid(why));
        };
        if position.nested {
            return refuse(
                "a sink logged while it handled a sink's record; that is dropped, to prevent a loop",
            );
        }
        if reentry::has_exited_inside() {
            return refuse("a sink ended the process; what later exit handlers log is dropped");
        }
        let record = if position.driver.is_some() { record.of_kind(Kind::Nested) } else { *record };
        let deliver = move |this: &Self, record: &Record<'_>| {
            reentry::handling(record.head.kind.is_nested(), || {
                if !this.deliver(record, None) {
                    this.pass_on(record, successor);
                }
            })
        };
        if position.driver == Some(Driver::Background) && !position.holds_lock() {
            deliver(self, &record);
        } else if let Some(this) = self.this.upgrade() {
            let record = OwnedRecord::from(&record);
            self.held_records().fetch_add(1, SeqCst);
            reentry::defer(move || {
                deliver(&this, &record.as_record());
                let _ = this.held_records().fetch_update(SeqCst, SeqCst, |held| held.checked_sub(1));
            });
        }
    }

    /// What it runs now; `None` once it is closed.
    pub fn outputs(&self) -> Option<Vec<Output>> {
        self.outputs.load().as_ref().map(|outputs| outputs.list.clone())
    }

    /// Which levels the sinks want; `None` once it is closed.
    pub fn levels(&self) -> Option<Levels> {
        self.outputs.load().as_ref().map(|outputs| outputs.levels)
    }

    /// Which levels the sinks want or, once it is closed, which levels its last sinks wanted.
    pub fn latest_levels(&self) -> Levels {
        self.levels()
            .unwrap_or_else(|| Levels::Fixed(self.closed.get().map(Closed::levels).unwrap_or_default()))
    }

    /// Whether some sink wants `level` now or, once it is closed, wanted it. A sink that asks is told yes,
    /// since the question could lead back into it.
    pub fn wants(&self, level: Level) -> bool {
        reentry::position().is_inside()
            || reentry::enter(self.id(), Driver::Caller, || match &*self.outputs.load() {
                Some(outputs) => outputs.list.iter().any(|output| output.may_want(level)),
                None => self.latest_levels().may_include(level),
            })
    }

    /// Has the queues drained before a signal ends the process, or not, as this logger needs. For the default.
    pub fn decide_on_signals(&self) {
        // A user-defined sink may hide a queue.
        let has_queue = |losses: &Arc<LossCounter>| {
            losses.queues().next().is_some() || (losses.has_user_defined() && crate::queue::has_any_started())
        };
        signals::set_needed(self.outputs.load().as_ref().is_some_and(|outputs| {
            !outputs.policy.ignores_signals && outputs.list.iter().any(|it| has_queue(it.sink.losses()))
        }));
    }

    /// How many records were accepted and then lost, by any sink it has ever had.
    pub fn dropped(&self) -> u64 {
        // The sink that asks may hold what its own `dropped` needs.
        if reentry::position().is_inside() { self.last_known_dropped() } else { self.dropped_as_sink() }
    }

    /// [`dropped`](Self::dropped) for a logger that has this one as a sink.
    pub fn dropped_as_sink(&self) -> u64 {
        let counters = self.totals.lock().counters();
        for counter in counters {
            counter.refresh();
        }
        self.last_known_dropped()
    }

    fn last_known_dropped(&self) -> u64 {
        // Nothing waits for them after a close.
        let held = if self.levels().is_none() { self.held_records().load(SeqCst) } else { 0 };
        self.totals.lock().dropped().saturating_add(held)
    }

    /// Has `check` called at each `interval` on a thread of its own, until the dispatcher closes.
    pub fn watch(&self, interval: Option<Duration>, check: impl Fn() + Send + Sync + 'static) {
        let mut ticker = self.ticker.lock();
        let interval = interval.filter(|_| self.levels().is_some());
        if ticker.as_ref().map(|ticker| ticker.interval) != interval {
            *ticker = interval.map(|interval| Ticker::new(interval, check));
        }
        drop(ticker);
        self.revive();
    }

    /// Starts the threads that this process lacks, as after a `fork`.
    pub fn revive(&self) {
        // The calls that the parent's threads were making never leave its outputs, so the child has its own.
        if self.outputs.load().as_ref().is_some_and(|outputs| outputs.epoch != os::fork_epoch()) {
            let _changing = self.totals.lock();
            if let Some(inherited) =
                self.outputs.load_full().filter(|outputs| outputs.epoch != os::fork_epoch())
            {
                self.store(Some(Outputs::new(inherited.list.clone(), inherited.policy.clone())));
            }
        }
        Ticker::start(&self.ticker);
        signals::revive();
    }
}
