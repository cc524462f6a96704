//! Formats written as text with placeholders.

use std::{str::FromStr, sync::Arc};

use super::text::{self, Line};
use super::{colour, escape};
use crate::error::{Error, invalid};

/// A line with placeholders, such as `{time} [{level}] {message} {fields}`. Make one with `parse`.
///
/// The placeholders are `{time}`, `{level}`, `{message}`, `{fields}`, `{logger}`, `{target}`, `{spans}`,
/// `{file}`, `{line}`, `{function}`, `{pid}` and `{thread}`. `{{` and `}}` stand for braces.
///
/// A width of up to 255 characters pads a placeholder, and never cuts it: `{level:5}` on the right,
/// `{level:>5}` on the left and `{level:^5}` on both sides.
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
    Padded(Box<Part>, Align, u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Align {
    Left,
    Centre,
    Right,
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

/// Reads what stands between a pair of braces.
fn placeholder(text: &str) -> Option<Part> {
    let (name, width) = text.split_once(':').map_or((text, None), |(name, width)| (name, Some(width)));
    let part = PLACEHOLDERS.iter().find(|(known, _)| known.trim_matches(['{', '}']) == name)?.1.clone();
    let Some(width) = width else { return Some(part) };
    let signs = [('<', Align::Left), ('^', Align::Centre), ('>', Align::Right)];
    let signed = signs.into_iter().find_map(|(sign, align)| Some((align, width.strip_prefix(sign)?)));
    let (align, width) = signed.unwrap_or((Align::Left, width));
    Some(Part::Padded(part.into(), align, width.parse().ok()?))
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self, Error> {
        let (mut parts, mut rest) = (Vec::new(), source);
        while let Some(character) = rest.chars().next() {
            if let Some((inside, after)) = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'))
                && let Some(part) = placeholder(inside)
            {
                parts.push(part);
                rest = after;
                continue;
            }
            let doubled = rest.starts_with("{{") || rest.starts_with("}}");
            if character == '{' && !doubled {
                let unknown = rest.split_inclusive('}').next().unwrap_or(rest);
                let known = PLACEHOLDERS.map(|(name, _)| name).join(" ");
                return Err(invalid(format_args!(
                    "{unknown:?} is not a placeholder; use {known}, or one with a width of up to 255, as in {{level:5}}"
                )));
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

    /// The literal text that follows the time.
    pub(super) fn after_time(&self) -> &str {
        match self.parts.iter().skip_while(|part| !part.is_time()).nth(1) {
            Some(Part::Text(text)) => text,
            _ => "",
        }
    }

    pub(super) fn write(&self, line: &mut Line<'_>, out: &mut Vec<u8>) {
        let mut previous = None;
        for part in self.parts.iter() {
            part.write(previous, line, out);
            previous = Some(part);
        }
    }
}

impl Part {
    fn is_time(&self) -> bool {
        match self {
            Self::Padded(part, ..) => part.is_time(),
            other => *other == Self::Time,
        }
    }

    fn write(&self, previous: Option<&Self>, line: &mut Line<'_>, out: &mut Vec<u8>) {
        let record = line.record;
        match self {
            // A time that is left out takes the space after it along.
            Part::Text(text) if !line.layout.show_time && previous.is_some_and(Self::is_time) => {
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
            Part::Padded(part, ..) if part.is_time() && !line.layout.show_time => {}
            Part::Padded(part, align, width) => {
                let start = out.len();
                part.write(None, line, out);
                let used = match **part {
                    Part::Level => record.level().as_str().len(),
                    _ => String::from_utf8_lossy(&out[start..]).chars().count(),
                };
                let room = usize::from(*width).saturating_sub(used);
                let before = match align {
                    Align::Left => 0,
                    Align::Centre => room / 2,
                    Align::Right => room,
                };
                out.resize(out.len() + room, b' ');
                out[start..].rotate_right(before);
            }
        }
    }
}
