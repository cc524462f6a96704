//! Where records end.

mod channel;
mod closure;
mod console;
mod file;
mod memory;
mod net;
mod nop;
mod writer;

pub use channel::ChannelSink;
pub use closure::FnSink;
pub use console::{ConsoleSink, set_console_hook};
pub use file::{FileSink, FileSinkBuilder, Naming, Period, check_spool_place};
pub use memory::MemorySink;
pub use net::{Address, Facility, ShipSink, masking};
pub use nop::NopSink;
pub use writer::WriterSink;
