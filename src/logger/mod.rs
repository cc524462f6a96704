//! The logger: a handle that decides what is logged, and adds its name and fields.

mod as_sink;
mod builder;
mod control;
mod core;
mod default_slot;
mod handle;
mod names;
mod scope;
#[cfg(feature = "tracing")]
mod spans;
mod submit;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use once_cell::race::OnceBox;
use rlog_sinks::internal::{Dispatcher, Message, Shortcuts, keeping_errno};
use rlog_sinks::{Error, Fields, Level, LogSink, Record, ToValue};

pub use builder::LoggerBuilder;
pub use submit::submit;

use crate::ambient::Around;
use crate::config::Config;
use crate::filter::Known;
use crate::pipeline::{IfUnopenable, Override};
use crate::verdict::Verdict;
use crate::{site, static_level};
use core::Core;
use handle::{Handle, Owner, Route};
use scope::Scope;
use submit::Successor;

/// A cheap handle to a set of sinks and the rules that guard them.
///
/// Clones and sub-loggers share the sinks. Dropping the last of them drains and closes the sinks. A logger
/// is itself a [`LogSink`], so one can forward to another.
///
/// ```
/// use rlog::{Logger, Value, sinks::MemorySink};
///
/// let memory = MemorySink::new();
/// let db = Logger::new(memory.clone()).child("db").with_field("tenant", "acme").with_prefix("[eu] ");
/// rlog::warn!(logger: db, "slow query");
///
/// let kept = memory.take();
/// let record = kept[0].as_record();
/// assert_eq!((record.logger(), record.message()), (Some("db"), "[eu] slow query"));
/// assert_eq!(record.field("tenant"), Some(Value::Str("acme")));
/// ```
#[derive(Clone)]
pub struct Logger {
    /// A copy of the name's key, which saves a filtered call two loads.
    key: u32,
    handle: Arc<Handle>,
}

/// A logger's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Records that were accepted and then lost, for any reason: once for each sink or queue that lost
    /// one. It falls again if a sink that was given up on writes its records after all.
    pub dropped: u64,
}

impl Logger {
    /// A logger that passes on whatever `sink` enables, and reads no settings.
    pub fn new(sink: impl LogSink + 'static) -> Self {
        Self::root(Some(Owner::start_lenient(Config::unfiltered(), Override::sink(sink))))
    }

    /// Starts a logger with a config, a sink or both.
    pub fn builder() -> LoggerBuilder {
        LoggerBuilder::default()
    }

    /// A logger from `config` that falls back to stderr rather than fail.
    pub(crate) fn lenient(config: Config) -> Self {
        Self::root(Some(Owner::start_lenient(config, Override::None)))
    }

    /// A logger from `config` that fails only for what the program itself has got wrong.
    pub(crate) fn checked(config: Config) -> Result<Self, Error> {
        Ok(Self::root(Some(Owner::start(config, Override::None, IfUnopenable::FailIfNamedInCode)?)))
    }

    #[cfg(feature = "log")]
    pub(crate) fn has_preset(&self) -> bool {
        self.core().has_preset()
    }

    fn root(owner: Option<Arc<Owner>>) -> Self {
        Self::of(Handle { owner, scope: Scope::root() })
    }

    fn of(handle: Handle) -> Self {
        Self { key: handle.scope.node.key, handle: Arc::new(handle) }
    }

    fn derive(&self, edit: impl FnOnce(&mut Scope)) -> Self {
        let mut handle = Handle::clone(&self.handle);
        edit(&mut handle.scope);
        Self::of(handle)
    }

    /// The sub-logger with this name. `child("db.pool")` is `child("db").child("pool")`.
    ///
    /// Names are remembered for as long as the logger lives, so put what varies in a field.
    #[must_use]
    pub fn child(&self, name: &str) -> Self {
        self.derive(|scope| scope.node = scope.node.descend(name))
    }

