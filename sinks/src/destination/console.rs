//! Standard output and standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use crate::format::{Colour, Encoder, Format, Layout, Lines, Screen};
use crate::guard::UserCode;
use crate::losses::LossCounter;
use crate::os::{self, Stream};
use crate::record::{Kind, Record};
use crate::runtime::{Lock, errors, fork, hooks};
use crate::sink::{LogSink, log_where};
use crate::{error::Error, error::Loss, level::Level};

type Hook = Arc<UserCode<Box<dyn Fn(&mut dyn FnMut()) + Send + Sync>>>;

static HOOK: Lock<Option<Hook>> = Lock::new();

/// Has `hook` called around each write to a console, so that a progress bar can step aside. It is
/// given the write, and must call it. A later hook replaces an earlier one.
///
/// With `indicatif`, that is `set_console_hook(move |write| bar.suspend(write))`. Do not then log
/// from code that the bar calls, such as a closure given to `suspend`: the bar's lock is held there.
///
/// ```
/// # use rlog_sinks::set_console_hook;
/// set_console_hook(|write| {
///     eprint!("\r\x1b[K");
///     write();
///     eprint!("working...");
/// });
/// ```
pub fn set_console_hook(hook: impl Fn(&mut dyn FnMut()) + Send + Sync + 'static) {
    let previous = HOOK.lock().replace(Arc::new(UserCode::new(Box::new(hook))));
    drop(previous);
}

/// Calls `write` exactly once, whatever the hook does.
fn within_hook(write: impl Fn() -> Result<(), Loss>) -> Result<(), Loss> {
    let (hook, mut outcome) = (HOOK.lock().clone(), None);
    let mut once = || _ = outcome.get_or_insert_with(&write);
    if let Some(Err(cause)) = hook.map(|hook| hook.call(|around| around(&mut once))) {
        errors::report(Error::io("the console hook failed", &cause));
    }
    outcome.unwrap_or_else(write)
}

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
    minds_closed_pipe: bool,
    /// Counts what goes to a closed pipe that it does not mind.
    losses: Arc<LossCounter>,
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
        hooks::install();
        Self {
            stream,
            threshold,
            layout: Format::Terminal.into(),
            colour: Colour::Auto,
            minds_closed_pipe: true,
            losses: Arc::default(),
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

    /// Whether it is an error that the reader has gone, as `head` does. The records are counted either way.
    #[doc(hidden)]
    #[must_use]
    pub fn mind_closed_pipe(self, minds_closed_pipe: bool) -> Self {
        Self { minds_closed_pipe, ..self }
    }

    /// A person reads of a panic in Rust's own words. A program that reads the console needs the record.
    fn shows(&self, record: &Record<'_>) -> bool {
        !record.head.off_console || (record.head.kind == Kind::Panic && self.layout.is_structured())
    }

    fn encoder(&self) -> Encoder {
        let is_terminal = match self.stream {
            Some(Stream::Stderr) => io::stderr().is_terminal(),
            _ => io::stdout().is_terminal(),
        };
        let can_show =
            || os::enable_colour(self.stream.unwrap_or(Stream::Stdout)) || self.colour == Colour::Always;
        Encoder::new(
            self.layout.clone(),
            Screen { is_terminal, has_colour: self.colour.applies(is_terminal) && can_show() },
        )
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
        outcome.or_else(|loss| {
            if self.minds_closed_pipe || loss.cause.kind() != io::ErrorKind::BrokenPipe {
                return Err(Loss::new(loss.records, Error::io("cannot write to the console", &loss.cause)));
            }
            self.losses.lose(loss.records as u64);
            Ok(())
        })
    }
}

impl LogSink for ConsoleSink {
    fn log(&self, record: &Record<'_>) -> io::Result<()> {
        Ok(self.log_batch(std::slice::from_ref(record))?)
    }

    fn log_batch(&self, records: &[Record<'_>]) -> Result<(), Loss> {
        log_where(
            records,
            |record| self.is_enabled(record.level()) && self.shows(record),
            |kept| within_hook(|| self.write(kept)),
        )
    }

    fn is_enabled(&self, level: Level) -> bool {
        level >= self.threshold
    }

    fn has_fixed_levels(&self) -> bool {
        true
    }

    fn dropped(&self) -> u64 {
        self.losses.dropped()
    }

    fn rlog_losses(&self) -> Option<Arc<LossCounter>> {
        Some(self.losses.clone())
    }
}
