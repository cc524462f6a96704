//! Puts a logger together from a sink, a config or both.

use std::fmt;

use rlog_sinks::{Error, LogSink};

use super::Logger;
use super::handle::Owner;
use crate::config::Config;
use crate::pipeline::{IfUnopenable, Override};

/// The parts of a [`Logger`].
///
/// | Given | Levels | Destinations |
/// | --- | --- | --- |
/// | a sink | whatever the sink enables | the sink |
/// | a config | the config's, live | the config's, live |
/// | both | the config's, live | the sink |
///
/// For the config's destinations and a sink as well, build it with the config and call [`Logger::add_sink`].
#[derive(Default)]
#[must_use]
pub struct LoggerBuilder {
    sink: Override,
    config: Option<Config>,
}

impl LoggerBuilder {
    /// The sink to log to. For several, use a [`MultiSink`](crate::sinks::MultiSink).
    pub fn sink(self, sink: impl LogSink + 'static) -> Self {
        Self { sink: Override::sink(sink), ..self }
    }

    /// The settings, or a [`Preset`](crate::Preset).
    pub fn config(self, config: impl Into<Config>) -> Self {
        Self { config: Some(config.into()), ..self }
    }

    /// Reads the conf file, if the config names one, and starts the logger.
    ///
    /// # Errors
    /// If the config's file cannot be opened, or it was given a size or count of zero.
    pub fn build(self) -> Result<Logger, Error> {
        let usual = if matches!(self.sink, Override::None) { Config::new } else { Config::unfiltered };
        Owner::start(self.config.unwrap_or_else(usual), self.sink, IfUnopenable::Fail)
            .map(Some)
            .map(Logger::root)
    }
}

impl fmt::Debug for LoggerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoggerBuilder").field("config", &self.config).finish_non_exhaustive()
    }
}
