//! Which logger is the default, and each thread's copy of that answer.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use rlog_sinks::Fields;
use rlog_sinks::internal::{Dispatcher, Lock, keeping_errno};

use super::handle::{Handle, Owner};
use super::names::join;
use super::scope::Scope;
use crate::config::Config;
use crate::pipeline::Override;
use crate::site;

/// The default logger.
#[derive(Debug)]
pub struct Installed {
    pub owner: Arc<Owner>,
    pub scope: Scope,
}

impl Installed {
    fn dispatcher(&self) -> &Arc<Dispatcher> {
        &self.owner.0.dispatcher
    }
}

static DEFAULT: Lock<Option<Arc<Installed>>> = Lock::new();
static HAS_DEFAULT: AtomicBool = AtomicBool::new(false);

pub fn has_default() -> bool {
    HAS_DEFAULT.load(SeqCst)
}

/// The default logger's dispatcher, if there is a default.
pub fn dispatcher() -> Option<Arc<Dispatcher>> {
    DEFAULT.lock().as_ref().map(|default| default.dispatcher().clone())
}

/// To be called after a logger's outputs have changed, in case it is the default.
pub fn update_signals() {
    if let Some(default) = &*DEFAULT.lock() {
        default.dispatcher().decide_on_signals();
    }
}

/// The default logger, which is made now if the program logs without having set one up.
pub fn installed() -> Arc<Installed> {
    static MAKING: Lock<()> = Lock::new();
    loop {
        if let Some(default) = DEFAULT.lock().clone() {
            return default;
        }
        let _making = MAKING.lock();
        if !has_default() {
            let owner = Owner::start_lenient(Config::from_env(), Override::None);
            swap(|present| {
                present.is_none().then(|| Installed { owner: owner.clone(), scope: Scope::root() })
            });
        }
    }
}

/// Makes `handle` the default, and drains and closes the one before unless they share their sinks.
pub fn install(handle: &Handle) {
    let owner = handle.owner.as_ref();
    if owner.is_none() {
        installed();
    }
    let mut change = None;
    // Dropped last, since it may be the last handle to the old logger.
    let _old = swap(|present| {
        let Some(owner) = owner else {
            return present
                .map(|it| Installed { owner: it.owner.clone(), scope: it.scope.nest(&handle.scope) });
        };
        let old = present.filter(|present| !Arc::ptr_eq(&present.owner, owner));
        change = old.map(|old| owner.0.dispatcher.take_over_from(old.dispatcher()));
        Some(Installed { owner: owner.clone(), scope: handle.scope.clone() })
    });
    site::changed();
    if let Some(change) = change {
        change.wait();
    }
}

/// Installs what `make` gives for the present default, if anything, and returns that one. A call that
/// finds the old default closed meanwhile waits for the lock, and so finds the new one.
fn swap(make: impl FnOnce(Option<&Installed>) -> Option<Installed>) -> Option<Arc<Installed>> {
    let mut default = DEFAULT.lock();
    let new = make(default.as_deref())?;
    // Under the lock, so that no thread logs to the old one after another has to the new.
    site::forget();
    HAS_DEFAULT.store(true, SeqCst);
    new.dispatcher().decide_on_signals();
    default.replace(Arc::new(new))
}

/// What one thread needs of the default logger to log to it without a shared write. It may be kept
/// for long after that logger is replaced, so it holds nothing of the user's.
#[derive(Debug)]
pub struct LocalCopy {
    generation: u64,
    pub dispatcher: Arc<Dispatcher>,
    /// The label and the names below it.
    pub name: String,
    pub scope: CopiedScope,
    /// Those that the settings give every record.
    pub fields: Fields,
}

#[derive(Debug)]
pub enum CopiedScope {
    /// It adds nothing to a record.
    Bare,
    Plain(Scope),
    /// It has closures, and is looked up for each record.
    Lazy(Weak<Installed>),
}

impl LocalCopy {
    /// The copy in `slot`, made anew if anything has changed.
    #[inline(always)]
    pub fn current(slot: &mut Option<Self>) -> &Self {
        let generation = site::generation();
        if slot.as_ref().is_some_and(|copy| copy.generation != generation) {
            Self::discard(slot);
        }
        slot.get_or_insert_with(|| Self::new(generation))
    }

    #[cold]
    fn discard(slot: &mut Option<Self>) {
        keeping_errno(|| *slot = None);
    }

    #[cold]
    fn new(generation: u64) -> Self {
        let installed = keeping_errno(installed);
        let (core, scope) = (&installed.owner.0, &installed.scope);
        let filter = core.filter.load();
        Self {
            generation,
            dispatcher: core.dispatcher.clone(),
            name: join(&filter.label, &scope.node.path),
            fields: filter.fields.clone(),
            scope: match scope {
                _ if scope.has_lazy_fields() => CopiedScope::Lazy(Arc::downgrade(&installed)),
                _ if scope.is_bare() => CopiedScope::Bare,
                _ => CopiedScope::Plain(scope.clone()),
            },
        }
    }
}
