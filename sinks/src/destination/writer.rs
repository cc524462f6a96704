//! Any `io::Write`.

use std::fmt;
use std::io::{self, Write};

use crate::format::{Encoder, Format, Layout, Lines};
use crate::guard::UserCode;
use crate::runtime::{Lock, hooks};
use crate::{error::Loss, os, record::Record, sink::LogSink};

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
pub struct WriterSink<W>(Lock<Option<Writing<W>>>);

struct Writing<W> {
    writer: UserCode<W>,
    encoder: Encoder,
    lines: Lines,
    /// The last write stopped part-way, so the next must begin a new line.
    mid_line: bool,
}

impl<W: Write + Send> WriterSink<W> {
    /// A sink on `writer`.
    pub fn new(writer: W) -> Self {
        hooks::install();
        Self(Lock::with(Some(Writing {
            writer: UserCode::new(writer),
            encoder: Layout::new(Format::Full).encoder(),
            lines: Lines::default(),
            mid_line: false,
        })))
    }

    /// The format of the lines.
    #[must_use]
    pub fn format(self, layout: impl Into<Layout>) -> Self {
        if let Some(state) = &mut *self.0.lock() {
            state.encoder = layout.into().encoder();
        }
        self
    }

    fn write(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        let all_lost = |cause| Loss::new(records.len(), cause);
        let mut state = self.0.lock();
        let Some(Writing { writer, encoder, lines, mid_line }) = &mut *state else {
            return Err(all_lost(io::Error::other(
                "another thread was using the writer when the process forked",
            )));
        };
        if *mid_line {
            writer.call_mut(|writer| writer.write_all(b"\n")).flatten().map_err(all_lost)?;
            *mid_line = false;
        }
        lines.encode(encoder, records);
        let written = lines.write_untorn(records, |bytes| {
            let count = writer.call_mut(|writer| writer.write(bytes)).flatten()?.min(bytes.len());
            *mid_line = bytes[..count].last().map_or(*mid_line, |&last| last != b'\n');
            Ok(count)
        });
        lines.release();
        let flushed = writer.call_mut(Write::flush).flatten().map_err(all_lost);
        written.and(flushed)
    }
}

impl<W: Write + Send> LogSink for WriterSink<W> {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        os::without_sigpipe(|| self.write(records))
    }

    plain_destination!();
}

impl<W> fmt::Debug for WriterSink<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriterSink").finish_non_exhaustive()
    }
}
