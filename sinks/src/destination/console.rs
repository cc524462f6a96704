//! Standard output and standard error.

use std::io::{self, IsTerminal};

use crate::format::{Colour, Encoder, Format, Layout, Lines};
use crate::os::{self, Stream};
use crate::runtime::{Lock, fork, lifecycle};
use crate::sink::{LogSink, log_where};
use crate::{error::Error, error::Loss, level::Level, record::Record};

/// Writes records at or above a threshold to stdout or stderr, coloured if that is a terminal.
///
/// The caller does the writing, so lines keep their order with `println!`, and a pipe that nobody
/// reads holds the caller up. A [`BufferedSink`](crate::BufferedSink) with
/// [`Overflow::Drop`](crate::Overflow::Drop) before it prevents that.
#[derive(Debug)]
pub struct ConsoleSink {
    /// `None` writes through `print!`.
    stream: Option<Stream>,
    threshold: Level,
    layout: Layout,
    colour: Colour,
    state: Lock<Option<(Encoder, Lines)>>,
}

impl ConsoleSink {
    /// A sink on stdout, in the format `terminal`.
    pub fn stdout(threshold: Level) -> Self {
        Self::new(Some(Stream::Stdout), threshold)
    }

    /// A sink on stderr, in the format `terminal`.
    pub fn stderr(threshold: Level) -> Self {
        Self::new(Some(Stream::Stderr), threshold)
    }

    /// A sink that writes with `print!`, so that `cargo test` keeps each test's lines apart and
    /// shows them only if it fails. Put no queue before it.
    pub fn captured(threshold: Level) -> Self {
        Self::new(None, threshold)
    }

    fn new(stream: Option<Stream>, threshold: Level) -> Self {
        lifecycle::install_hooks();
        Self {
            stream,
            threshold,
            layout: Format::Terminal.into(),
            colour: Colour::Auto,
            state: Lock::per_process(),
        }
    }

    /// The format of the lines.
    #[must_use]
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        Self { layout: layout.into(), state: Lock::per_process(), ..self }
    }

    /// Whether to colour the text formats.
    #[must_use]
    pub fn colour(self, colour: Colour) -> Self {
        Self { colour, state: Lock::per_process(), ..self }
    }

    fn encoder(&self) -> Encoder {
        let is_terminal = match self.stream {
            Some(Stream::Stderr) => io::stderr().is_terminal(),
            _ => io::stdout().is_terminal(),
        };
        Encoder::new(self.layout.clone(), self.colour.applies(is_terminal))
    }

    fn write(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let outcome = fork::allow(|| {
            let mut state = self.state.lock();
            let (encoder, lines) = state.get_or_insert_with(|| (self.encoder(), Lines::default()));
            lines.encode(encoder, records);
            let write = |bytes: &[u8]| match self.stream {
                Some(stream) => os::write_stream(stream, bytes),
                None => {
                    print!("{}", String::from_utf8_lossy(bytes));
                    Ok(bytes.len())
                }
            };
            let outcome = os::without_sigpipe(|| lines.write_untorn(records, write));
            lines.release();
            outcome
        });
        outcome.map_err(|loss| Loss::new(loss.records, Error::io("cannot write to the console", &loss.cause)))
    }
}

impl LogSink for ConsoleSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        log_where(
            records,
            |record| self.is_enabled(record.level()) && !record.head.off_console,
            |kept| self.write(kept),
        )
    }

    fn is_enabled(&self, level: Level) -> bool {
        level >= self.threshold
    }

    plain_destination!();
}
