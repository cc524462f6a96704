//! A logger's sinks: built from its settings, and kept across changes that do not concern them.

mod destination;
mod plan;
mod routing;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Weak;

use rlog_sinks::internal::{Output, Policy, report_error};
use rlog_sinks::{Error, Fields, FileSink, Layout, LogSink};

pub use destination::IfUnopenable;

use crate::config::{Config, Preset, PresetOptions, Replaced, Roster, Running, Settings, Stream, invalid};
use crate::filter::Filter;
use destination::{Built, Header, Plan};
use plan::Entry;
use routing::Routing;

/// What the program puts in the place of the configured destinations, or beside them.
#[derive(Default)]
pub enum Override {
    #[default]
    None,
    /// A sink, for good.
    Sink(Output),
    /// A writer, for as long as the stream and the file are set as they are.
    Writer(Output),
    /// A sink beside the others.
    Added(Output),
}

impl Override {
    pub fn sink(sink: impl LogSink + 'static) -> Self {
        Self::Sink(Output::new(sink))
    }

    pub fn writer(writer: impl Write + Send + 'static) -> Self {
        Self::Writer(Output::writer(writer))
    }

    pub fn added(sink: impl LogSink + 'static) -> Self {
        Self::Added(Output::new(sink))
    }
}

/// The override that is in force. Its output is the first of the program's own.
#[derive(Clone, Default)]
enum Overridden {
    #[default]
    No,
    BySink,
    ByWriter {
        /// `None` until the writer has been given one.
        layout: Option<Layout>,
        stream: Option<Stream>,
        file: Option<PathBuf>,
    },
}

/// How the outputs that the dispatcher runs came about.
#[derive(Clone, Default)]
pub struct Pipeline {
    overridden: Overridden,
    /// One for each configured output, in their order. The program's own sinks come after those.
    entries: Vec<Entry>,
    /// For each entry its file, if it has one, which is kept until the next one is open.
    files: Vec<Weak<FileSink>>,
    /// The settings as each new file of the `log.config` preset opens with them.
    header: Header,
    routing: Routing,
    /// What is wrong with the named outputs, and has been told.
    faults: Vec<Error>,
}

pub struct Update {
    pub outputs: Vec<Output>,
    /// Those that have kept their queue and got a new destination.
    pub switched: Vec<Output>,
    pub filter: Filter,
    pub policy: Policy,
}

/// The outputs, and those among them that have been switched.
type Carried = (Vec<Output>, Vec<Output>);

impl Pipeline {
    /// Brings the `running` outputs in line with `config` and, if there is one, a new override.
    pub fn update(
        &mut self,
        config: &Config,
        replacement: Option<Override>,
        mut running: Vec<Output>,
        unopenable: IfUnopenable,
    ) -> Result<Update, Error> {
        let settings = config.settings();
        let preset = PresetOptions::of(config.preset());
        let mut own = running.split_off(self.entries.len().min(running.len()));
        self.override_with(replacement.as_ref(), &settings, &mut own);
        if let (Overridden::ByWriter { layout, .. }, Some(writer)) = (&mut self.overridden, own.first_mut()) {
            let wanted = plan::file_layout(&settings, &preset.file_format);
            if layout.replace(wanted.clone()).as_ref() != Some(&wanted) {
                *writer = writer.formatted(wanted);
            }
        }
        let roster = Roster::of(&settings, self.replaced());
        let header = (config.preset() == Some(Preset::LogConfig)).then_some(&self.header);
        let entries = plan::plan(&settings, &roster, &preset, header, self.replaced());
        let mut faults = roster.faults();
        // A marker cannot take effect at the same record as the secrets do, but a new queue does.
        let may_switch = self.routing.secrets == settings.secrets();
        let (mut outputs, switched) =
            self.carry_out(entries, running, may_switch, unopenable, &mut faults)?;
        faults.iter().filter(|fault| !self.faults.contains(fault)).cloned().for_each(report_error);
        self.faults = faults;
        outputs.append(&mut own);
        let (demand, policy) = self.routing.route(&settings, &self.entries, &mut outputs);
        let filter = Filter::new(&settings, demand, policy.fields().clone());
        Ok(Update { outputs, switched, filter, policy })
    }

    /// Takes `replacement` in among the program's `own` outputs, and drops the one that it or the settings outdate.
    fn override_with(&mut self, replacement: Option<&Override>, settings: &Settings, own: &mut Vec<Output>) {
        let (stream, file) = (settings.stream.get(), settings.main_file().cloned());
        let is_outdated = match (&self.overridden, replacement) {
            (Overridden::No, _) => false,
            (_, Some(Override::Writer(_))) => true,
            (Overridden::ByWriter { stream: a, file: b, .. }, _) => (a, b) != (&stream, &file),
            (Overridden::BySink, _) => false,
        };
        if is_outdated {
            self.overridden = Overridden::No;
            own.remove(0);
        }
        match replacement {
            Some(Override::Sink(output)) => {
                (self.overridden, *own) = (Overridden::BySink, vec![output.clone()])
            }
            Some(Override::Writer(output)) => {
                self.overridden = Overridden::ByWriter { layout: None, stream, file };
                own.insert(0, output.clone());
            }
            Some(Override::Added(output)) => own.push(output.clone()),
            Some(Override::None) | None => {}
        }
    }

