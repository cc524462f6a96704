//! The way of one record: formatted once into this thread's buffers, with no lock held, then
//! handed to the dispatcher.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rlog_sinks::internal::{Dispatcher, Message, Shortcuts, keeping_errno};
use rlog_sinks::{Fields, Level, Record};

use super::Logger;
use super::default_slot::{self, CopiedScope, LocalCopy};
use super::handle::Handle;
use crate::ambient::Around;

#[derive(Default)]
struct Scratch {
    message: Message,
    fields: Fields,
    name: String,
    spans: String,
    default: Option<LocalCopy>,
    shortcuts: Shortcuts,
}

thread_local!(static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) });

/// This thread's buffers, which go back empty even if a value's formatting panics.
struct InUse(Option<Box<Scratch>>);

impl InUse {
    #[inline(always)]
    fn take() -> Self {
        Self(SCRATCH.try_with(Cell::take).ok().flatten())
    }

    /// New ones if a `Display` implementation, a sink or a thread-local's destructor is logging.
    #[inline(always)]
    fn scratch(&mut self) -> &mut Scratch {
        self.0.get_or_insert_with(new_scratch)
    }
}

#[cold]
fn new_scratch() -> Box<Scratch> {
    Box::default()
}

impl Drop for InUse {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(mut scratch) = self.0.take() {
            scratch.message.clear();
            scratch.fields.clear();
            let _ = SCRATCH.try_with(|slot| slot.set(Some(scratch)));
        }
    }
}

/// Logs the record that `begin` makes to `logger`, or the default one, with the message and fields
/// that `fill` appends. The caller has checked the level.
#[inline(always)]
pub fn submit<'a>(
    logger: Option<&Logger>,
    around: Around<'_>,
    begin: impl FnOnce() -> Record<'a>,
    fill: impl FnOnce(&mut Message, &mut Fields),
) {
    compose(logger, around, begin, fill, Dispatcher::log);
}

/// Finds the dispatcher that takes a record if the logger's own has closed.
pub type Successor = fn() -> Option<Arc<Dispatcher>>;

/// Makes the record as [`submit`] does, and has `deliver` give it to the dispatcher.
#[inline(always)]
pub fn compose<'a, T>(
    logger: Option<&Logger>,
    around: Around<'_>,
    begin: impl FnOnce() -> Record<'a>,
    fill: impl FnOnce(&mut Message, &mut Fields),
    deliver: impl FnOnce(&Dispatcher, &Record<'_>, &mut Shortcuts, Successor) -> T,
) -> T {
    let (handle, mut in_use) = (logger.map(|logger| &*logger.handle), InUse::take());
    let filter;
    let Scratch { message, fields, name, spans, default, shortcuts } = in_use.scratch();
    let (dispatcher, successor, root): (_, Successor, _) =
        match handle.and_then(|handle| handle.owner.as_ref()) {
            Some(owner) => {
                filter = owner.0.adds_to_records.load(Relaxed).then(|| owner.0.filter.load());
                if let Some(filter) = &filter {
                    fields.append_all(&filter.fields);
                }
                (&owner.0.dispatcher, || None, filter.as_ref().map_or("", |filter| &filter.label))
            }
            None => {
                let default = LocalCopy::current(default);
                fields.append_all(&default.fields);
                if !matches!(default.scope, CopiedScope::Bare) {
                    begin_with(&default.scope, message, fields);
                }
                (&default.dispatcher, default_slot::dispatcher, default.name.as_str())
            }
        };
    if let Some(handle) = handle {
        handle.scope.begin(message, fields);
    }
    let spans = if around.may_add() {
        spans.clear();
        around.add(fields, spans);
        spans.as_str()
    } else {
        ""
    };
    fill(message, fields);
    if !spans.is_empty() && fields.has_replaced() {
        around.add_hidden(fields);
    }

    let (message, record) = (message.finish(), begin());
    let name = match (root, handle.map_or("", |handle| &handle.scope.node.path)) {
        (name, "") | ("", name) => name,
        (root, path) => {
            name.clear();
            name.extend([root, ".", path]);
            name
        }
    };
    let record = record.with_message(message).with_fields(fields).taken_by(name).with_spans(spans);
    deliver(dispatcher, &record, shortcuts, successor)
}

#[inline(never)]
fn begin_with(scope: &CopiedScope, message: &mut Message, fields: &mut Fields) {
    match scope {
        CopiedScope::Bare => {}
        CopiedScope::Plain(scope) => scope.begin(message, fields),
        CopiedScope::Lazy(installed) => {
            installed.upgrade().unwrap_or_else(default_slot::installed).scope.begin(message, fields);
        }
    }
}

/// Whether the sinks of `handle` want `level` now.
pub fn sinks_want(handle: &Handle, level: Level) -> bool {
    keeping_errno(|| {
        if let Some(owner) = &handle.owner {
            return owner.0.dispatcher.wants(level);
        }
        let mut in_use = InUse::take();
        let known = &LocalCopy::current(&mut in_use.scratch().default).dispatcher;
        // If that default has just been replaced, its successor decides when it is given the record.
        let is_replaced = || default_slot::dispatcher().is_some_and(|present| !Arc::ptr_eq(&present, known));
        known.wants(level) || (known.levels().is_none() && is_replaced())
    })
}
