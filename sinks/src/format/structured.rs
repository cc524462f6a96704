//! The formats for programs: `json` and `logfmt`. Both keep a record to one line.

use super::time::Clock;
use super::{Format, Layout, escape};
use crate::record::{Record, Value};

/// Goes before the key of a field that would shadow a built-in one.
const SHADOW_PREFIX: &str = "fields.";

/// A built-in key of `json` and `logfmt`, for [`Layout::rename`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Key {
    /// `time` in JSON, `date` in logfmt.
    Time,
    /// `level`
    Level,
    /// `depth`, on traces.
    Depth,
    /// `logger`
    Logger,
    /// `msg`
    Message,
    /// `target`, with caller info.
    Target,
    /// `file`, with caller info.
    File,
    /// `line`, with caller info.
    Line,
    /// `function`, with caller info.
    Function,
    /// `thread`, with caller info and the thread id.
    Thread,
    /// `spans`, with caller info, inside a `tracing` span.
    Spans,
}

/// The built-in keys, indexed by [`Key`].
#[derive(Debug)]
pub(super) struct Keys {
    names: [String; 11],
    /// Each as it is written before its value, with the separator before it.
    written: [Vec<u8>; 11],
}

/// What tells the two formats apart.
trait Syntax {
    const SEPARATOR: u8;

    fn key(out: &mut Vec<u8>, name: &str);

    fn value(out: &mut Vec<u8>, value: Value<'_>);

    fn pair_start(out: &mut Vec<u8>, name: &str) {
        out.push(Self::SEPARATOR);
        Self::key(out, name);
    }
}

struct Json;

impl Syntax for Json {
    const SEPARATOR: u8 = b',';

    fn key(out: &mut Vec<u8>, name: &str) {
        escape::quoted(out, name);
        out.push(b':');
    }

    #[inline]
    fn value(out: &mut Vec<u8>, value: Value<'_>) {
        escape::json(out, value);
    }
}

struct Logfmt;

impl Syntax for Logfmt {
    const SEPARATOR: u8 = b' ';

    fn key(out: &mut Vec<u8>, name: &str) {
        escape::key(out, name);
        out.push(b'=');
    }

    fn value(out: &mut Vec<u8>, value: Value<'_>) {
        match value {
            // No reader of logfmt knows brackets, so the JSON is text like any other.
            Value::List(_) | Value::Map(_) => escape::value(out, Value::Str(&value.to_string())),
            other => escape::value(out, other),
        }
    }
}

impl Keys {
    pub fn new(layout: &Layout) -> Self {
        let (time, pair_start): (_, fn(&mut _, &_)) = match layout.format {
            Format::Logfmt => ("date", Logfmt::pair_start),
            _ => ("time", Json::pair_start),
        };
        let names = [
            time, "level", "depth", "logger", "msg", "target", "file", "line", "function", "thread", "spans",
        ];
        let mut names = names.map(String::from);
        for (key, name) in &layout.renamed {
            names[*key as usize].clone_from(name);
        }
        let mut written: [Vec<u8>; 11] = Default::default();
        names.iter().zip(&mut written).for_each(|(name, out)| pair_start(out, name));
        Self { names, written }
    }

    /// Writes a built-in pair whose value is always in quotes.
    fn quoted(&self, key: Key, text: &str, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.written[key as usize]);
        escape::quoted(out, text);
    }

    /// Writes the built-in pairs that come before the message and the fields. The first has no separator.
    fn head<S: Syntax>(&self, record: &Record<'_>, layout: &Layout, clock: &mut Clock, out: &mut Vec<u8>) {
        let first = if layout.show_time { Key::Time } else { Key::Level };
        out.extend_from_slice(&self.written[first as usize][1..]);
        if layout.show_time {
            escape::quoted(out, clock.text(record.head.nanos));
            out.extend_from_slice(&self.written[Key::Level as usize]);
        }
        S::value(out, Value::Str(record.level().as_str()));
        let mut optional = |key: Key, value: Option<Value<'_>>| {
            if let Some(value) = value {
                out.extend_from_slice(&self.written[key as usize]);
                S::value(out, value);
            }
        };
        optional(Key::Depth, record.depth().map(|depth| Value::U64(depth.into())));
        optional(Key::Logger, record.logger().map(Value::Str));
        if layout.caller_info {
            optional(Key::Target, (!record.target().is_empty()).then_some(Value::Str(record.target())));
            optional(Key::File, record.file().map(Value::Str));
            optional(Key::Line, record.line().map(|line| Value::U64(line.into())));
            optional(Key::Function, record.function().map(Value::Str));
            optional(Key::Thread, layout.thread_id.then_some(Value::U64(record.thread())));
            optional(Key::Spans, record.spans().map(Value::Str));
        }
    }

    /// Writes the fields. A key that is already prefixed is prefixed again, so none collide.
    fn fields<S: Syntax>(&self, record: &Record<'_>, layout: &Layout, out: &mut Vec<u8>) {
        let (time, caller, trace) = (layout.show_time, layout.caller_info, record.depth().is_some());
        let (thread, spans) = (caller && layout.thread_id, caller && record.spans().is_some());
        let in_use = [time, true, trace, true, true, caller, caller, caller, caller, thread, spans];
        let is_built_in = |key: &str| self.names.iter().zip(in_use).any(|(name, used)| used && name == key);
        for (key, value) in record.fields() {
            if std::iter::successors(Some(key), |key| key.strip_prefix(SHADOW_PREFIX)).any(is_built_in) {
                S::pair_start(out, &[SHADOW_PREFIX, key].concat());
            } else {
                S::pair_start(out, key);
            }
            S::value(out, value);
        }
    }
}

pub(super) fn json(record: &Record<'_>, layout: &Layout, keys: &Keys, clock: &mut Clock, out: &mut Vec<u8>) {
    out.push(b'{');
    keys.head::<Json>(record, layout, clock, out);
    keys.quoted(Key::Message, record.message(), out);
    keys.fields::<Json>(record, layout, out);
    out.push(b'}');
}

pub(super) fn logfmt(
    record: &Record<'_>,
    layout: &Layout,
    keys: &Keys,
    clock: &mut Clock,
    out: &mut Vec<u8>,
) {
    keys.head::<Logfmt>(record, layout, clock, out);
    keys.fields::<Logfmt>(record, layout, out);
    keys.quoted(Key::Message, record.message(), out);
}
