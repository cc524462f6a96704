//! The way of one record: formatted once into this thread's buffers, with no lock held, then
//! handed to the sinks.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rlog_sinks::internal::nesting::{self, Nesting};
use rlog_sinks::internal::{Message, echo, invalid, trouble};
use rlog_sinks::{Fields, OwnedRecord, Record};

use super::core::Core;
use super::handle::{CachedDefault, Handle, installed_core};
use super::reentry;
use crate::pipeline::Outputs;

#[derive(Default)]
struct Scratch {
    message: Message,
    fields: Fields,
    label: String,
    default: CachedDefault,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> =
        const { RefCell::new(Scratch { message: Message::new(), fields: Fields::new(), label: String::new(), default: CachedDefault::new() }) };
}

/// Empties the buffers after use, even if a value's formatting panics.
struct InUse<'a>(&'a mut Scratch);

impl Drop for InUse<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.message.clear();
        self.0.fields.clear();
    }
}

/// Logs `record` with the message and fields that `fill` appends. The caller has checked the level.
#[inline]
pub fn submit(handle: Option<&Handle>, record: &Record<'_>, fill: impl Fn(&mut Message, &mut Fields)) {
    let run = |scratch: &mut Scratch| complete(handle, record, InUse(scratch).0, &fill);
    let reused = SCRATCH.try_with(|scratch| scratch.try_borrow_mut().map(|mut scratch| run(&mut scratch)));
    if !matches!(reused, Ok(Ok(()))) {
        // A `Display` implementation or a thread-local's destructor is logging.
        with_fresh_scratch(&run);
    }
}

#[cold]
fn with_fresh_scratch(run: &dyn Fn(&mut Scratch)) {
    run(&mut Scratch::default());
}

#[inline]
fn complete(
    handle: Option<&Handle>,
    record: &Record<'_>,
    scratch: &mut Scratch,
    fill: impl Fn(&mut Message, &mut Fields),
) {
    let Scratch { message, fields, label, default } = scratch;
    let route = default.route(handle);
    route.outer.begin(message, fields);
    route.inner.into_iter().for_each(|inner| inner.begin(message, fields));
    fill(message, fields);

    let state = route.core().state.load();
    let path = route.path();
    let name = match (state.filter.label.as_str(), &*path) {
        ("", "") => record.logger().unwrap_or_default(),
        (name, "") | ("", name) => name,
        (root, path) => {
            label.clear();
            label.extend([root, ".", path]);
            label
        }
    };
    let record = record.with_message(message.finish()).with_fields(fields).with_logger(name);
    match (&state.outputs, nesting::current()) {
        (Some(outputs), Nesting::Outside) => reentry::enter(route.core(), false, || outputs.log(&record)),
        _ => deliver_with_care(route.core(), route.follows_default, &record),
    }
}

/// For a record that a sink logged, or whose logger was closed while it was being formatted.
#[cold]
fn deliver_with_care(core: &Arc<Core>, follows_default: bool, record: &Record<'_>) {
    match nesting::current() {
        Nesting::Outside => deliver(core, follows_default, record, false),
        Nesting::InSink if reentry::is_inside_any() => {
            let (core, record) = (core.clone(), OwnedRecord::from(&echo(*record)));
            reentry::defer(move || deliver(&core, follows_default, &record.as_record(), true));
        }
        Nesting::InSink => deliver(core, follows_default, &echo(*record), true),
        Nesting::InEcho => {
            core.refused.fetch_add(1, Relaxed);
            trouble::report(invalid(
                "a sink logged while it handled a sink's record; that is dropped, to prevent a loop",
            ));
        }
    }
}

fn deliver(core: &Arc<Core>, follows_default: bool, record: &Record<'_>, is_echo: bool) {
    let log = |outputs: &Outputs| reentry::enter(core, is_echo, || outputs.log(record));
    if core.state.load().outputs.as_deref().map(log).is_none() && follows_default {
        // The default was closed because another took its place.
        if let Some(successor) = installed_core().filter(|successor| !Arc::ptr_eq(successor, core)) {
            deliver(&successor, true, record, is_echo);
        }
    }
}
