//! What a logger and its children share: the settings, the sinks, and every change to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fmt, thread};

use arc_swap::ArcSwap;
use rlog_sinks::Error;
use rlog_sinks::internal::{Dispatcher, environment, report_error};

use super::default_slot;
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
}

/// A change of the settings. It may name what replaces the configured destinations.
type Edit<'a> = Box<dyn FnOnce(&mut Config) -> Result<Option<Override>, Error> + 'a>;

impl Core {
    /// Reads the conf file and starts the sinks.
    pub fn start(
        mut config: Config,
        replacement: Override,
        unopenable: IfUnopenable,
    ) -> Result<Arc<Self>, Error> {
        config.validate()?;
        config.read_conf_file_unless_read();
        config.take_problems().into_iter().for_each(report_error);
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
        // A forked child forgets its verdicts, so its first call is a slow one, which restarts the threads.
        let core = Arc::new(Self {
            dispatcher: Dispatcher::start(outputs, policy, site::changed, site::forget),
            adds_to_records: AtomicBool::new(filter.adds_to_records()),
            filter: ArcSwap::from_pointee(filter),
            settled: ArcSwap::from_pointee((config, pipeline)),
        });
        core.watch();
        Ok(core)
    }

    /// A start that cannot fail: nothing was given in code, and a file falls back to stderr.
    pub fn start_lenient(config: Config, replacement: Override) -> Arc<Self> {
        Self::start(config, replacement, IfUnopenable::UseStderr).unwrap_or_else(|error| {
            report_error(error);
            Self::start_lenient(Config::new(), Override::None)
        })
    }

    pub fn config(&self) -> Config {
        let (mut config, pipeline) = (**self.settled.load()).clone();
        config.running = pipeline.running(&self.dispatcher.outputs().unwrap_or_default());
        config
    }

    #[cfg(feature = "log")]
    pub fn has_preset(&self) -> bool {
        self.settled.load().0.preset().is_some()
    }

    pub fn is_closed(&self) -> bool {
        self.dispatcher.levels().is_none()
    }

    /// What the sinks want or, once they are closed, wanted.
    pub fn wanted(&self) -> Verdict {
        let levels = self.dispatcher.latest_levels();
        let wanted = Verdict::of(|level| levels.may_include(level));
        if levels.are_fixed() { wanted } else { wanted.provisional() }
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
            // Read under the lock, so that it cannot undo a later `set_conf_file`.
            if config.search().look() == seen {
                config.take_in(seen);
            }
            None
        });
    }

    /// [`change`](Self::change) for a call that returns nothing, so a failure is reported.
    pub fn apply(self: &Arc<Self>, edit: impl FnOnce(&mut Config) -> Option<Override>) {
        self.change(Box::new(|config| Ok(edit(config)))).unwrap_or_else(report_error);
    }

    /// Lets `edit` change the settings. It applies before this returns. If it fails, nothing changes.
    pub fn change(self: &Arc<Self>, edit: Edit<'_>) -> Result<(), Error> {
        let (mut config, mut pipeline, replacement);
        // Bound last, so it ends before a sink that was not needed is dropped. That sink may make a change.
        let guard = self.dispatcher.begin_change()?;
        (config, pipeline) = (**self.settled.load()).clone();
        if self.is_closed() {
            return Ok(());
        }
        replacement = edit(&mut config)?;
        config.validate()?;

        guard.publish(|running, replace| {
            config.take_problems().into_iter().for_each(report_error);
            let note = pipeline.describe(&config);
            let Update { outputs, switched, filter, policy } =
                pipeline.update(&config, replacement, running, IfUnopenable::UseStderr)?;
            // First, so that a call which the new rules allow for one output is kept from the others.
            replace(outputs.clone(), policy, switched);
            if let Some(note) = note {
                pipeline.note(&outputs, &note, &filter.fields);
            }
            self.adds_to_records.fetch_or(filter.adds_to_records(), SeqCst);
            self.filter.store(Arc::new(filter));
            self.settled.store(Arc::new((config, pipeline)));
            self.watch();
            default_slot::update_signals();
            Ok(())
        })
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Core").field("filter", &self.filter).finish_non_exhaustive()
    }
}
