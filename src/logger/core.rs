//! What a logger and its children share: the settings, the sinks, and every change to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fmt, io, thread};

use arc_swap::ArcSwap;
use rlog_sinks::Error;
use rlog_sinks::internal::{self, Dispatcher, Lock, environment};

use super::change_lock::{ChangeGuard, ChangeLock};
use crate::config::Config;
use crate::filter::Filter;
use crate::pipeline::{IfUnopenable, Override, Pipeline, Update};
use crate::site;
use crate::verdict::Verdict;

/// A changed conf file counts once it has read the same for this long, so a half-written one does not.
const SETTLE: Duration = Duration::from_millis(30);

pub struct Core {
    pub dispatcher: Arc<Dispatcher>,
    pub filter: ArcSwap<Filter>,
    /// Spares the records of most loggers a look at `filter`.
    pub adds_to_records: AtomicBool,
    /// It holds no sink, so closing the dispatcher releases them all.
    settled: ArcSwap<(Config, Pipeline)>,
    changes: ChangeLock<Edit>,
    /// Held while a change is put into effect, so that no `fork` finds it half made.
    publishing: Lock<()>,
}

/// A change that cannot fail. It may name what replaces the configured destinations.
type Edit = Box<dyn FnOnce(&mut Config) -> Option<Override> + Send>;

impl Core {
    /// Reads the conf file and starts the sinks.
    pub fn start(
        mut config: Config,
        replacement: Override,
        unopenable: IfUnopenable,
    ) -> Result<Arc<Self>, Error> {
        config.validate()?;
        config.read_conf_file_unless_read();
        config.take_problems().into_iter().for_each(internal::tell);
        let mut pipeline = Pipeline::default();
        pipeline.describe(&config);
        let Update { outputs, filter, policy, .. } =
            pipeline.update(&config, Some(replacement), Vec::new(), unopenable)?;
        if config.preset().is_some() {
            pipeline.note(
                &outputs,
                &format!("Start {} pid: {}", environment::program_name(), std::process::id()),
                &filter.fields,
            );
        }
        site::forget_in_children();
        let core = Arc::new(Self {
            dispatcher: Dispatcher::new(outputs, policy, site::settings_changed),
            adds_to_records: AtomicBool::new(filter.adds_to_records()),
            filter: ArcSwap::from_pointee(filter),
            settled: ArcSwap::from_pointee((config, pipeline)),
            changes: ChangeLock::new(),
            publishing: Lock::new(),
        });
        core.watch();
        Ok(core)
    }

    pub fn config(&self) -> Config {
        let (mut config, pipeline) = (**self.settled.load()).clone();
        config.replaced = pipeline.replaced();
        config
    }

    /// What the sinks want; `None` once they are closed.
    pub fn wanted(&self) -> Option<Verdict> {
        let levels = self.dispatcher.levels()?;
        let wanted = Verdict::of(|level| levels.may_include(level));
        Some(if levels.are_fixed() { wanted } else { wanted.provisional() })
    }

    fn watch(self: &Arc<Self>) {
        let core = Arc::downgrade(self);
        self.dispatcher.watch(self.settled.load().0.watch_interval(), move || {
            if let Some(core) = core.upgrade() {
                core.check_conf_file();
            }
        });
    }

    fn check_conf_file(self: &Arc<Self>) {
        let search = self.settled.load().0.search();
        let seen = search.look();
        if self.settled.load().0.has_seen(&seen) {
            return;
        }
        thread::sleep(SETTLE);
        self.apply(move |config| {
            // Read in its turn, so that it cannot undo a later `set_conf_file`.
            if config.search().look() == seen {
                config.take_in(seen);
            }
            None
        });
    }

    /// [`change`](Self::change) for a call that returns nothing. If another change is stuck, or is the
    /// one that makes this call, it is applied when that ends.
    pub fn apply(self: &Arc<Self>, edit: impl FnOnce(&mut Config) -> Option<Override> + Send + 'static) {
        match self.changes.take() {
            Some(turn) => self.change_in(turn, |config| Ok(edit(config))).unwrap_or_else(internal::report),
            None => self.changes.leave(Box::new(edit)),
        }
        self.apply_those_left();
    }

    /// Lets `edit` change the settings, and perhaps name what replaces the configured destinations.
    /// It applies before this returns. If it fails, nothing changes.
    pub fn change(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut Config) -> Result<Option<Override>, Error>,
    ) -> Result<(), Error> {
        let busy = || io::Error::new(io::ErrorKind::WouldBlock, "the logger is being changed");
        let outcome = self.change_in(self.changes.take().ok_or_else(busy)?, edit);
        self.apply_those_left();
        outcome
    }

    fn apply_those_left(self: &Arc<Self>) {
        while let Some((turn, edit)) = self.changes.take_left() {
            self.change_in(turn, |config| Ok(edit(config))).unwrap_or_else(internal::report);
        }
    }

    fn change_in(
        self: &Arc<Self>,
        turn: ChangeGuard<'_, Edit>,
        edit: impl FnOnce(&mut Config) -> Result<Option<Override>, Error>,
    ) -> Result<(), Error> {
        let (mut config, mut pipeline) = (**self.settled.load()).clone();
        let replacement;
        // Bound last, so it ends before a sink that was not needed is dropped. That sink may want a turn.
        let turn = { turn };
        if self.dispatcher.levels().is_none() {
            return Ok(());
        }
        replacement = edit(&mut config)?;
        config.validate()?;

        let (change, rate) = {
            // The turn ends first, so the handler, which runs when the lock is released, can have the next.
            let (_publishing, _turn) = (self.publishing.lock(), turn);
            config.take_problems().into_iter().for_each(internal::tell);
            let Some(running) = self.dispatcher.outputs() else { return Ok(()) };
            let note = pipeline.describe(&config);
            let Update { outputs, switched, filter, policy } =
                pipeline.update(&config, replacement, running, IfUnopenable::UseStderr)?;
            // First, so that what the filter lets through for one output finds a sieve before the others.
            let (rate, change) = (
                config.settings().rate_limit.get().flatten(),
                self.dispatcher.replace(outputs.clone(), policy, switched),
            );
            if let Some(note) = note {
                pipeline.note(&outputs, &note, &filter.fields);
            }
            self.adds_to_records.fetch_or(filter.adds_to_records(), SeqCst);
            self.filter.store(Arc::new(filter));
            self.settled.store(Arc::new((config, pipeline)));
            self.watch();
            (change, rate)
        };
        site::settings_changed();
        if rate.is_none() {
            self.dispatcher.report_held();
        }
        change.wait();
        Ok(())
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Core").field("filter", &self.filter).finish_non_exhaustive()
    }
}
