//! What stands behind a `Logger`, and how it finds its settings.

use std::borrow::Cow;
use std::sync::Arc;

use rlog_sinks::Error;

use super::core::Core;
use super::default_slot;
use super::names::join;
use super::scope::Scope;
use crate::config::Config;
use crate::pipeline::{IfUnopenable, Override};
use crate::verdict::Verdict;

/// Closes the logger when its last handle goes. Threads of rlog's own hold the [`Core`] alone.
#[derive(Debug)]
pub struct Owner(pub Arc<Core>);

impl Owner {
    pub fn start(
        config: Config,
        replacement: Override,
        unopenable: IfUnopenable,
    ) -> Result<Arc<Self>, Error> {
        Core::start(config, replacement, unopenable).map(Self).map(Arc::new)
    }

    pub fn start_lenient(config: Config, replacement: Override) -> Arc<Self> {
        Arc::new(Self(Core::start_lenient(config, replacement)))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.dispatcher.close_quietly();
    }
}

#[derive(Clone, Debug)]
pub struct Handle {
    /// `None` follows whichever default is installed at the time of each call.
    pub owner: Option<Arc<Owner>>,
    pub scope: Scope,
}

/// A handle with its logger found. One that follows the default has that logger's scope around its own.
#[derive(Clone, Copy, Debug)]
pub struct Route<'a> {
    pub core: &'a Arc<Core>,
    /// What its sinks want.
    pub wanted: Verdict,
    outer: Option<&'a Scope>,
    inner: &'a Scope,
}

impl Handle {
    /// Calls `visit` with the route.
    pub fn route<T>(&self, visit: impl FnOnce(Route<'_>) -> T) -> T {
        if let Some(owner) = &self.owner {
            let (core, wanted) = (&owner.0, owner.0.wanted());
            return visit(Route { core, wanted, outer: None, inner: &self.scope });
        }
        let mut default = default_slot::installed();
        let wanted = loop {
            let wanted = default.owner.0.wanted();
            // It may be closed only because another has just taken its place.
            match default.owner.0.is_closed().then(default_slot::installed) {
                Some(successor) if !Arc::ptr_eq(&successor, &default) => default = successor,
                _ => break wanted,
            }
        };
        visit(Route { core: &default.owner.0, wanted, outer: Some(&default.scope), inner: &self.scope })
    }
}

impl<'a> Route<'a> {
    /// The logger's name below the root.
    pub fn path(self) -> Cow<'a, str> {
        match (self.outer.map_or("", |outer| &outer.node.path), self.inner.node.path.as_str()) {
            (path, "") | ("", path) => path.into(),
            (outer, inner) => join(outer, inner).into(),
        }
    }

    pub fn is_off(self) -> bool {
        self.inner.node.is_off() || self.outer.is_some_and(|outer| outer.node.is_off())
    }
}
