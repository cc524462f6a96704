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
}

/// The names of the built-in keys, indexed by [`Key`].
#[derive(Debug)]
pub(super) struct Keys([String; 10]);

impl Keys {
    pub fn new(layout: &Layout) -> Self {
        let time = if layout.format == Format::Logfmt { "date" } else { "time" };
        let names = [time, "level", "depth", "logger", "msg", "target", "file", "line", "function", "thread"];
        let mut names = names.map(String::from);
        for (key, name) in &layout.renamed {
            names[*key as usize].clone_from(name);
        }
        Self(names)
    }

    fn name(&self, key: Key) -> &str {
        &self.0[key as usize]
    }

    /// Calls `pair` for the built-in keys between the time and the message.
    fn context(&self, record: &Record<'_>, layout: &Layout, mut pair: impl FnMut(&str, Value<'_>)) {
        let mut optional = |key, value: Option<Value<'_>>| value.map(|value| pair(self.name(key), value));
        optional(Key::Level, Some(Value::Str(record.level().as_str())));
        optional(Key::Depth, record.depth().map(|depth| Value::U64(depth.into())));
        optional(Key::Logger, record.logger().map(Value::Str));
        if layout.caller_info {
            optional(Key::Target, (!record.target().is_empty()).then_some(Value::Str(record.target())));
            optional(Key::File, record.file().map(Value::Str));
            optional(Key::Line, record.line().map(|line| Value::U64(line.into())));
            optional(Key::Function, record.function().map(Value::Str));
            optional(Key::Thread, layout.thread_id.then_some(Value::U64(record.thread())));
        }
    }

    /// Calls `pair` for each field. A key that is already prefixed is prefixed again, so none collide.
    fn fields(&self, record: &Record<'_>, layout: &Layout, mut pair: impl FnMut(&str, Value<'_>)) {
        let (time, caller, trace) = (layout.show_time, layout.caller_info, record.depth().is_some());
        let in_use =
            [time, true, trace, true, true, caller, caller, caller, caller, caller && layout.thread_id];
        for (key, value) in record.fields() {
            let bare = key.trim_start_matches(SHADOW_PREFIX);
            if self.0.iter().zip(in_use).any(|(name, used)| used && (name == bare || name == key)) {
                pair(&[SHADOW_PREFIX, key].concat(), value);
            } else {
                pair(key, value);
            }
        }
    }
}

pub(super) fn json(record: &Record<'_>, layout: &Layout, keys: &Keys, clock: &mut Clock, out: &mut Vec<u8>) {
    let mut separator = b'{';
    let mut pair = |key: &str, value: Value<'_>| {
        out.push(std::mem::replace(&mut separator, b','));
        escape::quoted(out, key);
        out.push(b':');
        match value {
            Value::Str(text) => escape::quoted(out, text),
            Value::F64(number) if !number.is_finite() => {
                escape::quoted(out, zmij::Buffer::new().format(number))
            }
            other => escape::value(out, other),
        }
    };
    if layout.show_time {
        pair(keys.name(Key::Time), Value::Str(clock.text(record.head.nanos)));
    }
    keys.context(record, layout, &mut pair);
    pair(keys.name(Key::Message), Value::Str(record.message()));
    keys.fields(record, layout, &mut pair);
    out.push(b'}');
}

pub(super) fn logfmt(
    record: &Record<'_>,
    layout: &Layout,
    keys: &Keys,
    clock: &mut Clock,
    out: &mut Vec<u8>,
) {
    let key = |out: &mut Vec<u8>, name: &str| {
        escape::key(out, name);
        out.push(b'=');
    };
    if layout.show_time {
        key(out, keys.name(Key::Time));
        escape::quoted(out, clock.text(record.head.nanos));
        out.push(b' ');
    }
    let mut pair = |name: &str, value: Value<'_>| {
        key(out, name);
        escape::value(out, value);
        out.push(b' ');
    };
    keys.context(record, layout, &mut pair);
    keys.fields(record, layout, &mut pair);
    key(out, keys.name(Key::Message));
    escape::quoted(out, record.message());
}
