//! A logger's sinks: built from its settings, and kept across changes that do not concern them.

mod plan;
mod shared_writer;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Weak;

use rlog_sinks::internal::{Output, Role};
use rlog_sinks::{Error, FileSink, LogSink};

pub use plan::IfUnopenable;

use crate::config::{Config, Manner, Preset, Stream};
use plan::{Header, Plan};
use shared_writer::{SharedWriter, WeakWriter};

/// What the program puts in the place of the configured destinations.
#[derive(Default)]
pub enum Override {
    #[default]
    None,
    /// A sink, for good.
    Sink(Output),
    /// A writer, for as long as the stream and the file are set as they are.
    Writer(SharedWriter),
}

impl Override {
    pub fn sink(sink: impl LogSink + 'static) -> Self {
        Self::Sink(Output::new(sink))
    }

    pub fn writer(writer: impl Write + Send + 'static) -> Self {
        Self::Writer(SharedWriter::new(writer))
    }
}

/// The override that is in force.
#[derive(Clone, Default)]
enum Overridden {
    #[default]
    No,
    BySink,
    ByWriter {
        writer: WeakWriter,
        stream: Option<Stream>,
        file: Option<PathBuf>,
    },
}

/// How the outputs that the dispatcher runs came about.
#[derive(Clone, Default)]
pub struct Pipeline {
    overridden: Overridden,
    /// One for each output, in their order, unless the program gave a sink.
    plans: Vec<Plan>,
    /// The settings as each new file of the `log.config` preset opens with them.
    header: Header,
    /// The file, which is kept until the next one is open.
    file: Weak<FileSink>,
}

pub struct Update {
    pub outputs: Vec<(Output, Role)>,
    /// Those that have kept their queue and got a new destination.
    pub switched: Vec<Output>,
}

impl Pipeline {
    /// Brings the `running` outputs in line with `config` and, if there is one, a new override.
    pub fn update(
        &mut self,
        config: &Config,
        replacement: Option<Override>,
        running: Vec<(Output, Role)>,
        unopenable: IfUnopenable,
    ) -> Result<Update, Error> {
        let settings = config.settings();
        let (stream, file) = (settings.stream.get(), settings.file.get());
        match (&replacement, &self.overridden) {
            (Some(Override::Sink(output)), _) => {
                (self.overridden, self.plans) = (Overridden::BySink, Vec::new());
                return Ok(Update { outputs: vec![(output.clone(), Role::Main)], switched: Vec::new() });
            }
            (Some(Override::Writer(writer)), _) => {
                self.overridden = Overridden::ByWriter { writer: writer.downgrade(), stream, file };
            }
            (_, Overridden::BySink) => return Ok(Update { outputs: running, switched: Vec::new() }),
            (_, Overridden::ByWriter { stream: old_stream, file: old_file, .. })
                if (old_stream, old_file) == (&stream, &file) => {}
            _ => self.overridden = Overridden::No,
        }
        let header = (config.preset() == Some(Preset::LogConfig)).then_some(&self.header);
        let writer =
            if let Overridden::ByWriter { writer, .. } = &self.overridden { Some(writer) } else { None };
        self.carry_out(
            plan::plan(&settings, &Manner::of(config.preset()), header, writer),
            &running,
            unopenable,
        )
    }

    fn carry_out(
        &mut self,
        plans: Vec<Plan>,
        running: &[(Output, Role)],
        unopenable: IfUnopenable,
    ) -> Result<Update, Error> {
        let has_file = plans.iter().any(Plan::is_file);
        let (mut outputs, mut switched) = (Vec::new(), Vec::new());
        // Only the file can fail, and it comes first, so a failure has changed nothing.
        for plan in &plans {
            let earlier =
                self.plans.iter().zip(running).find(|(old, _)| plan == *old || plan.keeps_queue_of(old));
            let output = match earlier {
                Some((old, (output, _))) => {
                    if plan != old {
                        output.switch(plan.destination(unopenable, &mut self.file)?);
                        switched.push(output.clone());
                    }
                    output.clone()
                }
                None => plan.output(plan.destination(unopenable, &mut self.file)?),
            };
            outputs.push((output, if has_file && !plan.is_file() { Role::Side } else { Role::Main }));
        }
        self.plans = plans;
        Ok(Update { outputs, switched })
    }

    /// Updates the header. Returns it if the `log.config` preset has a change of settings to log.
    pub fn describe(&self, config: &Config) -> Option<String> {
        let text = (config.preset()? == Preset::LogConfig)
            .then(|| format!("Settings {}", config.to_log_config()))?;
        let earlier = std::mem::replace(&mut *self.header.0.lock(), text.clone());
        (!earlier.is_empty() && earlier != text).then_some(text)
    }

    /// Writes an AUDIT line to the file alone, whatever the level rules say.
    pub fn note(&self, outputs: &[(Output, Role)], text: &str) {
        for (_, (output, _)) in self.plans.iter().zip(outputs).filter(|(plan, _)| plan.is_file()) {
            output.note(text);
        }
    }
}
