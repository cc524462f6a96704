//! What carries rlog's records: [`Level`], [`Record`], [`LogSink`], the formats, the queue and every sink.
//!
//! Depend on `rlog-rs`, which has all of this at `rlog` and `rlog::sinks`. This crate reads no
//! `RLOG_` setting and knows no level rule.

// Each module uses only those before it. `tests/layers.rs` checks that.
mod characters;

mod guard;

mod os;

#[doc(hidden)]
pub mod spelling;

mod error;

mod level;

mod runtime;

mod record;

mod format;

mod spool;

mod losses;

#[macro_use]
mod sink;

mod wrapper;

mod queue;

mod destination;

mod dispatch;

pub use destination::{
    Address, ChannelSink, ConsoleSink, Facility, FileSink, FileSinkBuilder, FnSink, MemorySink, Naming,
    NopSink, Period, ShipSink, WriterSink, set_console_hook,
};
pub use error::{Error, Loss};
pub use format::{Colour, CustomFormat, Encoder, Format, Key, Layout, Pattern, TimeFormat};
pub use level::Level;
pub use queue::{BufferedSink, BufferedSinkBuilder, Overflow};
pub use record::{FieldIter, Fields, ListIter, OwnedRecord, Record, ToValue, Value};
pub use runtime::environment::trust_environment;
pub use runtime::errors::set_error_handler;
pub use runtime::progress::set_stall_timeout;
pub use runtime::signals::flush_on_signals;
pub use sink::LogSink;
pub use wrapper::{FailoverSink, FilterSink, FlightRecorderSink, MultiSink, RateLimitSink};

/// What `rlog-rs` needs beyond the above. It may change in any version.
#[doc(hidden)]
pub mod internal {
    // To run sinks.
    pub use crate::destination::check_spool_place;
    pub use crate::dispatch::{Dispatcher, Output, Policy, Shortcuts};
    pub use crate::runtime::Lock;
    pub use crate::spool::CrashSafety;

    // To make a record.
    pub use crate::os::keeping_errno;
    #[cfg(feature = "serde")]
    pub use crate::record::Serialized;
    pub use crate::record::{Failure, LazyField, Message, Origin};

    // To read settings, and report on them.
    pub use crate::destination::masking;
    pub use crate::format::escape::json_string;
    pub use crate::runtime::environment;
    pub use crate::runtime::errors::report_always as report_error;
    pub use crate::spelling;
}
