//! Which logger is the default, and each thread's copy of that answer.

use std::sync::{Arc, Weak};

use rlog_sinks::Fields;
use rlog_sinks::internal::{Dispatcher, Registry, keeping_errno};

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

impl AsRef<Arc<Dispatcher>> for Installed {
    fn as_ref(&self) -> &Arc<Dispatcher> {
        &self.owner.0.dispatcher
    }
}

pub static REGISTRY: Registry<Installed> = Registry::new(site::forget, site::tell_listeners);

/// The default logger, which is made now if the program logs without having set one up.
pub fn installed() -> Arc<Installed> {
    REGISTRY.default_or(|| Installed {
        owner: Owner::start_lenient(Config::from_env(), Override::None),
        scope: Scope::root(),
    })
}

/// Makes `handle` the default, and drains and closes the one before unless they share their sinks.
pub fn install(handle: &Handle) {
    match &handle.owner {
        Some(owner) => REGISTRY.set_default(Installed { owner: owner.clone(), scope: handle.scope.clone() }),
        None => {
            installed();
            REGISTRY.adjust_default(|it| Installed {
                owner: it.owner.clone(),
                scope: it.scope.nest(&handle.scope),
            });
        }
    }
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
