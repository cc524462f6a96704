//! Puts panics in the default logger's files.

use std::panic::{self, PanicHookInfo};
use std::sync::Once;
use std::thread;

use rlog_sinks::internal::nesting::{self, Nesting};
use rlog_sinks::internal::thread::supervise;
use rlog_sinks::internal::{NoFork, lifecycle, off_console};
use rlog_sinks::{Level, OwnedRecord, Record};

use crate::logger;

/// Adds the hook, once. The one before it drains the queues and then prints the panic as usual.
pub fn install_hook() {
    static HOOK: Once = Once::new();
    // The standard library refuses to change the hook during a panic.
    if HOOK.is_completed() || thread::panicking() {
        return;
    }
    let _gate = NoFork::enter();
    lifecycle::install_hooks();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            log(panic);
            previous(panic);
        }));
    });
}

fn log(panic: &PanicHookInfo<'_>) {
    // A sink's own panic is caught and reported as its error.
    let Some(logger) = logger::existing_default().filter(|_| nesting::current() == Nesting::Outside) else {
        return;
    };
    let payload = panic.payload();
    let text =
        payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(String::as_str));
    let place = panic.location().map_or_else(|| "an unknown place".into(), ToString::to_string);
    let (file, line) = panic.location().map_or(("", 0), |location| (location.file(), location.line()));
    let thread = thread::current();
    let message = format!(
        "thread '{}' panicked at {place}: {}",
        thread.name().unwrap_or("<unnamed>"),
        text.unwrap_or("no message")
    );
    let record = OwnedRecord::from(&off_console(
        Record::now(Level::Critical, &message).with_target("panic").with_location(file, line),
    ));
    // On another thread, because a second panic inside this hook would abort the process.
    let _ = supervise(move || {
        logger.log(&record.as_record());
        Ok(())
    });
}
