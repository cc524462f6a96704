//! Black-box tests, through the public API and child processes.
// What only the tests of Unix things use.
#![cfg_attr(not(unix), allow(dead_code, unused_imports))]
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

#[macro_use]
mod child;
mod evidence;
#[cfg(feature = "otlp")]
mod receiver;

#[cfg(feature = "log")]
mod bridges;
mod callbacks;
mod calls;
mod changes;
mod circles;
mod cli;
mod clocks;
mod collectors;
mod composed;
mod console;
mod context;
mod crash_safe;
#[cfg(unix)]
mod daemons;
mod defaults;
mod examples;
mod files;
mod formats;
mod forwarding;
#[cfg(all(feature = "log", feature = "tracing"))]
mod front_ends;
mod handler_at_exit;
#[cfg(unix)]
mod host;
mod lanes;
mod late_records;
mod limits;
#[cfg(unix)]
mod locks;
mod loggers;
mod losses;
mod macros;
#[cfg(unix)]
mod manual;
mod mistakes;
#[cfg(feature = "otlp")]
mod otlp;
mod outputs;
#[cfg(unix)]
mod pauses;
mod presets;
mod pretty;
mod process;
mod queue;
mod redaction;
mod reentry;
mod reload;
mod retention;
mod secrets;
mod settings;
mod shipping;
#[cfg(unix)]
mod signals;
mod simulation;
mod slips;
#[cfg(all(feature = "log", feature = "tracing"))]
mod spans;
#[cfg(unix)]
mod stalls;
mod stuck_handler;
#[cfg(unix)]
mod terminal;
#[cfg(all(unix, feature = "tls"))]
mod tls;
mod values;
mod waits;
#[cfg(windows)]
mod windows;