    /// What `explain` must know of the `outputs` that it runs.
    pub fn running(&self, outputs: &[Output]) -> Running {
        let main_file = self.entries.iter().zip(outputs).find(|(entry, _)| entry.is_main_file());
        Running { replaced: self.replaced(), why_no_spool: main_file.and_then(|(_, it)| it.why_no_spool()) }
    }

    fn replaced(&self) -> Replaced {
        match self.overridden {
            Overridden::No => Replaced::Nothing,
            Overridden::ByWriter { .. } => Replaced::StreamAndFile,
            Overridden::BySink => Replaced::Everything,
        }
    }

    /// Builds every new sink before it touches a running one, so a failure has changed nothing.
    fn carry_out(
        &mut self,
        planned: Vec<Entry>,
        running: Vec<Output>,
        may_switch: bool,
        unopenable: IfUnopenable,
        faults: &mut Vec<Error>,
    ) -> Result<Carried, Error> {
        let has_file = planned.iter().any(Entry::is_main_file);
        let mut free: Vec<_> = self.entries.iter().zip(running).collect();
        let (mut outputs, mut switches, mut files) = (Vec::new(), Vec::new(), Vec::new());
        let mut entries = Vec::new();
        for entry in &planned {
            let Entry { plan, name, .. } = entry;
            let fits = |old: &Entry| *plan == old.plan || (may_switch && plan.keeps_queue_of(&old.plan));
            // A file is known by its path. Several outputs may share a stream or a collector.
            let is_same = |old: &Entry| fits(old) && (plan.path().is_some() || old.name == *name);
            let earlier = free.iter().position(|(old, _)| is_same(old)).map(|at| free.remove(at));
            let mut file = self.file_before(entry, &planned);
            let mut build = || plan.build(entry.if_unopenable(unopenable), &mut file);
            let output = match earlier {
                Some((old, output)) if old.plan == *plan => Ok(output),
                Some((_, output)) => {
                    build().map(|sink| switches.push((output.clone(), sink))).map(|()| output)
                }
                None => build().map(|sink| new_output(plan, sink)),
            };
            match (output, name) {
                (Err(fault), Some(name)) if entry.is_optional() => {
                    faults.push(invalid(format_args!("the output {name} is left out: {fault}")));
                }
                (output, _) => {
                    outputs.push(if has_file && entry.is_backed_by_file() {
                        output?.secondary()
                    } else {
                        output?.main()
                    });
                    files.push(file);
                    entries.push(entry.clone());
                }
            }
        }
        (self.entries, self.files) = (entries, files);
        let switch = |(output, sink): (Output, Built)| {
            output.switch(sink.boxed());
            output
        };
        Ok((outputs, switches.into_iter().map(switch).collect()))
    }

    /// The file that is open at the path of `entry`, or else the one that it had before unless another of
    /// the `planned` takes that over.
    fn file_before(&self, entry: &Entry, planned: &[Entry]) -> Weak<FileSink> {
        let is_left = |old: &Entry| planned.iter().all(|new| new.plan.path() != old.plan.path());
        let files = || self.entries.iter().zip(&self.files).filter(|(old, _)| old.plan.path().is_some());
        let same_path = files().find(|(old, _)| old.plan.path() == entry.plan.path());
        same_path
            .or_else(|| files().find(|(old, _)| old.name == entry.name && is_left(old)))
            .map(|(_, file)| file.clone())
            .unwrap_or_default()
    }

    /// Updates the header. Returns it if the `log.config` preset has a change of settings to log.
    pub fn describe(&self, config: &Config) -> Option<String> {
        let text = (config.preset()? == Preset::LogConfig)
            .then(|| format!("Settings {}", config.to_log_config()))?;
        let earlier = self.header.0.swap(text.clone().into());
        (!earlier.is_empty() && *earlier != text).then_some(text)
    }

    /// Writes an AUDIT line to the main file alone, whatever the level rules say.
    pub fn note(&self, outputs: &[Output], text: &str, fields: &Fields) {
        for (_, output) in self.entries.iter().zip(outputs).filter(|(entry, _)| entry.is_main_file()) {
            output.note(text, fields);
        }
    }
}

/// `sink` behind the queue that it is to have, if any.
fn new_output(plan: &Plan, sink: Built) -> Output {
    match (plan.queue(), sink) {
        (Some(queue), sink) => Output::queued(queue, sink.boxed()),
        (None, Built::Console(console)) => Output::console(*console),
        (None, Built::Other(sink)) => Output::new(sink),
    }
}
