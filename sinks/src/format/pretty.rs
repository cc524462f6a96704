//! The format `pretty`. Its colours are the terminal's own sixteen, so they suit any theme.

use super::colour::RESET;
use super::text::{self, Line};
use super::{Screen, escape};
use crate::level::Level;
use crate::record::{ListIter, Record, SOURCES_SUFFIX, Value};

const DIM: &[u8] = b"\x1b[2m";
const CYAN: &[u8] = b"\x1b[36m";

fn style_of(level: Level) -> &'static [u8] {
    match level {
        Level::Trace => b"\x1b[35m",
        Level::Debug => b"\x1b[34m",
        Level::Info => b"\x1b[32m",
        Level::Audit => b"\x1b[1;32m",
        Level::Warn => b"\x1b[1;33m",
        Level::Error => b"\x1b[1;31m",
        Level::Critical => b"\x1b[1;35m",
    }
}

struct Pen<'a> {
    out: &'a mut Vec<u8>,
    has_colour: bool,
}

impl Pen<'_> {
    fn styled(&mut self, style: &[u8], write: impl FnOnce(&mut Vec<u8>)) {
        if self.has_colour {
            self.out.extend_from_slice(style);
        }
        write(self.out);
        if self.has_colour {
            self.out.extend_from_slice(RESET);
        }
    }

    /// Writes a space, and then text in `style`.
    fn word(&mut self, style: &[u8], write: impl FnOnce(&mut Vec<u8>)) {
        self.out.push(b' ');
        self.styled(style, write);
    }
}

pub(super) fn write(line: &mut Line<'_>, screen: Screen, out: &mut Vec<u8>) {
    let (record, mut pen) = (line.record, Pen { out, has_colour: screen.has_colour });
    let mut margin = text::label(record.level()).len();
    if line.layout.show_time {
        let time = line.clock.text(record.head.nanos);
        margin += time.chars().count() + 1;
        pen.styled(DIM, |out| out.extend_from_slice(time.as_bytes()));
        pen.out.push(b' ');
    }
    pen.styled(style_of(record.level()), |out| out.extend_from_slice(&text::label(record.level())[..5]));
    let start = pen.out.len();
    origin(line, &mut pen);
    if pen.out.len() > start {
        pen.styled(DIM, |out| out.push(b':'));
    }
    if !record.message().is_empty() {
        pen.out.push(b' ');
        line.message(pen.out);
    }
    fields(record, (screen.is_terminal || screen.has_colour).then_some(margin), &mut pen);
}

fn origin(&Line { record, layout, .. }: &Line<'_>, pen: &mut Pen<'_>) {
    if !record.target().is_empty() {
        pen.word(DIM, |out| escape::name(out, record.target()));
    }
    if let Some(file) = record.file().filter(|_| layout.caller_info) {
        pen.word(DIM, |out| {
            escape::name(out, text::last_parts(file, 1));
            out.push(b':');
            escape::integer(out, record.head.line);
        });
    }
    if layout.caller_info && layout.thread_id {
        pen.word(DIM, |out| {
            out.push(b'#');
            escape::integer(out, record.thread());
        });
    }
    if let Some(name) = record.logger() {
        pen.word(CYAN, |out| {
            out.push(b'[');
            escape::name(out, name);
            out.push(b']');
        });
    }
    if let Some(spans) = record.spans() {
        pen.word(CYAN, |out| escape::name(out, spans));
    }
}

/// With a `margin`, each cause of an error is on a line of its own that is indented so far.
fn fields(record: &Record<'_>, margin: Option<usize>, pen: &mut Pen<'_>) {
    let (mut previous, mut causes) = (None, Vec::<(&str, ListIter<'_>)>::new());
    for (key, value) in record.fields() {
        let error = previous.replace(key).filter(|&error| key.strip_suffix(SOURCES_SUFFIX) == Some(error));
        if let (true, Some(error), Value::List(list)) = (margin.is_some(), error, value) {
            causes.push((error, list));
            continue;
        }
        pen.word(DIM, |out| {
            escape::key(out, key);
            out.push(b'=');
        });
        escape::value(pen.out, value);
    }
    for &(error, list) in &causes {
        for cause in list {
            pen.out.push(b'\n');
            pen.out.resize(pen.out.len() + margin.unwrap_or_default(), b' ');
            pen.styled(DIM, |out| {
                if causes.len() > 1 {
                    escape::key(out, error);
                    out.push(b' ');
                }
                out.extend_from_slice(b"caused by:");
            });
            pen.out.push(b' ');
            match cause {
                Value::Str(text) => escape::message(pen.out, text),
                other => escape::value(pen.out, other),
            }
        }
    }
}
