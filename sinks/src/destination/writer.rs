//! Any `io::Write`.

use std::fmt;
use std::io::{self, Write};

use crate::format::{Encoder, Format, Layout, Lines};
use crate::runtime::{Lock, lifecycle};
use crate::{error::Loss, record::Record, sink::LogSink};

/// Writes lines to any [`Write`], in the format `full` unless told otherwise. The writer is flushed
/// after each record or batch.
///
/// ```
/// # use rlog_sinks::{Format, Level, LogSink, Record, WriterSink};
/// # use std::io::Read;
/// let (mut reader, writer) = std::io::pipe()?;
/// WriterSink::new(writer).format("{level} {message}".parse::<Format>()?).log(&Record::now(Level::Info, "piped"))?;
/// assert_eq!(std::io::read_to_string(&mut reader)?, "INFO piped\n");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct WriterSink<W>(Lock<State<W>>);

struct State<W> {
    writer: W,
    encoder: Encoder,
    lines: Lines,
    /// The last write stopped part-way, so the next must begin a new line.
    mid_line: bool,
}

impl<W: Write + Send> WriterSink<W> {
    /// A sink on `writer`.
    pub fn new(writer: W) -> Self {
        lifecycle::install_hooks();
        Self(Lock::new(State {
            writer,
            encoder: Layout::new(Format::Full).encoder(),
            lines: Lines::default(),
            mid_line: false,
        }))
    }

    /// The format of the lines.
    #[must_use]
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        self.0.lock().encoder = layout.into().encoder();
        self
    }
}

impl<W: Write + Send> LogSink for WriterSink<W> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let State { writer, encoder, lines, mid_line } = &mut *self.0.lock();
        if *mid_line {
            writer.write_all(b"\n").map_err(|cause| Loss::new(records.len(), cause))?;
            *mid_line = false;
        }
        lines.encode(encoder, records);
        let written = lines.write_untorn(|bytes| {
            writer
                .write(bytes)
                .inspect(|&count| *mid_line = bytes[..count].last().map_or(*mid_line, |&last| last != b'\n'))
        });
        lines.release();
        written?;
        writer.flush().map_err(|cause| Loss::new(records.len(), cause))
    }

    fn has_fixed_levels(&self) -> bool {
        true
    }
}

impl<W> fmt::Debug for WriterSink<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriterSink").finish_non_exhaustive()
    }
}
