//! How a record becomes a line of bytes.

mod colour;
mod display;
mod encoder;
pub(crate) mod escape;
mod lines;
mod pattern;
mod pretty;
mod snippet;
mod structured;
pub(crate) mod text;
pub(crate) mod time;

use std::{fmt, io, str::FromStr, sync::Arc};

pub use colour::Colour;
pub(crate) use colour::Screen;
pub use encoder::Encoder;
pub(crate) use lines::{Lines, write_fully};
pub use pattern::Pattern;
pub use structured::Key;
pub use time::TimeFormat;

use crate::error::{Error, invalid};
use crate::{guard::UserCode, record::Record};

/// The shape of a line. [`Layout`] adds options to it.
///
/// ```
/// # use rlog_sinks::Format;
/// assert_eq!("JSON".parse(), Ok(Format::Json));
/// assert!(matches!("{level}: {message}".parse(), Ok(Format::Pattern(_))));
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Format {
    /// `2026-03-04 05:06:07.123456 INFO  main.rs:12: [db] signed in user=ann`
    #[default]
    Full,
    /// `05:06:07.123 INFO  main.rs:12: [db] signed in user=ann`
    Terminal,
    /// `2026-03-04T05:06:07+13:00 INFO     : [db] signed in user=ann`
    Classic,
    /// `date="2026-03-04T05:06:07+13:00" level=INFO logger=db user=ann msg="signed in"`
    Logfmt,
    /// `{"time":"2026-03-04T05:06:07.123456+13:00","level":"INFO","msg":"signed in","id":7}`
    Json,
    /// Text with placeholders.
    Pattern(Pattern),
    /// A function of yours: see [`Format::custom`].
    Custom(CustomFormat),
    /// `05:06:07.123 INFO  shop::auth [db] request: signed in user=ann`
    Pretty,
}

impl Format {
    /// A format that `write` produces. A missing final line break is added, and nothing is escaped.
    /// If `write` fails or panics, the record is written in the format `full` instead.
    ///
    /// ```
    /// # use rlog_sinks::{Format, Layout, Level, Record};
    /// use std::io::Write;
    ///
    /// let shout = Format::custom(|line, record| write!(line, "{}!", record.message()));
    /// let mut line = Vec::new();
    /// Layout::new(shout).encoder().encode(&Record::now(Level::Info, "go"), &mut line);
    /// assert_eq!(line, b"go!\n");
    /// ```
    pub fn custom(
        write: impl Fn(&mut Vec<u8>, &Record<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(CustomFormat(Arc::new(UserCode::new(Box::new(write)))))
    }
}

impl FromStr for Format {
    type Err = Error;

    /// Reads a format's name in any case, or a pattern.
    fn from_str(text: &str) -> Result<Self, Error> {
        match text.to_ascii_lowercase().as_str() {
            "full" => Ok(Self::Full),
            "terminal" => Ok(Self::Terminal),
            "pretty" => Ok(Self::Pretty),
            "classic" => Ok(Self::Classic),
            "logfmt" | "text" => Ok(Self::Logfmt),
            "json" => Ok(Self::Json),
            _ if text.contains('{') => text.parse().map(Self::Pattern),
            _ => Err(invalid(
                "use full, terminal, pretty, classic, logfmt, json or a pattern such as {level} {message}",
            )),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Full => "full",
            Self::Terminal => "terminal",
            Self::Pretty => "pretty",
            Self::Classic => "classic",
            Self::Logfmt => "logfmt",
            Self::Json => "json",
            Self::Pattern(pattern) => pattern.as_str(),
            Self::Custom(_) => "custom",
        })
    }
}

type WriteLine = dyn Fn(&mut Vec<u8>, &Record<'_>) -> io::Result<()> + Send + Sync;

/// The function inside [`Format::Custom`].
#[derive(Clone)]
pub struct CustomFormat(Arc<UserCode<Box<WriteLine>>>);

impl PartialEq for CustomFormat {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for CustomFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CustomFormat").finish_non_exhaustive()
    }
}

/// A [`Format`] with its options. Every sink that writes bytes takes either.
///
/// ```
/// # use rlog_sinks::{Format, Key, Layout, Level, Record};
/// let layout = Layout::new(Format::Json).show_time(false).rename(Key::Message, "text");
/// let mut line = Vec::new();
/// layout.encoder().encode(&Record::now(Level::Warn, "hot"), &mut line);
/// assert_eq!(line, b"{\"level\":\"WARN\",\"text\":\"hot\"}\n");
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    format: Format,
    time_format: Option<TimeFormat>,
    show_time: bool,
    caller_info: bool,
    thread_id: bool,
    escape: bool,
    renamed: Vec<(Key, String)>,
}

impl Layout {
    /// `format` with its usual options.
    pub fn new(format: Format) -> Self {
        Self {
            caller_info: matches!(format, Format::Full | Format::Terminal),
            format,
            time_format: None,
            show_time: true,
            thread_id: false,
            escape: true,
            renamed: Vec::new(),
        }
    }

    /// Writes times this way, in place of the format's own.
    pub fn time_format(self, time_format: TimeFormat) -> Self {
        Self { time_format: Some(time_format), ..self }
    }

    /// Whether to write the time. On by default.
    pub fn show_time(self, show_time: bool) -> Self {
        Self { show_time, ..self }
    }

    /// Whether to write where the call was made. On by default for `full` and `terminal` only.
    pub fn caller_info(self, caller_info: bool) -> Self {
        Self { caller_info, ..self }
    }

    /// Whether caller info includes the thread id. Off by default.
    pub fn thread_id(self, thread_id: bool) -> Self {
        Self { thread_id, ..self }
    }

    /// Whether the text formats escape control characters in messages and indent their later lines.
    /// On by default; a program that colours its own messages turns it off.
    pub fn escape(self, escape: bool) -> Self {
        Self { escape, ..self }
    }

    /// Gives a built-in key of `json` and `logfmt` another name.
    pub fn rename(mut self, key: Key, name: impl Into<String>) -> Self {
        self.renamed.push((key, name.into()));
        self
    }

    /// An encoder of this layout, for a sink of your own.
    pub fn encoder(&self) -> Encoder {
        Encoder::new(self.clone(), Screen::default())
    }

    /// Whether it holds a closure of the user's.
    pub(crate) fn is_custom(&self) -> bool {
        matches!(self.format, Format::Custom(_))
    }

    /// Whether its lines are meant for programs.
    pub(crate) fn is_structured(&self) -> bool {
        matches!(self.format, Format::Json | Format::Logfmt)
    }
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        Self::new(format)
    }
}
