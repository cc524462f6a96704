//! What a logger and its children share: the settings, the sinks, and every change to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use arc_swap::ArcSwap;
use rlog_sinks::Error;
use rlog_sinks::internal::{self, Change, Dispatcher, Lock, defer, program_name};

use crate::config::Config;
use crate::filter::Filter;
use crate::pipeline::{IfUnopenable, Override, Pipeline, Update};
use crate::site;

/// A changed conf file counts once it has read the same for this long, so a half-written one does not.
const SETTLE: Duration = Duration::from_millis(30);
const POLL: Duration = Duration::from_micros(200);

pub struct Core {
    pub dispatcher: Arc<Dispatcher>,
    pub filter: ArcSwap<Filter>,
    /// Spares the records of most loggers a look at `filter`.
    pub has_label: AtomicBool,
    /// It holds no sink, so closing the dispatcher releases them all.
    settled: ArcSwap<(Config, Pipeline)>,
    /// Held from the reading of the settings until their change is published. Nothing but another
    /// change waits for it, and no sink is waited for under it.
    changing: Lock<()>,
    /// The thread that holds it.
    changer: AtomicUsize,
}

/// A number that no other living thread has.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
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
        config.take_problems().into_iter().for_each(internal::tell);
        let mut pipeline = Pipeline::default();
        pipeline.describe(&config);
        let outputs = pipeline.update(&config, Some(replacement), Vec::new(), unopenable)?.outputs;
        if config.preset().is_some() {
            pipeline.note(&outputs, &format!("Start {} pid: {}", program_name(), std::process::id()));
        }
        site::forget_in_children();
        let filter = Filter::new(&config.settings());
        let core = Arc::new(Self {
            dispatcher: Dispatcher::new(outputs, site::settings_changed),
            has_label: AtomicBool::new(!filter.label.is_empty()),
            filter: ArcSwap::from_pointee(filter),
            settled: ArcSwap::from_pointee((config, pipeline)),
            changing: Lock::new(),
            changer: AtomicUsize::new(0),
        });
        core.watch();
        Ok(core)
    }

    pub fn config(&self) -> Config {
        self.settled.load().0.clone()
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

    fn is_being_changed_here(&self) -> bool {
        self.changer.load(SeqCst) == this_thread()
    }

    fn lock(&self) -> io::Result<impl Sized> {
        let (start, patience) = (Instant::now(), internal::stall_timeout());
        loop {
            match self.changing.try_lock() {
                Some(lock) => return Ok(lock),
                None if self.is_being_changed_here() || start.elapsed() >= patience => {
                    return Err(io::Error::new(io::ErrorKind::WouldBlock, "the logger is being changed"));
                }
                None => thread::sleep(POLL),
            }
        }
    }

    /// [`change`](Self::change) for a call that returns nothing. One that another change makes comes after it.
    pub fn apply(self: &Arc<Self>, edit: impl FnOnce(&mut Config) -> Option<Override> + Send + 'static) {
        if self.is_being_changed_here() {
            let core = self.clone();
            return defer(move || core.apply(edit));
        }
        self.change(|config| Ok(edit(config))).unwrap_or_else(internal::report);
    }

    /// Lets `edit` change the settings, and perhaps name what replaces the configured destinations.
    /// It applies before this returns. If it fails, nothing changes.
    pub fn change(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut Config) -> Result<Option<Override>, Error>,
    ) -> Result<(), Error> {
        /// Also when `edit` panics.
        struct Changing<'a>(&'a AtomicUsize);
        impl Drop for Changing<'_> {
            fn drop(&mut self) {
                self.0.store(0, SeqCst);
            }
        }
        let published = {
            let _lock = self.lock()?;
            self.changer.store(this_thread(), SeqCst);
            let _changing = Changing(&self.changer);
            self.publish(edit)
        };
        if let Some(change) = published? {
            site::settings_changed();
            change.wait();
        }
        Ok(())
    }

    /// `None` if the logger is closed.
    fn publish(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut Config) -> Result<Option<Override>, Error>,
    ) -> Result<Option<Change>, Error> {
        if self.dispatcher.levels().is_none() {
            return Ok(None);
        }
        let (mut config, mut pipeline) = (**self.settled.load()).clone();
        let replacement = edit(&mut config)?;
        config.validate()?;
        config.take_problems().into_iter().for_each(internal::tell);

        let Some(running) = self.dispatcher.outputs() else { return Ok(None) };
        let note = pipeline.describe(&config);
        let Update { outputs, switched } =
            pipeline.update(&config, replacement, running, IfUnopenable::UseStderr)?;
        let filter = Filter::new(&config.settings());
        self.has_label.fetch_or(!filter.label.is_empty(), SeqCst);
        self.filter.store(Arc::new(filter));
        let change = self.dispatcher.replace(outputs.clone(), switched);
        if let Some(note) = note {
            pipeline.note(&outputs, &note);
        }
        self.settled.store(Arc::new((config, pipeline)));
        self.watch();
        Ok(Some(change))
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Core").field("filter", &self.filter).finish_non_exhaustive()
    }
}
