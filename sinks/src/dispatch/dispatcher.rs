//! The one type that a logger hands its records to. `control.rs` has the calls that wait.
//!
//! Callers read one immutable set of outputs and take no lock. A change publishes another, and a
//! [`Retirement`] closes what it replaced once the calls that were in it have left.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::closed::Closed;
use super::drain::LastFlush;
use super::ledger::Ledger;
use super::outputs::Outputs;
use super::put_off::PutOffRecords;
use super::registry::Callers;
use super::retirement::Retirement;
use super::turn::Turns;
use super::{Account, Levels, Limiter, Output, Policy, Rate, Role, Shortcuts};
use crate::error::invalid;
use crate::level::Level;
use crate::os;
use crate::record::{Kind, OwnedRecord, Record, Redactor};
use crate::runtime::context::{self, DispatcherId, Driver};
use crate::runtime::fork::PerProcess;
use crate::runtime::{Lock, Ticker, ending, late_calls, lifecycle, signals, trouble};

/// Runs a logger's sinks.
#[derive(Debug)]
pub struct Dispatcher {
    /// `None` once it is closed.
    pub(super) outputs: ArcSwapOption<Outputs>,
    /// That of the outputs. It changes first, so no shortcut outlasts them.
    pub(super) version: AtomicU64,
    /// It is set before the outputs go.
    closed: OnceLock<Closed>,
    /// Its lock is held for the moment of a change, which puts changes in one order.
    pub(super) ledger: Lock<Ledger>,
    pub(super) retirements: Lock<Vec<Arc<Retirement>>>,
    /// Another has taken its place, and is closing it.
    pub(super) is_succeeded: AtomicBool,
    /// For what is lost before it reaches any output.
    pub(super) account: Arc<Account>,
    /// It outlasts a change of the rate, so that what it has held back is still reported.
    pub(super) limiter: Limiter,
    put_off: PerProcess<PutOff>,
    pub(super) last_flush: Lock<LastFlush>,
    pub(super) ticker: Lock<Option<Ticker>>,
    pub(super) turns: Turns,
    pub(super) callers: Callers,
    pub(super) this: Weak<Self>,
}

/// What waits for the sink that asked for it to return.
#[derive(Debug)]
pub(super) struct PutOff {
    pub records: PutOffRecords,
    /// A flush, a reopening, a close.
    pub sweeps: [AtomicBool; 3],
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
    pub(super) fn new(outputs: Vec<Output>, policy: Policy, callers: Callers) -> Arc<Self> {
        // The thread that sets a logger up is one of those that hear of its failures.
        os::thread_number();
        let (account, mut ledger) = (Arc::default(), Ledger::default());
        for output in &outputs {
            ledger.enter(output.monitor.account(), output.role);
        }
        ledger.enter(&account, Role::Main);
        let outputs = Outputs::new(outputs, policy);
        let dispatcher = Arc::new_cyclic(|this| Self {
            version: AtomicU64::new(outputs.version),
            outputs: ArcSwapOption::new(Some(outputs)),
            closed: OnceLock::new(),
            ledger: Lock::with(ledger),
            retirements: Lock::per_process(),
            is_succeeded: AtomicBool::new(false),
            account,
            limiter: Limiter::default(),
            put_off: Default::default(),
            last_flush: Lock::per_process(),
            ticker: Lock::new(),
            turns: Turns::default(),
            callers,
            this: this.clone(),
        });
        lifecycle::register(Arc::<Self>::downgrade(&dispatcher));
        crate::runtime::panics::drain_on_panic();
        dispatcher
    }

    #[inline(always)]
    pub(super) fn id(&self) -> DispatcherId {
        std::ptr::from_ref(self).addr()
    }

    /// The caller holds the ledger's lock.
    pub(super) fn store(&self, outputs: Option<Arc<Outputs>>) {
        if let (None, Some(last)) = (&outputs, &*self.outputs.load()) {
            let _ = self.closed.set(Closed::after(last));
        }
        self.version.store(outputs.as_ref().map_or(0, |outputs| outputs.version), SeqCst);
        self.outputs.store(outputs);
    }

    pub(super) fn put_off(&self) -> &PutOff {
        self.put_off.get_or_make(|_| PutOff {
            records: PutOffRecords::new(self.account.clone()),
            sweeps: Default::default(),
        })
    }

    /// Gives the record to every output. If the dispatcher has closed, it goes to the one that
    /// `successor` finds, if any.
    #[inline(always)]
    pub fn log(&self, record: &Record<'_>, shortcuts: &mut Shortcuts, successor: fn() -> Option<Arc<Self>>) {
        late_calls::before_logging();
        let queued = !context::place().is_inside()
            && context::enter(self.id(), Driver::Caller, || {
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
            // A panic's record is put off as well, since the thread that panicked may stop waiting for it.
            if context::place().is_inside() || record.head.kind == Kind::Panic {
                self.log_from_inside(&record, successor);
            } else if !self.deliver(&record, Some(shortcuts)) {
                self.pass_on(&record, successor);
            }
        });
    }

