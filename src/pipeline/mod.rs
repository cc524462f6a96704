//! A logger's sinks: built from its settings, and kept across changes that do not concern them.

mod outputs;
mod plan;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use rlog_sinks::internal::{Lock, Monitor, off_console};
use rlog_sinks::{Error, Level, LogSink, Record};

pub use outputs::{Destination, Outputs, Role, each};
pub use plan::IfUnopenable;

use crate::config::{Config, Manner, Preset, Settings, Stream};
use plan::{Output, Plan, Same};

/// What the program has put in the place of the configured destinations.
#[derive(Clone, Default)]
pub enum Override {
    #[default]
    None,
    /// A sink, for good.
    Sink(Arc<Monitor>),
    /// A writer, for as long as the stream and the file are set as they were.
    Writer { output: Output, stream: Option<Stream>, file: Option<PathBuf> },
}

impl Override {
    pub fn sink(sink: impl LogSink + 'static) -> Self {
        Self::Sink(Arc::new(Monitor::new(sink)))
    }

    pub fn writer(writer: impl Write + Send + 'static, settings: &Settings) -> Self {
        Self::Writer {
            output: Same(Arc::new(Lock::new(Box::new(writer)))),
            stream: settings.stream.get(),
            file: settings.file.get(),
        }
    }
}

#[derive(Default)]
pub struct Pipeline {
    pub replacement: Override,
    running: Vec<(Plan, Destination)>,
    /// Sinks that have been replaced and are still draining.
    retiring: Vec<Destination>,
    /// What sinks that are gone had dropped.
    dropped_earlier: u64,
    /// The settings as each new file of the `log.config` preset opens with them.
    header: Same<Lock<String>>,
}

impl Pipeline {
    /// Brings the sinks in line with `config`. Returns the new outputs if they differ from the old.
    pub fn update(
        &mut self,
        config: &Config,
        unopenable: IfUnopenable,
    ) -> Result<Option<Arc<Outputs>>, Error> {
        let settings = config.settings();
        if let Override::Writer { stream, file, .. } = &self.replacement
            && (stream.as_ref(), file.as_ref()) != (settings.stream.value(), settings.file.value())
        {
            self.replacement = Override::None;
        }
        let header = (config.preset() == Some(Preset::LogConfig)).then_some(&self.header);
        let plans = match &self.replacement {
            Override::Sink(sink) => vec![Plan::Given(Same(sink.clone()))],
            Override::Writer { output, .. } => {
                plan::plan(&settings, &Manner::of(config.preset()), header, Some(output))
            }
            Override::None => plan::plan(&settings, &Manner::of(config.preset()), header, None),
        };
        if plans.iter().eq(self.running.iter().map(|(plan, _)| plan)) {
            return Ok(None);
        }
        let has_file = plans.iter().any(Plan::is_file);
        let start = |plan: Plan| {
            let kept = self.running.iter().find(|(old, _)| *old == plan).map(|(_, old)| Ok(old.sink.clone()));
            let role = if plan.is_file() {
                Role::File
            } else if has_file {
                Role::Side
            } else {
                Role::Main
            };
            let destination = Destination { sink: kept.unwrap_or_else(|| plan.build(unopenable))?, role };
            Ok((plan, destination))
        };
        let running = plans.into_iter().map(start).collect::<Result<Vec<_>, Error>>()?;
        let old = std::mem::replace(&mut self.running, running);
        let gone = old.into_iter().filter(|(plan, _)| self.running.iter().all(|(new, _)| new != plan));
        self.retiring.extend(gone.map(|(_, destination)| destination));
        Ok(Some(Outputs::new(self.running.iter().map(|(_, destination)| destination.clone()).collect())))
    }

    pub fn retiring(&self) -> Vec<Destination> {
        self.retiring.clone()
    }

    /// Forgets the retiring sinks, which have been closed, but not what they dropped.
    pub fn retired(&mut self) {
        self.dropped_earlier +=
            self.retiring.drain(..).map(|destination| destination.sink.dropped()).sum::<u64>();
    }

    /// Gives up every sink of a closed logger, to be dropped with no lock held.
    pub fn release(&mut self) -> Self {
        std::mem::replace(self, Self { dropped_earlier: self.dropped(), ..Self::default() })
    }

    pub fn dropped(&self) -> u64 {
        let destinations = self.running.iter().map(|(_, destination)| destination).chain(&self.retiring);
        self.dropped_earlier + destinations.map(|destination| destination.sink.dropped()).sum::<u64>()
    }

    /// Updates the header. Returns it if the `log.config` preset has a change of settings to log.
    pub fn describe(&self, config: &Config) -> Option<String> {
        let text = (config.preset()? == Preset::LogConfig)
            .then(|| format!("Settings {}", config.to_log_config()))?;
        let earlier = std::mem::replace(&mut *self.header.0.lock(), text.clone());
        (!earlier.is_empty() && earlier != text).then_some(text)
    }
}

/// Writes an AUDIT record to the file alone, whatever the level rules say.
pub fn note(outputs: &Outputs, text: &str) {
    let record =
        off_console(Record::now(Level::Audit, text).with_target("rlog").with_location(file!(), line!()));
    for destination in outputs.destinations.iter().filter(|destination| destination.role == Role::File) {
        let _ = destination.sink.log(&record);
    }
}