    /// A sub-logger that adds a field to each record.
    #[must_use]
    pub fn with_field(&self, key: &str, value: impl ToValue) -> Self {
        self.with_fields([(key, value)])
    }

    /// A sub-logger that adds these fields to each record.
    #[must_use]
    pub fn with_fields(&self, fields: impl IntoIterator<Item = (impl AsRef<str>, impl ToValue)>) -> Self {
        self.derive(|scope| fields.into_iter().for_each(|(key, value)| scope.add(key.as_ref(), value)))
    }

    /// A sub-logger that calls `value` once for each record that is really logged, and adds the result.
    ///
    /// What `value` logs has no lazy fields. If it panics, the field is `[formatting failed]`.
    #[must_use]
    pub fn with_lazy_field<V: ToValue>(
        &self,
        key: &str,
        value: impl Fn() -> V + Send + Sync + 'static,
    ) -> Self {
        self.derive(|scope| scope.add_lazy(key, value))
    }

    /// A sub-logger that begins each message with `prefix`, after any prefix of this one.
    #[must_use]
    pub fn with_prefix(&self, prefix: &str) -> Self {
        self.derive(|scope| scope.prefix += prefix)
    }

    /// The name that its records carry: the root's label, if it has one, and the names below it.
    pub fn label(&self) -> String {
        self.handle.route(|route| names::join(&route.core.filter.load().label, &route.path()))
    }

    /// The named children that have been asked for so far, by name.
    pub fn children(&self) -> Vec<Self> {
        let children = self.handle.scope.node.children();
        children.into_iter().map(|node| self.derive(|scope| scope.node = node)).collect()
    }

    /// The lowest level that the rules for its name and its sinks let through; `None` if there is none.
    pub fn level(&self) -> Option<Level> {
        Level::ALL.into_iter().find(|&level| self.wants(Known::Is(""), Known::Is(""), level, 1))
    }

    /// Whether it would log `level` from the calling file, going by its name and not by any target.
    /// [`log_enabled!`](crate::log_enabled) knows the target too.
    #[track_caller]
    pub fn is_enabled(&self, level: Level) -> bool {
        static_level::allows(level)
            && self.wants(Known::Is(Location::caller().file()), Known::Is(""), level, 1)
    }

    /// Switches off, or on again, every handle with this name and all below them.
    pub fn set_enabled(&self, enabled: bool) {
        self.handle.scope.node.switch(enabled);
        site::changed();
    }

    /// Logs a record that was made elsewhere, keeping its time, if the rules let it through.
    pub fn log(&self, record: &Record<'_>) {
        self.take(record, Dispatcher::log);
    }

