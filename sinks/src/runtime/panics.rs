//! The panic hook: it logs the panic and drains the queues, and then calls the hook before it.

use std::backtrace::Backtrace;
use std::panic::{self, PanicHookInfo};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::context::{self, Callback};
use super::drains::{self, Occasion};
use super::fork::Gate;
use super::guard::panic_message;
use super::worker::Limit;
use super::{Lock, Task, environment, lifecycle};
use crate::level::Level;
use crate::record::{Fields, Kind, OwnedRecord, Record};

/// Adds the fields and the names of spans that are in force on the calling thread.
pub type Describe = fn(&mut Fields, &mut String);
pub type Log = fn(&Record<'_>);

static LOG: Lock<Option<(Describe, Log)>> = Lock::new();

/// Has the queues drained on a panic.
pub(crate) fn drain_on_panic() {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    install(&INSTALLED);
}

/// Has `log` called with the record of each panic too, on a helper thread. The hook is installed
/// afresh, since the program may have replaced the one that its first sink brought.
pub(crate) fn log_panics(describe: Describe, log: Log) {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.load(SeqCst) {
        *LOG.lock() = Some((describe, log));
        install(&INSTALLED);
    }
}

fn install(installed: &AtomicBool) {
    // Held so that two threads do not each chain their hook to the same one.
    static INSTALLING: Lock<()> = Lock::new();
    // The standard library refuses to change the hook during a panic.
    if installed.load(SeqCst) || thread::panicking() {
        return;
    }
    let (_gate, _installing) = (Gate::pass(), INSTALLING.lock());
    if !installed.swap(true, SeqCst) {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let first = context::call_back(Callback::PanicHook, || {
                on_panic(panic);
                previous(panic);
            });
            first.unwrap_or_else(|| previous(panic));
        }));
    }
}

fn on_panic(panic: &PanicHookInfo<'_>) {
    let place = context::place();
    // rlog catches these itself, and the sink may hold what a drain would wait for.
    let guarded = [Callback::ErrorHandler, Callback::LazyField, Callback::SinkDrop];
    let is_caught = place.driver.is_some() || guarded.into_iter().any(|callback| place.is_in(callback));
    if is_caught && cfg!(not(panic = "abort")) {
        return;
    }
    let log = *LOG.lock();
    let record = log.map(|(describe, log)| (record_of(panic, describe), log));
    let deadline = lifecycle::brief_deadline();
    if let Some((record, log)) = record {
        // On another thread, because a second panic inside this hook would abort the process.
        let _ = Task::spawn(move || log(&record.as_record())).wait(Limit::until(deadline));
    }
    drains::drain_all(Occasion::Precaution(deadline));
}

fn record_of(panic: &PanicHookInfo<'_>, describe: Describe) -> OwnedRecord {
    let (mut fields, mut spans) = (Fields::new(), String::new());
    describe(&mut fields, &mut spans);
    let place = panic.location().map_or_else(|| "an unknown place".into(), ToString::to_string);
    let (file, line) = panic.location().map_or(("", 0), |location| (location.file(), location.line()));
    let (thread, text) = (thread::current(), panic_message(panic.payload()));
    let mut message =
        format!("thread '{}' panicked at {place}: {text}", thread.name().unwrap_or("<unnamed>"));
    if let Some(trace) = backtrace() {
        message.extend(["\nstack backtrace:\n", &trace]);
    }
    let record = Record::now(Level::Critical, &message).with_target("panic").with_location(file, line);
    OwnedRecord::from(&record.with_fields(&fields).with_spans(&spans).of_kind(Kind::Panic).off_console())
}

/// The trace that `RUST_BACKTRACE` asks for. As in Rust's own, the short one has only the frames between two markers.
fn backtrace() -> Option<String> {
    let style = environment::variable("RUST_BACKTRACE").filter(|style| style != "0")?;
    if style == "full" {
        return Some(format!("{:#}", Backtrace::force_capture()));
    }
    let trace = Backtrace::force_capture().to_string();
    let hook = trace.lines().position(|line| line.contains("__rust_end_short_backtrace"));
    let frames = trace.lines().skip(hook.map_or(0, |at| at + 1));
    let frames = frames.skip_while(|line| line.trim_start().starts_with("at "));
    Some(Vec::from_iter(frames.take_while(|line| !line.contains("__rust_begin_short_backtrace"))).join("\n"))
}
