//! The record that a panic leaves in the log.

use std::backtrace::Backtrace;
use std::panic::PanicHookInfo;
use std::thread;

use super::Dispatcher;
use crate::guard::panic_message;
use crate::level::Level;
use crate::record::{Fields, Kind, OwnedRecord, Record};
use crate::runtime::{environment, panics};

/// Adds the fields and the names of spans that are in force on the calling thread.
type Describe = fn(&mut Fields, &mut String);

impl Dispatcher {
    /// Has `log` called with the record of each panic, to which `describe` has added on the thread that panicked.
    pub fn log_panics(describe: Describe, log: fn(&Record<'_>)) {
        panics::log_panics(move |panic| {
            let record = record_of(panic, describe);
            Box::new(move || log(&record.as_record()))
        });
    }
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
