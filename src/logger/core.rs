//! What a logger and its children share: the settings, the sinks, and every change to them.
//!
//! Callers read one immutable [`State`] and take no lock. A change publishes a new one, waits for
//! the calls that still hold the old one, and only then closes the sinks that it replaced. So each
//! record goes to exactly one set of sinks, and none meets a closed sink.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{fmt, io};

use arc_swap::ArcSwap;
use rlog_sinks::internal::lifecycle::{self, Drain, Occasion};
use rlog_sinks::internal::nesting::{self, Nesting};
use rlog_sinks::internal::thread::supervise;
use rlog_sinks::internal::{Lock, Monitor, PerProcess, program_name, signals, trouble, unpoisoned};
use rlog_sinks::{Error, LogSink};

use super::reentry;
use super::watcher::Watcher;
use crate::config::Config;
use crate::filter::Filter;
use crate::pipeline::{self, IfUnopenable, Outputs, Override, Pipeline};
use crate::site;

/// A changed conf file counts once it has read the same for this long, so a half-written one does not.
const SETTLE: Duration = Duration::from_millis(30);

#[derive(Debug)]
pub struct State {
    pub filter: Arc<Filter>,
    /// `None` once the logger is closed.
    pub outputs: Option<Arc<Outputs>>,
}

pub struct Core {
    pub state: ArcSwap<State>,
    /// Records that a sink logged and that would have started a loop.
    pub refused: AtomicU64,
    /// Never held while waiting for a sink.
    control: Lock<Control>,
    /// Held for the whole of a change or a close.
    turn: PerProcess<Mutex<()>>,
    watcher: PerProcess<Arc<Watcher>>,
}

struct Control {
    config: Config,
    pipeline: Pipeline,
}

impl Core {
    /// Reads the conf file and starts the sinks.
    pub fn start(
        mut config: Config,
        replacement: Override,
        unopenable: IfUnopenable,
    ) -> Result<Arc<Self>, Error> {
        config.validate()?;
        config.read_conf_file_unless_read();
        config.take_problems().into_iter().for_each(trouble::tell);
        let mut pipeline = Pipeline::default();
        pipeline.replacement = replacement;
        pipeline.describe(&config);
        let outputs = pipeline.update(&config, unopenable)?.unwrap_or_else(|| Outputs::new(Vec::new()));
        if config.preset().is_some() {
            pipeline::note(&outputs, &format!("Start {} pid: {}", program_name(), std::process::id()));
        }
        let core = Arc::new(Self {
            state: ArcSwap::from_pointee(State {
                filter: Filter::new(&config.settings()).into(),
                outputs: Some(outputs),
            }),
            refused: AtomicU64::new(0),
            control: Lock::new(Control { config, pipeline }),
            turn: PerProcess::new(),
            watcher: PerProcess::new(),
        });
        lifecycle::register(Arc::<Self>::downgrade(&core));
        core.watch();
        Ok(core)
    }

    pub fn config(&self) -> Config {
        self.control.lock().config.clone()
    }

    pub fn dropped(&self) -> u64 {
        self.control.lock().pipeline.dropped() + self.refused.load(Relaxed)
    }

    /// Restarts the threads that a `fork` left behind.
    #[inline]
    pub fn revive(self: &Arc<Self>) {
        if self.watcher.get().is_none() {
            self.watch();
            signals::revive();
        }
    }

    fn watch(self: &Arc<Self>) {
        let open = self.state.load().outputs.is_some();
        let interval = self.control.lock().config.watch_interval().filter(|_| open);
        let core = Arc::downgrade(self);
        let check = move || core.upgrade().iter().for_each(Self::check_conf_file);
        self.watcher.get_or_make(|_| Arc::default()).schedule(interval, check);
    }

    fn check_conf_file(self: &Arc<Self>) {
        let search = self.control.lock().config.search();
        let sighting = search.look();
        if self.control.lock().config.has_seen(&sighting) {
            return;
        }
        std::thread::sleep(SETTLE);
        // Read under the turn, so that it cannot undo a later `set_conf_file`.
        let outcome = self.change(|config, _| {
            if config.search().look() == sighting {
                config.take_in(sighting);
            }
            Ok(())
        });
        outcome.unwrap_or_else(trouble::report);
    }

