//! The plan of one sink, and how it is built.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use rlog_sinks::internal::CrashSafety;
use rlog_sinks::{
    Address, BufferedSink, BufferedSinkBuilder, Colour, ConsoleSink, Error, FileSink, FilterSink, Layout,
    Level, LogSink, Naming, Overflow, Period, ShipSink,
};

use crate::config::Stream;

/// Calls each method of a builder whose value is `Some`.
macro_rules! if_set {
    ($builder:ident: $($method:ident($value:expr)),+) => {$(
        if let Some(value) = $value {
            $builder = $builder.$method(value);
        }
    )+};
}

/// The text that each new file opens with. It is equal only to itself.
#[derive(Clone, Debug, Default)]
pub struct Header(pub Arc<ArcSwap<String>>);

impl PartialEq for Header {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Everything that decides one destination. While its plan stays equal, a sink is kept.
#[derive(Clone, PartialEq)]
pub enum Plan {
    File(Box<FilePlan>),
    Console { stream: Stream, layout: Layout, queue: Option<Queue>, minds_closed_pipe: bool },
    Collector { address: Address, tls: TlsFiles, layout: Layout, queue: Queue },
}

/// The PEM files that the settings name for a collector.
#[derive(Clone, Default, PartialEq)]
pub struct TlsFiles {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

/// The queue before a console or a collector.
#[derive(Clone, Copy, PartialEq)]
pub enum Queue {
    /// It never holds the program up.
    BestEffort,
    Plain(Overflow),
}

#[derive(Clone, PartialEq)]
pub struct FilePlan {
    pub path: PathBuf,
    pub layout: Layout,
    pub naming: Naming,
    pub sync: bool,
    pub header: Option<Header>,
    pub max_bytes: Option<u64>,
    pub generations: Option<u32>,
    pub period: Option<Period>,
    pub compress: bool,
    pub max_age: Option<Duration>,
    pub max_total_bytes: Option<u64>,
    pub overflow: Overflow,
    pub crash_safety: CrashSafety,
    /// From this level up a console has the file's records too, so the fallback leaves them out.
    pub on_console_from: Option<Level>,
}

/// What happens when a file cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfUnopenable {
    Fail,
    /// One whose path the program has given fails. Any other uses stderr.
    FailIfNamedInCode,
    /// Say so, send its records to stderr, and keep trying.
    UseStderr,
}

/// A sink that has no queue yet.
pub enum Built {
    Console(Box<ConsoleSink>),
    Other(Box<dyn LogSink>),
}

impl Built {
    pub fn boxed(self) -> Box<dyn LogSink> {
        match self {
            Self::Console(console) => console,
            Self::Other(sink) => sink,
        }
    }
}

impl Plan {
    pub fn path(&self) -> Option<&Path> {
        if let Self::File(file) = self { Some(&file.path) } else { None }
    }

    /// Whether the queue that was built for `other` can serve this plan too.
    pub fn keeps_queue_of(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(a), Self::File(b)) => {
                (&a.path, a.overflow, a.crash_safety) == (&b.path, b.overflow, b.crash_safety)
            }
            (
                Self::Console { stream, queue: Some(queue), .. },
                Self::Console { stream: old_stream, queue: Some(old_queue), .. },
            ) => (stream, queue) == (old_stream, old_queue),
            // A writer that waits for its collector reaches no marker, so a cure needs a new queue.
            (
                Self::Collector { address, tls, queue, .. },
                Self::Collector { address: old_address, tls: old_tls, queue: old_queue, .. },
            ) => (address, tls, queue) == (old_address, old_tls, old_queue),
            _ => false,
        }
    }

    /// A file takes the place of the one in `last_file`.
    pub fn build(&self, unopenable: IfUnopenable, last_file: &mut Weak<FileSink>) -> Result<Built, Error> {
        Ok(Built::Other(match self {
            Self::File(file) => {
                let file = Arc::new(file.build(unopenable, last_file.upgrade().as_deref())?);
                *last_file = Arc::downgrade(&file);
                Box::new(file)
            }
            Self::Collector { address, tls, layout, .. } => Box::new(
                tls.apply(ShipSink::new(address.clone()).format(layout.clone()).wait_for_collector(true)),
            ),
            Self::Console { stream, layout, minds_closed_pipe, .. } => {
                let open = if *stream == Stream::Stdout { ConsoleSink::stdout } else { ConsoleSink::stderr };
                let console = open(Level::Trace).format(layout.clone()).mind_closed_pipe(*minds_closed_pipe);
                return Ok(Built::Console(console.into()));
            }
        }))
    }

    /// The queue that it is to have, if any.
    pub fn queue(&self) -> Option<BufferedSinkBuilder> {
        match self {
            Self::File(file) => Some(Queue::Plain(file.overflow).builder().crash_safety(file.crash_safety)),
            Self::Collector { queue, .. } => Some(queue.builder()),
            Self::Console { queue, .. } => queue.map(Queue::builder),
        }
    }
}

impl TlsFiles {
    #[cfg_attr(not(feature = "tls"), allow(unused_mut))]
    fn apply(&self, mut sink: ShipSink) -> ShipSink {
        #[cfg(feature = "tls")]
        if_set!(sink: tls_ca(&self.ca), tls_cert(&self.cert), tls_key(&self.key));
        sink
    }
}

impl Queue {
    fn builder(self) -> BufferedSinkBuilder {
        match self {
            Self::BestEffort => BufferedSink::builder().best_effort(),
            Self::Plain(overflow) => BufferedSink::builder().overflow(overflow),
        }
    }
}

impl FilePlan {
    fn build(&self, unopenable: IfUnopenable, earlier: Option<&FileSink>) -> Result<FileSink, Error> {
        let mut file =
            FileSink::builder(&self.path).format(self.layout.clone()).naming(self.naming).sync(self.sync);
        let by_time = self.period.is_some();
        let by_size =
            self.max_bytes.is_some() || self.generations.is_some() || self.max_total_bytes.is_some();
        if !(by_time || by_size || self.compress || self.max_age.is_some()) {
            file = file.max_bytes(u64::MAX).generations(u32::MAX);
        }
        if_set!(file: max_bytes(self.max_bytes), generations(self.generations), rotate(self.period));
        if_set!(file: max_age(self.max_age), max_total_bytes(self.max_total_bytes));
        if_set!(file: header(self.header.clone().map(|text| move || text.0.load().to_string())));
        #[cfg(feature = "gzip")]
        if_set!(file: compress(Some(self.compress)));
        if unopenable == IfUnopenable::UseStderr {
            let stderr = ConsoleSink::stderr(Level::Trace).format(self.layout.clone()).colour(Colour::Never);
            let end = self.on_console_from.map_or(Bound::Unbounded, Bound::Excluded);
            file = file.fallback(FilterSink::levels((Bound::Unbounded, end), stderr));
        }
        file.open_after(earlier)
    }
}
