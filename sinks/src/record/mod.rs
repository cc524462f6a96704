//! One logged event, and the parts it is made of.

mod capture;
mod encoding;
mod fields;
mod lazy;
mod message;
mod owned;
mod redaction;
#[cfg(feature = "serde")]
mod serialized;
mod value;
pub(crate) mod wire;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) use capture::SOURCES_SUFFIX;
pub use capture::{Capture, Failure};
pub(crate) use encoding::{DEEPEST, DEPTH_MARKER};
pub use encoding::{FieldIter, ListIter};
pub use fields::Fields;
pub use lazy::LazyField;
pub use message::Message;
pub use owned::OwnedRecord;
pub use redaction::REDACTED;
pub(crate) use redaction::{KeyPath, Redactor};
#[cfg(feature = "serde")]
pub use serialized::Serialized;
pub use value::{ToValue, Value};

use crate::runtime::clock::{self, Stamp, UNSTAMPED};
use crate::{level::Level, os};

/// One logged event. It borrows its text; [`OwnedRecord`] is the form to keep.
///
/// ```
/// # use rlog_sinks::{Fields, Level, Record, Value};
/// # use std::time::SystemTime;
/// let fields = Fields::new().with("id", 7);
/// let record = Record::new(SystemTime::now(), Level::Info, "signed in")
///     .with_location("src/auth.rs", 12)
///     .with_fields(&fields);
/// assert_eq!(record.line(), Some(12));
/// assert_eq!(record.field("id"), Some(Value::I64(7)));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub(crate) head: Head,
    pub(crate) message: &'a str,
    pub(crate) logger: &'a str,
    pub(crate) spans: &'a str,
    pub(crate) target: &'a str,
    pub(crate) file: &'a str,
    pub(crate) function: &'a str,
    pub(crate) fields: FieldIter<'a>,
}

/// The parts of a record that have a fixed size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    /// Nanoseconds since the Unix epoch.
    pub nanos: i64,
    /// Kept only on the way from the call to a queue, with nothing of the user's in between.
    pub stamp: Stamp,
    /// If set, the record has its target, file and line, and the function that it names.
    pub origin: Option<&'static Origin>,
    pub thread: u32,
    pub line: u32,
    pub depth: u32,
    pub level: Level,
    pub kind: Kind,
    /// Consoles leave it out, because the terminal gets the text another way.
    pub off_console: bool,
    /// Its logger's name came with it from elsewhere, so no level rule goes by that. No queue keeps this.
    pub has_outside_name: bool,
}

/// Who made a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The program.
    Ordinary,
    /// The panic hook. A queue takes it even when it is full.
    Panic,
    /// A sink. What a sink logs about such a record is refused, which ends the loop.
    Nested,
    /// rlog itself. It is handled like a nested record, but never counted as dropped.
    Notice,
}

impl Kind {
    #[inline(always)]
    pub fn is_nested(self) -> bool {
        matches!(self, Self::Nested | Self::Notice)
    }
}

/// A place in the source that logs.
#[derive(Debug)]
pub struct Origin {
    /// The module, or the target that the call names.
    pub target: &'static str,
    /// The file.
    pub file: &'static str,
    /// The line.
    pub line: u32,
    /// Gives the function's path.
    pub function: fn() -> &'static str,
}

impl Origin {
    /// A record of this moment from here, to be given to a dispatcher at once.
    #[inline(always)]
    pub fn record<'a>(&'static self, level: Level) -> Record<'a> {
        let (nanos, stamp) = clock::now();
        let mut record = Record::at(nanos, level, "");
        (record.head.stamp, record.head.origin, record.head.line) = (stamp, Some(self), self.line);
        Record { target: self.target, file: self.file, ..record }
    }
}

impl<'a> Record<'a> {
    /// A record of the calling thread. Times before 1678 or after 2262 are clamped.
    pub fn new(time: SystemTime, level: Level, message: &'a str) -> Self {
        Self::at(os::nanos_since_epoch(time), level, message)
    }

    /// A record of the calling thread, made at this moment.
    #[inline]
    pub fn now(level: Level, message: &'a str) -> Self {
        Self::at(os::now(), level, message)
    }

    #[inline]
    fn at(nanos: i64, level: Level, message: &'a str) -> Self {
        let thread = os::thread_id();
        let head = Head {
            nanos,
            stamp: UNSTAMPED,
            origin: None,
            thread,
            line: 0,
            depth: 1,
            level,
            kind: Kind::Ordinary,
            off_console: false,
            has_outside_name: false,
        };
        Self::from_head(head, message)
    }

    #[inline]
    fn from_head(head: Head, message: &'a str) -> Self {
        Self {
            head,
            message,
            logger: "",
            spans: "",
            target: "",
            file: "",
            function: "",
            fields: FieldIter::EMPTY,
        }
    }

    /// One of rlog's own lines.
    pub(crate) fn notice(level: Level, message: &'a str) -> Self {
        Self::now(level, message).with_target("rlog").of_kind(Kind::Notice)
    }

    pub(crate) fn of_kind(mut self, kind: Kind) -> Self {
        self.head.kind = kind;
        self
    }

    pub(crate) fn off_console(mut self) -> Self {
        self.head.off_console = true;
        self
    }

    /// For code that may pass the record on in an order of its own.
    #[inline]
    pub(crate) fn unstamped(mut self) -> Self {
        self.head.stamp = UNSTAMPED;
        self
    }