    /// If the rules let `record` through, adds this logger's name and fields and has `deliver` take it.
    fn take<T>(
        &self,
        record: &Record<'_>,
        deliver: impl FnOnce(&Dispatcher, &Record<'_>, &mut Shortcuts, Successor) -> T,
    ) -> Option<T> {
        let (file, target) = (Known::Is(record.file().unwrap_or_default()), Known::Is(record.target()));
        let around = Around::Elsewhere(record.spans().unwrap_or_default());
        let fill = |message: &mut Message, fields: &mut Fields| {
            message.push_str(record.message());
            fields.append(record.fields());
        };
        self.wants(file, target, record.level(), record.depth().unwrap_or(1))
            .then(|| submit::compose(Some(self), around, || *record, fill, deliver))
    }

    /// Returns once everything logged before the call has been written. A console or a collector beside
    /// a main file is waited for one stall timeout in all. In a sink of this logger, it does nothing.
    ///
    /// # Errors
    /// If a sink has failed since this thread's last flush, or makes no progress for the stall timeout.
    pub fn flush(&self) -> Result<(), Error> {
        self.core().dispatcher.flush()
    }

    /// Flushes, closes the sinks and ends their threads. Later records go to stderr from WARN up, and the
    /// rest count as dropped.
    ///
    /// # Errors
    /// As for [`flush`](Self::flush). A sink of this logger gets `WouldBlock`, and the close follows
    /// when it has returned. So does a sink whose own records for this logger are still held.
    pub fn close(&self) -> Result<(), Error> {
        self.core().dispatcher.close()
    }

    /// Opens its files again at once. Without this they are checked before each write.
    ///
    /// # Errors
    /// If one cannot be opened.
    pub fn reopen(&self) -> Result<(), Error> {
        self.core().dispatcher.reopen()
    }

    /// The counters of this logger's family.
    pub fn stats(&self) -> Stats {
        Stats { dropped: self.core().dispatcher.dropped() }
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> u32 {
        self.key
    }

    /// [`flush`](Self::flush) that leaves a failure for the program's own call.
    pub(crate) fn flush_quietly(&self) {
        self.core().dispatcher.flush_quietly();
    }

    fn core(&self) -> Arc<Core> {
        self.handle.route(|route| route.core.clone())
    }

    /// Works out what is logged from this place, as far as that can be remembered.
    pub(crate) fn decide(&self, file: Known<'_>, target: Known<'_>) -> Verdict {
        self.handle.route(|route| limit(route.core.filter.load().verdict(file, target, &route.path()), route))
    }

    /// What is logged from this place, for a caller that has no call site to remember it in.
    #[inline]
    pub(crate) fn verdict(&self, file: Known<'_>, target: Known<'_>) -> Verdict {
        site::memoised(site::hash_of(file, target), self.key, || self.decide(file, target))
    }

    /// What is logged from any place.
    #[cfg(feature = "log")]
    pub(crate) fn widest_verdict(&self) -> Verdict {
        self.handle.route(|route| limit(route.core.filter.load().widest(), route))
    }

    #[inline]
    pub(crate) fn wants(&self, file: Known<'_>, target: Known<'_>, level: Level, depth: u32) -> bool {
        self.passes(self.verdict(file, target), level, depth)
    }

    #[inline]
    pub(crate) fn passes(&self, verdict: Verdict, level: Level, depth: u32) -> bool {
        !verdict.hides(level, depth) && (verdict.is_final() || submit::sinks_want(&self.handle, level))
    }
}

/// Narrows what the rules allow by the switches and by what the sinks want.
fn limit(rules: Verdict, route: Route<'_>) -> Verdict {
    // Every first call after a `fork` comes this way.
    route.core.dispatcher.revive();
    if route.is_off() { Verdict::NOTHING } else { rules.within(route.wanted) }
}

impl fmt::Debug for Logger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Handle { owner, scope } = &*self.handle;
        f.debug_struct("Logger")
            .field("name", &scope.node.path)
            // Not their values, which are redacted only on their way to a sink.
            .field("fields", &Vec::from_iter(scope.fields.iter().map(|(key, _)| key)))
            .field("follows_default", &owner.is_none())
            .finish_non_exhaustive()
    }
}

/// The handle that follows the default logger.
#[inline]
pub fn default_root() -> &'static Logger {
    static ROOT: OnceBox<Logger> = OnceBox::new();
    ROOT.get_or_init(|| keeping_errno(|| Box::new(Logger::root(None))))
}

/// The default logger, unless nothing has set one up or needed one yet.
pub fn existing_default() -> Option<&'static Logger> {
    default_slot::has_default().then(default_root)
}

pub fn install(logger: &Logger) {
    default_slot::install(&logger.handle);
}

/// Has panics logged to whichever logger is the default at the time.
pub fn log_panics() {
    let describe = |fields: &mut Fields, spans: &mut String| {
        Around::Thread.add(fields, spans);
        Around::Thread.add_hidden(fields);
    };
    Dispatcher::log_panics(describe, |record| {
        if let Some(logger) = existing_default() {
            logger.log(record);
        }
    });
}
