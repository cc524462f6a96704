//! The formats for people: `full`, `terminal` and `classic`, and the parts that patterns reuse.

use super::snippet::Snippet;
use super::time::Clock;
use super::{Layout, colour, escape};
use crate::{level::Level, record::FieldIter, record::Origin, record::Record};

/// One record on its way into a line.
pub(super) struct Line<'a> {
    pub record: &'a Record<'a>,
    pub layout: &'a Layout,
    pub clock: &'a mut Clock,
    pub places: &'a mut LocationCache,
    /// Whether to colour the level's name.
    pub tint: bool,
}

impl Line<'_> {
    #[inline(always)]
    pub fn full(&mut self, out: &mut Vec<u8>) {
        let Self { record, layout, .. } = *self;
        self.time_and_space(out);
        colour::paint(out, self.tint, record.level(), |out| out.extend_from_slice(label(record.level())));
        if layout.caller_info && layout.thread_id {
            out.push(b'[');
            escape::integer(out, record.thread());
            out.extend_from_slice(b"] ");
        }
        if layout.caller_info && record.file().is_some() {
            self.places.text(record).write(out);
        }
        self.body(out);
    }

    pub fn classic(&mut self, out: &mut Vec<u8>) {
        let Self { record, layout, .. } = *self;
        self.time_and_space(out);
        colour::paint(out, self.tint, record.level(), |out| {
            let start = out.len();
            out.extend_from_slice(record.level().as_str().as_bytes());
            if let Some(depth) = record.depth() {
                out.push(b'(');
                escape::integer(out, depth);
                out.push(b')');
            }
            out.resize(out.len().max(start + 9), b' ');
        });
        out.extend_from_slice(b": ");
        if layout.caller_info {
            out.push(b'[');
            escape::integer(out, std::process::id());
            if layout.thread_id {
                out.push(b':');
                escape::integer(out, record.thread());
            }
            if let Some(file) = record.file() {
                out.push(b' ');
                escape::name(out, last_parts(file, 2));
                out.push(b':');
                escape::integer(out, record.head.line);
            }
            // The bridges know the module but not the function.
            if let Some(function) = record.function().or(Some(record.target()).filter(|t| !t.is_empty())) {
                out.extend_from_slice(b" (");
                escape::name(out, function);
                out.push(b')');
            }
            out.extend_from_slice(b"] ");
        }
        self.body(out);
    }

    #[inline(always)]
    fn time_and_space(&mut self, out: &mut Vec<u8>) {
        if self.layout.show_time {
            self.clock.write(self.record.head.nanos, out);
            out.push(b' ');
        }
    }

    #[inline(always)]
    fn body(&self, out: &mut Vec<u8>) {
        logger(self.record, out);
        self.message(out);
        fields(self.record, out);
    }

    #[inline(always)]
    pub fn message(&self, out: &mut Vec<u8>) {
        let message = self.record.message();
        if self.layout.escape {
            escape::message(out, message);
        } else {
            out.extend_from_slice(escape::without_line_end(message).as_bytes());
        }
    }
}

/// The level in five columns, and a space.
#[inline(always)]
pub(super) fn label(level: Level) -> &'static [u8; 6] {
    match level {
        Level::Trace => b"TRACE ",
        Level::Debug => b"DEBUG ",
        Level::Info => b"INFO  ",
        Level::Audit => b"AUDIT ",
        Level::Warn => b"WARN  ",
        Level::Error => b"ERROR ",
        Level::Critical => b"CRIT  ",
    }
}

/// `file:line: ` as it was last written for recent call sites.
#[derive(Debug, Default)]
pub(super) struct LocationCache(Vec<CachedLocation>);

#[derive(Clone, Debug, Default)]
struct CachedLocation {
    origin: Option<&'static Origin>,
    line: u32,
    file: String,
    text: Snippet,
}

impl LocationCache {
    const SLOTS: usize = 512;

    #[inline(always)]
    fn text(&mut self, record: &Record<'_>) -> &Snippet {
        if self.0.is_empty() {
            self.0.resize(Self::SLOTS, CachedLocation::default());
        }
        let Record { head, file, .. } = record;
        let place = &mut self.0[(head.line as usize + 61 * file.len()) % Self::SLOTS];
        let same_origin = head.origin.zip(place.origin).is_some_and(|(a, b)| std::ptr::eq(a, b));
        if !same_origin && (place.line != head.line || place.file != *file) {
            place.renew(record);
        }
        &place.text
    }
}

impl CachedLocation {
    #[cold]
    fn renew(&mut self, record: &Record<'_>) {
        (self.origin, self.line) = (record.head.origin, record.head.line);
        record.file.clone_into(&mut self.file);
        self.text.set(|text| {
            escape::name(text, last_parts(record.file, 1));
            text.push(b':');
            escape::integer(text, record.head.line);
            text.extend_from_slice(b": ");
        });
    }
}

/// Writes `[name] ` if the logger has a name.
#[inline]
pub(crate) fn logger(record: &Record<'_>, out: &mut Vec<u8>) {
    if let Some(name) = record.logger() {
        out.push(b'[');
        escape::name(out, name);
        out.extend_from_slice(b"] ");
    }
}

/// Writes ` key=value` for each field.
#[inline]
pub(crate) fn fields(record: &Record<'_>, out: &mut Vec<u8>) {
    if !record.fields().is_empty() {
        each_field(record.fields(), out);
    }
}

#[inline(never)]
fn each_field(mut fields: FieldIter<'_>, out: &mut Vec<u8>) {
    while let Some((key, value)) = fields.next_with_raw_key() {
        out.push(b' ');
        if escape::is_plain_word(key) {
            out.extend_from_slice(key);
        } else {
            escape::key(out, &String::from_utf8_lossy(key));
        }
        out.push(b'=');
        escape::value(out, value);
    }
}

/// The last `count` parts of a path.
#[inline]
pub(super) fn last_parts(path: &str, count: usize) -> &str {
    let separator =
        path.bytes().enumerate().rev().filter(|(_, byte)| matches!(byte, b'/' | b'\\')).nth(count - 1);
    separator.and_then(|(at, _)| path.get(at + 1..)).unwrap_or(path)
}