    /// `None` if a sink asks while a change is under way, which may be waiting for that sink.
    fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        let turn = self.turn.get_or_make(|_| Mutex::new(()));
        turn.clear_poison();
        if nesting::current() == Nesting::Outside {
            Some(unpoisoned(turn.lock()))
        } else {
            turn.try_lock().ok()
        }
    }

    /// Lets `edit` change the settings or the destinations, and applies them before it returns.
    /// If it fails, nothing changes.
    pub fn change(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut Config, &mut Override) -> Result<(), Error>,
    ) -> Result<(), Error> {
        trouble::postponing(|| {
            let _turn = self
                .take_turn()
                .ok_or_else(|| io::Error::new(io::ErrorKind::WouldBlock, "the logger is being changed"))?;
            let Some(old_outputs) = self.state.load().outputs.clone() else { return Ok(()) };
            let (mut config, mut replacement) =
                (self.config(), self.control.lock().pipeline.replacement.clone());
            edit(&mut config, &mut replacement)?;
            config.validate()?;
            config.take_problems().into_iter().for_each(trouble::tell);

            let mut control = self.control.lock();
            control.pipeline.replacement = replacement;
            let note = control.pipeline.describe(&config);
            let new_outputs = control.pipeline.update(&config, IfUnopenable::UseStderr)?;
            let (filter, retiring) = (Filter::new(&config.settings()).into(), control.pipeline.retiring());
            control.config = config;
            drop(control);

            new_outputs.iter().for_each(|outputs| outputs.hold(!retiring.is_empty()));
            let outputs = new_outputs.clone().unwrap_or_else(|| old_outputs.clone());
            self.state.store(Arc::new(State { filter, outputs: Some(outputs) }));
            site::settings_changed();
            if let Some(new_outputs) = new_outputs {
                self.retire(old_outputs, retiring, new_outputs);
            }
            if let Some((note, outputs)) = note.zip(self.state.load().outputs.as_ref()) {
                pipeline::note(outputs, &note);
            }
            self.watch();
            Ok(())
        })
    }

    fn retire(&self, old: Arc<Outputs>, retiring: Vec<pipeline::Destination>, new: Arc<Outputs>) {
        let (old, released) = (Arc::new(old), new.clone());
        let closed = supervise(move || {
            let left = old.wait_for_callers();
            let main =
                pipeline::each(retiring.iter().filter(|destination| !destination.is_side()), Monitor::close);
            released.hold(false);
            left.and(main).and(pipeline::each(
                retiring.iter().filter(|destination| destination.is_side()),
                Monitor::close,
            ))
        });
        new.hold(false);
        self.control.lock().pipeline.retired();
        closed.unwrap_or_else(trouble::report);
    }

    /// Calls `action` on every sink. From inside one of them it does nothing: a sink cannot wait for itself.
    pub fn each_sink(self: &Arc<Self>, action: fn(&Monitor) -> io::Result<()>) -> io::Result<()> {
        let Some(outputs) = self.state.load().outputs.clone() else { return Ok(()) };
        if reentry::is_inside(self) {
            return Ok(());
        }
        reentry::enter(self, false, || pipeline::each(&outputs.destinations, action))
    }

    pub fn close(self: &Arc<Self>) -> Result<(), Error> {
        self.watcher.get().into_iter().for_each(|watcher| watcher.stop());
        trouble::postponing(|| {
            let Some(_turn) = self.take_turn() else { return Ok(()) };
            if self.state.load().outputs.is_none() {
                return Ok(());
            }
            let core = self.clone();
            let closed = supervise(move || {
                // Flushed while still open, so that what the sinks log as they drain is taken too.
                let open = core.state.load().outputs.clone();
                let flushed = open.map_or(Ok(()), |open| {
                    reentry::enter(&core, false, || pipeline::each(open.main_destinations(), Monitor::flush))
                });
                let Some(outputs) = core.shut() else { return flushed };
                let left = outputs.wait_for_callers();
                let closed = pipeline::each(&outputs.destinations, Monitor::close);
                // A stall is told best by `close`, which counts what it cost.
                if closed.as_ref().is_err_and(is_stall) { closed } else { flushed.and(left).and(closed) }
            });
            // Still open only if a sink with no queue before it is stuck.
            if let Some((_, error)) = self.shut().zip(closed.clone().err()) {
                trouble::report(error);
            }
            let gone = self.control.lock().pipeline.release();
            drop(gone);
            closed
        })
    }

    /// Makes later calls log nothing, and returns the outputs if they were still open.
    fn shut(&self) -> Option<Arc<Outputs>> {
        let filter = self.state.load().filter.clone();
        let outputs = self.state.swap(Arc::new(State { filter, outputs: None })).outputs.clone();
        site::settings_changed();
        outputs
    }
}

fn is_stall(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut
}

/// Queues drain themselves. This is for a sink of the user's that buffers with no queue before it.
impl Drain for Core {
    fn drain(self: Arc<Self>, occasion: Occasion) {
        let by_hand = || matches!(self.control.lock().pipeline.replacement, Override::Sink(_));
        let action = match occasion {
            _ if nesting::current() != Nesting::Outside || self.state.load().outputs.is_none() => {
                return;
            }
            Occasion::Exit => Monitor::flush,
            Occasion::Crash | Occasion::Fork if by_hand() => Monitor::end_batch,
            _ => return,
        };
        if let Some(stall) = supervise(move || self.each_sink(action).or(Ok(()))).err() {
            trouble::report(stall);
        }
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Core").field("state", &self.state).finish_non_exhaustive()
    }
}
