//! What carries rlog's records: [`Level`], [`Record`], [`LogSink`], the formats, the queue and every sink.
//!
//! Depend on `rlog-rs`, which has all of this at `rlog` and `rlog::sinks`. This crate reads no
//! `RLOG_` setting and knows no default logger.

// First, because the others use its macros.
#[macro_use]
mod sink;

mod channel;
mod closure;
mod console;
mod error;
mod failover;
mod file;
mod filter;
mod flight_recorder;
mod format;
mod level;
mod memory;
mod monitor;
mod multi;
mod net;
mod nop;
mod os;
mod queue;
mod rate_limit;
mod record;
mod runtime;
mod spool;
mod writer;

pub use channel::ChannelSink;
pub use closure::FnSink;
pub use console::ConsoleSink;
pub use error::{Error, Loss};
pub use failover::FailoverSink;
pub use file::{FileSink, FileSinkBuilder, Naming, Period};
pub use filter::FilterSink;
pub use flight_recorder::FlightRecorderSink;
pub use format::{Colour, CustomFormat, Encoder, Format, Key, Layout, Pattern, TimeFormat};
pub use level::Level;
pub use memory::MemorySink;
pub use multi::MultiSink;
pub use net::{Address, Facility, ShipSink};
pub use nop::NopSink;
pub use queue::{BufferedSink, BufferedSinkBuilder, Overflow};
pub use rate_limit::RateLimitSink;
pub use record::{FieldIter, Fields, OwnedRecord, Record, ToValue, Value};
pub use runtime::outlet::set_error_handler;
pub use runtime::progress::set_stall_timeout;
pub use runtime::signals::flush_on_signals;
pub use sink::LogSink;
pub use writer::WriterSink;

/// Plumbing that `rlog-rs` shares. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::invalid;
    pub use crate::level::LevelSet;
    pub use crate::monitor::Monitor;
    pub use crate::os::{fork_epoch, program_name};
    pub use crate::record::{Message, at_site, echo, off_console};
    pub use crate::runtime::{Lock, NoFork, PerProcess, guarded, unpoisoned};
    pub use crate::runtime::{lifecycle, nesting, outlet, progress, signals, thread};
    pub use crate::spool::Journaled;
}
