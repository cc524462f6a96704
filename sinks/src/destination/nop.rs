//! The sink that wants nothing.

use std::io;

use crate::{level::Level, record::Record, sink::LogSink};

/// Enables no level, so calls to a logger with this sink evaluate no argument.
#[derive(Clone, Copy, Debug, Default)]
pub struct NopSink;

impl LogSink for NopSink {
    fn log(&self, _: &Record<'_>) -> io::Result<()> {
        Ok(())
    }

    fn is_enabled(&self, _: Level) -> bool {
        false
    }

    plain_destination!();
}