    #[inline(always)]
    pub(crate) fn text_size(&self) -> usize {
        self.message.len() + self.fields.bytes.len()
    }

    /// The function's path as the compiler gave it.
    #[inline]
    pub(crate) fn raw_function(&self) -> &'a str {
        self.head.origin.map_or(self.function, |origin| (origin.function)())
    }

    /// This record, with names that can be changed one by one.
    #[inline]
    fn without_origin(mut self) -> Self {
        (self.function, self.head.origin) = (self.raw_function(), None);
        self
    }

    /// Replaces the message.
    #[inline]
    pub fn with_message(self, message: &'a str) -> Self {
        Self { message, ..self }
    }

    /// Sets the depth of a trace.
    #[inline]
    pub fn with_depth(mut self, depth: u32) -> Self {
        self.head.depth = depth;
        self
    }

    /// Sets the logger's name.
    #[inline]
    pub fn with_logger(self, logger: &'a str) -> Self {
        Self { logger, ..self }
    }

    /// Gives it the name of the logger that takes it. If that has none, it keeps the one it came with.
    #[doc(hidden)]
    #[inline(always)]
    pub fn taken_by(mut self, logger: &'a str) -> Self {
        self.head.has_outside_name = logger.is_empty();
        if logger.is_empty() { self } else { self.with_logger(logger) }
    }

    /// What [`taken_by`](Self::taken_by) was given.
    #[doc(hidden)]
    pub fn taker(&self) -> &'a str {
        if self.head.has_outside_name { "" } else { self.logger }
    }

    /// Sets the names of the spans around the call.
    #[inline]
    pub fn with_spans(self, spans: &'a str) -> Self {
        Self { spans, ..self }
    }

    /// Sets the target.
    #[inline]
    pub fn with_target(self, target: &'a str) -> Self {
        Self { target, ..self.without_origin() }
    }

    /// Sets the source file and line.
    #[inline]
    pub fn with_location(mut self, file: &'a str, line: u32) -> Self {
        self.head.line = line;
        Self { file, ..self.without_origin() }
    }

    /// Sets the calling function's path.
    #[inline]
    pub fn with_function(self, function: &'a str) -> Self {
        Self { function, ..self.without_origin() }
    }

    /// Replaces the fields.
    #[inline]
    pub fn with_fields(self, fields: &'a Fields) -> Self {
        Self { fields: fields.iter(), ..self }
    }

    /// When the call was made.
    pub fn time(&self) -> SystemTime {
        let distance = Duration::from_nanos(self.head.nanos.unsigned_abs());
        let time = match self.head.nanos {
            0.. => UNIX_EPOCH.checked_add(distance),
            _ => UNIX_EPOCH.checked_sub(distance),
        };
        time.unwrap_or(UNIX_EPOCH)
    }

    /// The severity.
    #[inline]
    pub fn level(&self) -> Level {
        self.head.level
    }

    /// The formatted message, unescaped.
    #[inline]
    pub fn message(&self) -> &'a str {
        self.message
    }

    /// The depth of a trace; `None` at other levels.
    #[inline]
    pub fn depth(&self) -> Option<u32> {
        (self.head.level == Level::Trace).then_some(self.head.depth)
    }

    /// The label of the logger, if it has one.
    #[inline]
    pub fn logger(&self) -> Option<&'a str> {
        present(self.logger)
    }

    /// The names of the `tracing` spans around the call, if there are any, as in `request:query`.
    #[inline]
    pub fn spans(&self) -> Option<&'a str> {
        present(self.spans)
    }

    /// The target, which the macros set to the calling module unless told otherwise.
    #[inline]
    pub fn target(&self) -> &'a str {
        self.target
    }

    /// The source file, as the compiler named it.
    #[inline]
    pub fn file(&self) -> Option<&'a str> {
        present(self.file)
    }

    /// The source line.
    #[inline]
    pub fn line(&self) -> Option<u32> {
        (self.head.line != 0).then_some(self.head.line)
    }

    /// The path of the calling function. A closure counts as the function around it.
    pub fn function(&self) -> Option<&'a str> {
        let raw = self.raw_function();
        let path = raw.strip_suffix("::__rlog_site").unwrap_or(raw);
        present(path.trim_end_matches("::{{closure}}"))
    }

    /// The calling thread: the kernel's id on Linux, elsewhere a number unique in the process.
    pub fn thread(&self) -> u64 {
        self.head.thread.into()
    }

    /// The fields, in order. A repeated key appears once, with its last value.
    #[inline]
    pub fn fields(&self) -> FieldIter<'a> {
        self.fields
    }

    /// The value of one field.
    pub fn field(&self, key: &str) -> Option<Value<'a>> {
        self.fields().find_map(|(name, value)| (name == key).then_some(value))
    }
}

#[inline]
fn present(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

/// The longest prefix of `text` that has at most `limit` bytes and ends on a character.
#[inline]
pub(crate) fn clip(text: &str, limit: usize) -> &str {
    if text.len() <= limit {
        return text;
    }
    (0..=limit).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

/// The most text that one record's message, or its fields, may hold.
const TEXT_LIMIT: usize = 16 << 20;
/// Stands where text past [`TEXT_LIMIT`] was cut off.
pub(crate) const CUT_MARKER: &str = " [truncated]";
/// Stands where a `Display` or `Debug` implementation gave up.
const FAILED_MARKER: &str = "[formatting failed]";
/// A reused buffer that grew past this gives the rest back.
const KEPT_CAPACITY: usize = 64 << 10;
