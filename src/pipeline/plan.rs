//! The one place that turns settings into sinks.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rlog_sinks::internal::{Lock, Output};
use rlog_sinks::{
    Address, BufferedSink, Colour, ConsoleSink, Error, FileSink, Format, Layout, Level, LogSink, Overflow,
    Period, ShipSink, WriterSink,
};

use super::shared_writer::WeakWriter;
use crate::config::{Manner, Settings, Stream};

/// The text that each new file opens with. It is equal only to itself.
#[derive(Clone, Debug, Default)]
pub struct Header(pub Arc<Lock<String>>);

impl PartialEq for Header {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Everything that decides one destination. While its plan stays equal, a sink is kept.
#[derive(Clone, PartialEq)]
pub enum Plan {
    File(Box<FilePlan>),
    Console { stream: Stream, threshold: Level, layout: Layout, queued: bool },
    Collector(Address),
    Writer(WeakWriter, Layout),
}

#[derive(Clone, PartialEq)]
pub struct FilePlan {
    path: PathBuf,
    layout: Layout,
    manner: Manner,
    header: Option<Header>,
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
    header: Option<&Header>,
    output: Option<&WeakWriter>,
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
    if let Some(time_format) = settings.time_format.get() {
        layout = layout.time_format(time_format);
    }
    layout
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

    /// Whether the queue that was built for `other` can serve this plan too.
    pub fn keeps_queue_of(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(a), Self::File(b)) => {
                (&a.path, a.overflow, a.crash_safe) == (&b.path, b.overflow, b.crash_safe)
            }
            (
                Self::Console { stream, threshold, queued: true, .. },
                Self::Console { stream: old_stream, threshold: old_threshold, queued: true, .. },
            ) => (stream, threshold) == (old_stream, old_threshold),
            _ => false,
        }
    }

    /// The sink, without its queue. A file takes the place of the one in `last_file`.
    pub fn destination(
        &self,
        unopenable: IfUnopenable,
        last_file: &mut Weak<FileSink>,
    ) -> Result<Box<dyn LogSink>, Error> {
        Ok(match self {
            Self::File(file) => {
                let file = Arc::new(file.build(unopenable, last_file.upgrade().as_deref())?);
                *last_file = Arc::downgrade(&file);
                Box::new(file)
            }
            Self::Writer(writer, layout) => {
                Box::new(WriterSink::new(writer.upgrade()).format(layout.clone()))
            }
            Self::Collector(address) => Box::new(ShipSink::new(address.clone()).wait_for_collector(true)),
            Self::Console { stream, threshold, layout, .. } => {
                let open = if *stream == Stream::Stdout { ConsoleSink::stdout } else { ConsoleSink::stderr };
                Box::new(open(*threshold).format(layout.clone()))
            }
        })
    }

    /// `destination` behind the queue that it is to have, if any.
    pub fn output(&self, destination: Box<dyn LogSink>) -> Output {
        let queue = BufferedSink::builder();
        match self {
            Self::File(file) => {
                Output::queued(queue.overflow(file.overflow).crash_safe(file.crash_safe), destination)
            }
            Self::Collector(_) | Self::Console { queued: true, .. } => {
                Output::queued(queue.side(), destination)
            }
            Self::Writer(..) | Self::Console { .. } => Output::new(destination),
        }
    }
}

impl FilePlan {
    fn build(&self, unopenable: IfUnopenable, earlier: Option<&FileSink>) -> Result<FileSink, Error> {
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
        file.open_after(earlier)
    }
}
