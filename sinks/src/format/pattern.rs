//! Formats written as text with placeholders.

use std::{str::FromStr, sync::Arc};

use super::text::{self, Line};
use super::{colour, escape};
use crate::error::{Error, invalid};

/// A line with placeholders, such as `{time} [{level}] {message} {fields}`. Make one with `parse`.
///
/// The placeholders are `{time}`, `{level}`, `{message}`, `{fields}`, `{logger}`, `{target}`, `{spans}`,
/// `{file}`, `{line}`, `{function}`, `{pid}` and `{thread}`. `{{` and `}}` stand for braces.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    source: Arc<str>,
    parts: Arc<[Part]>,
}

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Text(String),
    Time,
    Level,
    Message,
    Fields,
    Logger,
    Target,
    Spans,
    File,
    Line,
    Function,
    Pid,
    Thread,
}

const PLACEHOLDERS: [(&str, Part); 12] = [
    ("{time}", Part::Time),
    ("{level}", Part::Level),
    ("{message}", Part::Message),
    ("{fields}", Part::Fields),
    ("{logger}", Part::Logger),
    ("{target}", Part::Target),
    ("{spans}", Part::Spans),
    ("{file}", Part::File),
    ("{line}", Part::Line),
    ("{function}", Part::Function),
    ("{pid}", Part::Pid),
    ("{thread}", Part::Thread),
];

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self, Error> {
        let (mut parts, mut rest) = (Vec::new(), source);
        while let Some(character) = rest.chars().next() {
            if let Some((name, part)) = PLACEHOLDERS.iter().find(|(name, _)| rest.starts_with(name)) {
                parts.push(part.clone());
                rest = &rest[name.len()..];
                continue;
            }
            let doubled = rest.starts_with("{{") || rest.starts_with("}}");
            if character == '{' && !doubled {
                let unknown = rest.split_inclusive('}').next().unwrap_or(rest);
                let known = PLACEHOLDERS.map(|(name, _)| name).join(" ");
                return Err(invalid(format_args!("{unknown:?} is not a placeholder; use {known}")));
            }
            match parts.last_mut() {
                Some(Part::Text(text)) => text.push(character),
                _ => parts.push(Part::Text(character.into())),
            }
            rest = &rest[if doubled { 2 } else { character.len_utf8() }..];
        }
        Ok(Self { source: source.into(), parts: parts.into() })
    }
}

impl Pattern {
    /// The text that the pattern was made from.
    pub fn as_str(&self) -> &str {
        &self.source
    }

    pub(super) fn write(&self, line: &mut Line<'_>, out: &mut Vec<u8>) {
        let record = line.record;
        let mut previous = None;
        for part in self.parts.iter() {
            match part {
                // A time that is left out takes the space after it along.
                Part::Text(text) if previous == Some(&Part::Time) && !line.layout.show_time => {
                    out.extend_from_slice(text.strip_prefix(' ').unwrap_or(text).as_bytes());
                }
                Part::Text(text) => out.extend_from_slice(text.as_bytes()),
                Part::Time if line.layout.show_time => line.clock.write(record.head.nanos, out),
                Part::Time => {}
                Part::Level => colour::paint(out, line.tint, record.level(), |out| {
                    out.extend_from_slice(record.level().as_str().as_bytes());
                }),
                Part::Message => line.message(out),
                Part::Fields => match previous {
                    // Each field brings its own space, so a record without fields leaves none behind.
                    Some(Part::Text(text)) if text.ends_with(' ') => {
                        out.pop_if(|last| *last == b' ');
                        text::fields(record, out);
                    }
                    Some(Part::Text(_)) | None if !record.fields().is_empty() => {
                        let start = out.len();
                        text::fields(record, out);
                        out.drain(start..out.len().min(start + 1));
                    }
                    _ => text::fields(record, out),
                },
                Part::Logger => escape::name(out, record.logger),
                Part::Target => escape::name(out, record.target),
                Part::Spans => escape::name(out, record.spans),
                Part::File => escape::name(out, text::last_parts(record.file, 1)),
                Part::Line => escape::integer(out, record.head.line),
                Part::Function => escape::name(out, record.function().unwrap_or_default()),
                Part::Pid => escape::integer(out, std::process::id()),
                Part::Thread => escape::integer(out, record.thread()),
            }
            previous = Some(part);
        }
    }
}
