//! The way of one record: formatted once into this thread's buffers, with no lock held, then
//! handed to the dispatcher.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;

use rlog_sinks::internal::{Message, Shortcuts};
use rlog_sinks::{Fields, Level, Record};

use super::default_slot::{self, CopiedScope, LocalCopy};
use super::handle::Handle;

#[derive(Default)]
struct Scratch {
    message: Message,
    fields: Fields,
    name: String,
    default: Option<LocalCopy>,
    shortcuts: Shortcuts,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> =
        const { RefCell::new(Scratch { message: Message::new(), fields: Fields::new(), name: String::new(), default: None, shortcuts: Shortcuts::new() }) };
}

/// Empties the buffers after use, even if a value's formatting panics.
struct InUse<'a>(&'a mut Scratch);

impl Drop for InUse<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.message.clear();
        self.0.fields.clear();
    }
}

#[inline(always)]
fn with_scratch(mut run: impl FnMut(&mut Scratch)) {
    let reused =
        SCRATCH.try_with(|scratch| scratch.try_borrow_mut().map(|mut scratch| run(InUse(&mut scratch).0)));
    if !matches!(reused, Ok(Ok(()))) {
        // A `Display` implementation, a sink or a thread-local's destructor is logging.
        with_fresh_scratch(&mut run);
    }
}

#[cold]
fn with_fresh_scratch(run: &mut dyn FnMut(&mut Scratch)) {
    run(&mut Scratch::default());
}

/// Logs the record that `begin` makes, with the message and fields that `fill` appends. The caller
/// has checked the level.
#[inline(always)]
pub fn submit<'a>(
    handle: Option<&Handle>,
    begin: impl Fn() -> Record<'a>,
    fill: impl Fn(&mut Message, &mut Fields),
) {
    with_scratch(
        #[inline(always)]
        |Scratch { message, fields, name, default, shortcuts }| {
            let record = begin();
            let label;
            let (dispatcher, successor, root): (_, fn() -> _, _) =
                match handle.and_then(|handle| handle.owner.as_ref()) {
                    Some(owner) => {
                        label = owner.0.has_label.load(Relaxed).then(|| owner.0.filter.load());
                        (&owner.0.dispatcher, || None, label.as_ref().map_or("", |filter| &filter.label))
                    }
                    None => {
                        let default = LocalCopy::current(default);
                        if !matches!(default.scope, CopiedScope::Bare) {
                            begin_with(&default.scope, message, fields);
                        }
                        (&default.dispatcher, default_slot::dispatcher, default.name.as_str())
                    }
                };
            if let Some(handle) = handle {
                handle.scope.begin(message, fields);
            }
            fill(message, fields);
            let name = match (root, handle.map_or("", |handle| &handle.scope.node.path)) {
                ("", "") => record.logger().unwrap_or_default(),
                (name, "") | ("", name) => name,
                (root, path) => {
                    name.clear();
                    name.extend([root, ".", path]);
                    name
                }
            };
            dispatcher
                .log(&record.with_message(message.finish()).with_fields(fields).with_logger(name), shortcuts, successor);
        },
    );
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
    if let Some(owner) = &handle.owner {
        return owner.0.dispatcher.wants(level).unwrap_or(false);
    }
    // If that default has just been replaced, its successor decides when it is given the record.
    let mut wanted = true;
    with_scratch(|scratch| {
        wanted = LocalCopy::current(&mut scratch.default).dispatcher.wants(level).unwrap_or(true)
    });
    wanted
}
