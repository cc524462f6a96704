//! What stands behind a `Logger`, and how it finds its sinks.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwapOption;
use rlog_sinks::internal::{Lock, Message, trouble};
use rlog_sinks::{Error, Fields};

use super::core::Core;
use super::names::{Node, join};
use crate::config::Config;
use crate::pipeline::{IfUnopenable, Override};
use crate::site;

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

    /// A logger whose start cannot fail: nothing was given in code, and a file falls back to stderr.
    pub fn start_lenient(config: Config, replacement: Override) -> Arc<Self> {
        Self::start(config, replacement, IfUnopenable::UseStderr).unwrap_or_else(|error| {
            trouble::tell(error);
            Self::start_lenient(Config::new(), Override::None)
        })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        // A failure has been reported, and there is nobody to return it to.
        let _ = self.0.close();
    }
}

/// A name below the root, and what it adds to each record.
#[derive(Clone, Debug)]
pub struct Scope {
    pub node: Arc<Node>,
    pub prefix: String,
    /// The fields that were attached up to the last lazy one, in order.
    earlier: Vec<(Fields, LazyField)>,
    /// Those attached after it.
    pub fields: Fields,
}

/// Adds one field whose value is computed for each record.
#[derive(Clone)]
pub struct LazyField(pub Arc<dyn Fn(&mut Fields) + Send + Sync>);

impl fmt::Debug for LazyField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LazyField")
    }
}

impl Scope {
    pub fn root() -> Self {
        Self { node: Node::root(), prefix: String::new(), fields: Fields::new(), earlier: Vec::new() }
    }

    pub fn attach_lazy(&mut self, lazy: LazyField) {
        self.earlier.push((std::mem::take(&mut self.fields), lazy));
    }

    /// Begins a record with the prefix and the fields.
    #[inline]
    pub fn begin(&self, message: &mut Message, fields: &mut Fields) {
        if !self.prefix.is_empty() {
            message.push_str(&self.prefix);
        }
        for (before, lazy) in &self.earlier {
            fields.append(before.iter());
            lazy.0(fields);
        }
        fields.append(self.fields.iter());
    }

    /// `inner` as a scope inside this one.
    fn nest(&self, inner: &Self) -> Self {
        let mut nested = Self { node: self.node.descend(&inner.node.path), ..self.clone() };
        nested.prefix += &inner.prefix;
        for (before, lazy) in &inner.earlier {
            nested.fields.append(before.iter());
            nested.attach_lazy(lazy.clone());
        }
        nested.fields.append(inner.fields.iter());
        nested
    }
}

#[derive(Clone, Debug)]
pub struct Handle {
    /// `None` follows whichever default is installed at the time of each call.
    pub owner: Option<Arc<Owner>>,
    pub scope: Scope,
}

/// The default logger.
#[derive(Debug)]
pub struct Installed {
    owner: Arc<Owner>,
    scope: Scope,
}

static DEFAULT: ArcSwapOption<Installed> = ArcSwapOption::const_empty();
/// Rises after each change of `DEFAULT`.
static GENERATION: AtomicU64 = AtomicU64::new(0);
/// Held while the first default is made or any is swapped.
static INSTALLING: Lock<()> = Lock::new(());

/// The default logger's core, if there is one yet.
pub fn installed_core() -> Option<Arc<Core>> {
    DEFAULT.load().as_ref().map(|installed| installed.owner.0.clone())
}

/// Makes `handle` the default, and drains and closes the one before unless they share their sinks.
pub fn install(handle: &Handle) {
    let new = route(handle, |route| Installed {
        owner: route.owner.clone(),
        scope: route.inner.map_or_else(|| route.outer.clone(), |inner| route.outer.nest(inner)),
    });
    let core = new.owner.0.clone();
    let outputs = core.state.load().outputs.clone();
    let hold = |held| outputs.iter().for_each(|outputs| outputs.hold(held));
    hold(true);
    let old = {
        let _installing = INSTALLING.lock();
        DEFAULT.swap(Some(Arc::new(new)))
    };
    GENERATION.fetch_add(1, Ordering::Release);
    site::settings_changed();
    if let Some(old) = old.filter(|old| !Arc::ptr_eq(&old.owner.0, &core)) {
        // The error of a stall or a failed write has been reported.
        let _ = old.owner.0.close();
    }
    hold(false);
}

/// The default logger, which is made now if the program logs without having set one up.
#[cold]
fn installed() -> Arc<Installed> {
    DEFAULT.load_full().unwrap_or_else(|| {
        trouble::postponing(|| {
            let _installing = INSTALLING.lock();
            DEFAULT.load_full().unwrap_or_else(|| {
                let made = Arc::new(Installed {
                    owner: Owner::start_lenient(Config::from_env(), Override::None),
                    scope: Scope::root(),
                });
                DEFAULT.store(Some(made.clone()));
                made
            })
        })
    })
}

/// One thread's copy of the default logger, which spares each call two atomic writes.
#[derive(Debug, Default)]
pub struct CachedDefault(Option<(u64, Arc<Installed>)>);

impl CachedDefault {
    pub const fn new() -> Self {
        Self(None)
    }

    /// The route of `handle`, or of the default logger itself.
    #[inline]
    pub fn route<'a>(&'a mut self, handle: Option<&'a Handle>) -> Route<'a> {
        Route::of(handle, || {
            let generation = GENERATION.load(Ordering::Acquire);
            self.0.take_if(|(seen, _)| *seen != generation);
            &self.0.get_or_insert_with(|| (generation, installed())).1
        })
    }
}

/// A handle with its sinks found. One that follows the default has that logger's scope around its own.
#[derive(Clone, Copy, Debug)]
pub struct Route<'a> {
    owner: &'a Arc<Owner>,
    pub outer: &'a Scope,
    pub inner: Option<&'a Scope>,
    pub follows_default: bool,
}

/// Calls `visit` with the route of `handle`.
#[inline]
pub fn route<T>(handle: &Handle, visit: impl FnOnce(Route<'_>) -> T) -> T {
    let (default, made) = (DEFAULT.load(), OnceCell::new());
    visit(Route::of(Some(handle), || default.as_deref().unwrap_or_else(|| made.get_or_init(installed))))
}

impl<'a> Route<'a> {
    #[inline]
    fn of(handle: Option<&'a Handle>, default: impl FnOnce() -> &'a Installed) -> Self {
        if let Some(Handle { owner: Some(owner), scope }) = handle {
            return Self { owner, outer: scope, inner: None, follows_default: false };
        }
        let Installed { owner, scope } = default();
        Self { owner, outer: scope, inner: handle.map(|handle| &handle.scope), follows_default: true }
    }

    #[inline]
    pub fn core(self) -> &'a Arc<Core> {
        &self.owner.0
    }

    /// The logger's name below the root.
    #[inline]
    pub fn path(self) -> Cow<'a, str> {
        match (self.outer.node.path.as_str(), self.inner.map_or("", |inner| &inner.node.path)) {
            (path, "") | ("", path) => path.into(),
            (outer, inner) => join(outer, inner).into(),
        }
    }

    pub fn is_off(self) -> bool {
        self.outer.node.is_off() || self.inner.is_some_and(|inner| inner.node.is_off())
    }
}
