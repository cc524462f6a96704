//! The one place that turns settings into sinks.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rlog_sinks::internal::{Lock, Monitor};
use rlog_sinks::{
    Address, BufferedSink, Colour, ConsoleSink, Error, FileSink, Format, Layout, Level, LogSink, Overflow,
    Period, ShipSink, WriterSink,
};

use crate::config::{Manner, Settings, Stream};

/// How long `flush` and `close` wait for a console or a collector that takes nothing.
const SIDE_PATIENCE: Duration = Duration::from_secs(1);

/// A shared value that is equal only to itself.
#[derive(Debug, Default)]
pub struct Same<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized> Clone for Same<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> PartialEq for Same<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// The writer given to `set_output`. Sinks share it so that its format can change.
pub type Output = Same<Lock<Box<dyn Write + Send>>>;

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.lock().flush()
    }
}

/// Everything that decides one destination. While its plan stays equal, a sink is kept.
#[derive(Clone, PartialEq)]
pub enum Plan {
    File(Box<FilePlan>),
    Console { stream: Stream, threshold: Level, layout: Layout, queued: bool },
    Collector(Address),
    Writer(Output, Layout),
    Given(Same<Monitor>),
}

#[derive(Clone, PartialEq)]
pub struct FilePlan {
    path: PathBuf,
    layout: Layout,
    manner: Manner,
    header: Option<Same<Lock<String>>>,
    max_bytes: Option<u64>,
    generations: Option<u32>,
    period: Option<Period>,
    compress: bool,
    max_age: Option<Duration>,
    max_total_bytes: Option<u64>,
    overflow: Overflow,
    crash_safe: bool,
}

/// The destinations that `settings` ask for, with `output` in place of the stream and the file.
pub fn plan(
    settings: &Settings,
    manner: &Manner,
    header: Option<&Same<Lock<String>>>,
    output: Option<&Output>,
) -> Vec<Plan> {
    let file = settings.file.get().map(|path| {
        Plan::File(Box::new(FilePlan {
            path,
            layout: layout(settings, &manner.file_format),
            manner: manner.clone(),
            header: header.cloned(),
            max_bytes: settings.max_bytes.get(),
            generations: settings.generations.get(),
            period: settings.rotate.get().flatten(),
            compress: settings.compress.get().unwrap_or_default(),
            max_age: settings.max_age.get(),
            max_total_bytes: settings.max_total_bytes.get(),
            overflow: settings.overflow.get().unwrap_or_default(),
            crash_safe: settings.crash_safe.get().unwrap_or_default(),
        }))
    });
    let threshold = settings.console_level.get().map_or(Some(Level::Trace), |threshold| threshold.lowest());
    let console = settings.stream.get().filter(|stream| *stream != Stream::None).zip(threshold).map(
        |(stream, threshold)| Plan::Console {
            stream,
            threshold,
            layout: layout(settings, &manner.console_format),
            queued: manner.queued_console,
        },
    );
    let local = match output {
        Some(output) => [Some(Plan::Writer(output.clone(), layout(settings, &manner.file_format))), None],
        None => [file, console],
    };
    local.into_iter().chain([settings.ship_to.get().map(Plan::Collector)]).flatten().collect()
}

fn layout(settings: &Settings, usual: &Format) -> Layout {
    let mut layout = Layout::new(settings.format.get().flatten().unwrap_or_else(|| usual.clone()))
        .show_time(!settings.no_time.get().unwrap_or_default())
        .thread_id(settings.thread_id.get().unwrap_or_default());
    if let Some(caller_info) = settings.caller_info.get() {
        layout = layout.caller_info(caller_info);
    }
    settings.time_format.get().into_iter().fold(layout, Layout::time_format)
}

/// What happens when a file cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfUnopenable {
    Fail,
    /// Say so, send its records to stderr, and keep trying.
    UseStderr,
}

impl Plan {
    pub fn is_file(&self) -> bool {
        matches!(self, Self::File(_))
    }

    pub fn build(&self, unopenable: IfUnopenable) -> Result<Arc<Monitor>, Error> {
        let side_queue = || BufferedSink::builder().overflow(Overflow::Drop).stall_timeout(SIDE_PATIENCE);
        Ok(Arc::new(match self {
            Self::Given(sink) => return Ok(sink.0.clone()),
            Self::File(file) => Monitor::new(file.build(unopenable)?),
            Self::Writer(output, layout) => {
                Monitor::new(WriterSink::new(output.clone()).format(layout.clone()))
            }
            Self::Collector(address) => {
                Monitor::new(side_queue().build(ShipSink::new(address.clone()).wait_for_collector(true)))
            }
            Self::Console { stream, threshold, layout, queued } => {
                let open = if *stream == Stream::Stdout { ConsoleSink::stdout } else { ConsoleSink::stderr };
                let console = open(*threshold).format(layout.clone());
                if *queued { Monitor::new(side_queue().build(console)) } else { Monitor::new(console) }
            }
        }))
    }
}

impl FilePlan {
    fn build(&self, unopenable: IfUnopenable) -> Result<impl LogSink + use<>, Error> {
        let mut file = FileSink::builder(&self.path)
            .format(self.layout.clone())
            .naming(self.manner.naming)
            .sync(self.manner.sync);
        let by_time = self.period.is_some();
        let by_size =
            self.max_bytes.is_some() || self.generations.is_some() || self.max_total_bytes.is_some();
        if !(by_time || by_size || self.compress || self.max_age.is_some()) {
            file = file.max_bytes(u64::MAX).generations(u32::MAX);
        }
        macro_rules! if_set {
            ($($method:ident($value:expr)),+) => {$(
                if let Some(value) = $value {
                    file = file.$method(value);
                }
            )+};
        }
        if_set!(max_bytes(self.max_bytes), generations(self.generations), rotate(self.period));
        if_set!(max_age(self.max_age), max_total_bytes(self.max_total_bytes));
        if_set!(header(self.header.clone().map(|text| move || text.0.lock().clone())));
        #[cfg(feature = "gzip")]
        if_set!(compress(Some(self.compress)));
        if unopenable == IfUnopenable::UseStderr {
            file = file.fallback(
                ConsoleSink::stderr(Level::Trace).format(self.layout.clone()).colour(Colour::Never),
            );
        }
        Ok(BufferedSink::builder().overflow(self.overflow).crash_safe(self.crash_safe).build(file.open()?))
    }
}