    /// Returns whether it was still open.
    #[inline(always)]
    fn deliver(&self, record: &Record<'_>, mut shortcuts: Option<&mut Shortcuts>) -> bool {
        context::enter(self.id(), Driver::Caller, || {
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
            if ending::has_begun() {
                self.took_late_record();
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
            self.account.lose(1);
        }
        passes
    }

    /// Logs how many records the rate limit has held back, without waiting for their windows to end.
    pub(super) fn report_held(&self) {
        let Some(fields) = self.outputs.load().as_ref().map(|outputs| outputs.policy.fields.clone()) else {
            return;
        };
        for held in self.limiter.take_held() {
            held.report(&fields, |report| {
                if context::place().is_inside() {
                    self.log_from_inside(report, || None);
                } else {
                    context::handling(true, || self.deliver(report, None));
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
                None => context::enter(self.id(), Driver::Caller, || closed.log(record, &self.account)),
            }
        });
    }

    #[cold]
    fn log_from_inside(&self, record: &Record<'_>, successor: fn() -> Option<Arc<Self>>) {
        let place = context::place();
        if place.muted && record.head.kind != Kind::Panic {
            return;
        }
        let refuse = |why: &str| {
            self.account.lose(1);
            trouble::report(invalid(why));
        };
        if place.nested {
            return refuse(
                "a sink logged while it handled a sink's record; that is dropped, to prevent a loop",
            );
        }
        if context::is_stranded() {
            return refuse("a sink ended the process; what later exit handlers log is dropped");
        }
        let record = if place.driver.is_some() { record.of_kind(Kind::Nested) } else { *record };
        let deliver = move |this: &Self, record: &Record<'_>| {
            context::handling(record.head.kind.is_nested(), || {
                if !this.deliver(record, None) {
                    this.pass_on(record, successor);
                }
            })
        };
        if place.driver == Some(Driver::Background) && !place.holds_lock() {
            deliver(self, &record);
        } else if let Some(this) = self.this.upgrade() {
            let record = OwnedRecord::from(&record);
            let (ticket, epoch) = (self.put_off().records.add(), os::fork_epoch());
            context::defer(move || {
                deliver(&this, &record.as_record());
                // A forked child has a count of its own.
                if epoch == os::fork_epoch() {
                    this.put_off().records.settle(ticket, true);
                }
            });
        }
    }

    /// Whether some record for it may be waiting for this thread to leave its sink.
    pub(super) fn has_records_behind_caller(&self) -> bool {
        context::place().is_inside() && context::has_deferred() && !self.put_off().records.is_empty()
    }

    /// What it runs now; `None` once it is closed.
    pub fn outputs(&self) -> Option<Vec<Output>> {
        self.outputs.load().as_ref().map(|outputs| outputs.list.clone())
    }

    /// Which levels the sinks want; `None` once it is closed.
    pub fn levels(&self) -> Option<Levels> {
        self.outputs.load().as_ref().map(|outputs| outputs.levels)
    }

    /// The same, or once it is closed, which levels its last sinks wanted.
    pub fn latest_levels(&self) -> Levels {
        self.levels()
            .unwrap_or_else(|| Levels::Fixed(self.closed.get().map(Closed::levels).unwrap_or_default()))
    }

    /// Whether some sink wants `level` now or, once it is closed, wanted it. A sink that asks is told yes,
    /// since the question could lead back into it.
    pub fn wants(&self, level: Level) -> bool {
        context::place().is_inside()
            || context::enter(self.id(), Driver::Caller, || match &*self.outputs.load() {
                Some(outputs) => outputs.list.iter().any(|output| output.may_want(level)),
                None => self.latest_levels().may_include(level),
            })
    }

    /// Whether its queues are to be drained before a signal ends the process, if it is the default.
    pub(super) fn needs_signals(&self) -> bool {
        // A sink of the user's may hide a queue.
        let has_queue = |account: &Arc<Account>| {
            account.queues().next().is_some() || (account.has_foreign() && crate::queue::has_any_started())
        };
        self.outputs.load().as_ref().is_some_and(|outputs| {
            !outputs.policy.ignores_signals && outputs.list.iter().any(|it| has_queue(it.monitor.account()))
        })
    }

    /// How many records were accepted and then lost, by any sink it has ever had.
    pub fn dropped(&self) -> u64 {
        // The sink that asks may hold what its own `dropped` needs.
        if !context::place().is_inside() {
            let accounts = self.ledger.lock().accounts();
            for account in accounts {
                account.refresh();
            }
        }
        self.ledger.lock().dropped()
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
            let _changing = self.ledger.lock();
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
