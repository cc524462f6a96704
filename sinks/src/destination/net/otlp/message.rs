//! Records as OTLP's protobuf messages. They are written straight from the record, because building
//! `prost`'s structs first would allocate for every string.

use std::fmt;
use std::io::{self, Write};

use flate2::{Compression, write::GzEncoder};
use prost::encoding::{WireType, encode_key, encode_varint};

use crate::format::Lines;
use crate::level::Level;
use crate::record::{Fields, Record, Value};

/// The most that a request holds before compression, unless it is one record.
pub(super) const BATCH_BYTES: usize = 1 << 20;
/// Lists and maps deeper than this go as JSON text. Each level is up to three messages, and many
/// collectors refuse a whole request that nests over 100.
const DEEPEST: usize = 24;

/// The field numbers, by message.
mod tag {
    pub const REQUEST_RESOURCE_LOGS: u32 = 1;
    pub const RESOURCE_LOGS_RESOURCE: u32 = 1;
    pub const RESOURCE_LOGS_SCOPE_LOGS: u32 = 2;
    pub const RESOURCE_ATTRIBUTES: u32 = 1;
    pub const SCOPE_LOGS_SCOPE: u32 = 1;
    pub const SCOPE_LOGS_RECORDS: u32 = 2;
    pub const SCOPE_NAME: u32 = 1;

    pub const RECORD_TIME: u32 = 1;
    pub const RECORD_SEVERITY_NUMBER: u32 = 2;
    pub const RECORD_SEVERITY_TEXT: u32 = 3;
    pub const RECORD_BODY: u32 = 5;
    pub const RECORD_ATTRIBUTES: u32 = 6;
    pub const RECORD_TRACE_ID: u32 = 9;
    pub const RECORD_SPAN_ID: u32 = 10;
    pub const RECORD_OBSERVED_TIME: u32 = 11;

    pub const PAIR_KEY: u32 = 1;
    pub const PAIR_VALUE: u32 = 2;
    pub const ANY_STRING: u32 = 1;
    pub const ANY_BOOL: u32 = 2;
    pub const ANY_INT: u32 = 3;
    pub const ANY_DOUBLE: u32 = 4;
    pub const ANY_LIST: u32 = 5;
    pub const ANY_MAP: u32 = 6;
    /// Of a list and of a map.
    pub const ITEMS: u32 = 1;
}

fn severity(level: Level) -> u64 {
    match level {
        Level::Trace => 1,
        Level::Debug => 5,
        Level::Info => 9,
        Level::Audit => 10,
        Level::Warn => 13,
        Level::Error => 17,
        Level::Critical => 21,
    }
}

/// Appends `record` as one entry of a `ScopeLogs`.
pub fn encode(record: &Record<'_>, out: &mut Vec<u8>) {
    nested(out, tag::SCOPE_LOGS_RECORDS, |out| {
        let time = record.head.nanos.max(0).to_le_bytes();
        fixed(out, tag::RECORD_TIME, time);
        fixed(out, tag::RECORD_OBSERVED_TIME, time);
        varint(out, tag::RECORD_SEVERITY_NUMBER, severity(record.level()));
        bytes(out, tag::RECORD_SEVERITY_TEXT, record.level().as_str().as_bytes());
        nested(out, tag::RECORD_BODY, |out| bytes(out, tag::ANY_STRING, record.message.as_bytes()));
        let mut built_in = [
            ("code.file.path", record.file().map(Value::Str)),
            ("code.line.number", record.line().map(|line| Value::U64(line.into()))),
            ("code.function.name", record.function().map(Value::Str)),
            ("thread.id", Some(Value::U64(record.thread()))),
            ("logger", record.logger().map(Value::Str)),
            ("spans", record.spans().map(Value::Str)),
            ("depth", record.depth().map(|depth| Value::U64(depth.into()))),
        ];
        for (key, value) in record.fields() {
            // A key may stand only once, and the call's own wins.
            if let Some((_, ours)) = built_in.iter_mut().find(|(name, _)| *name == key) {
                *ours = None;
            }
            match (key, value) {
                ("trace_id", Value::Str(text)) if id(out, tag::RECORD_TRACE_ID, text, 16) => {}
                ("span_id", Value::Str(text)) if id(out, tag::RECORD_SPAN_ID, text, 8) => {}
                _ => pair(out, tag::RECORD_ATTRIBUTES, key, value, 0),
            }
        }
        for (key, value) in built_in {
            if let Some(value) = value {
                pair(out, tag::RECORD_ATTRIBUTES, key, value, 0);
            }
        }
    });
}

/// Appends `text` as an id of `length` bytes, and returns whether it is one. All zeroes are not.
fn id(out: &mut Vec<u8>, tag: u32, text: &str, length: usize) -> bool {
    let is_hex = text.len() == 2 * length && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    let number = if is_hex { u128::from_str_radix(text, 16).unwrap_or(0) } else { 0 };
    if number != 0 {
        bytes(out, tag, &number.to_be_bytes()[16 - length..]);
    }
    number != 0
}

#[inline]
fn pair(out: &mut Vec<u8>, tag: u32, key: &str, value: Value<'_>, depth: usize) {
    nested(out, tag, |out| {
        bytes(out, tag::PAIR_KEY, key.as_bytes());
        nested(out, tag::PAIR_VALUE, |out| any(out, value, depth));
    });
}

/// The contents of an `AnyValue`. An integer that an `i64` cannot hold goes as text.
fn any(out: &mut Vec<u8>, value: Value<'_>, depth: usize) {
    let integer = match value {
        Value::Null => return,
        Value::Str(text) => return bytes(out, tag::ANY_STRING, text.as_bytes()),
        Value::Bool(value) => return varint(out, tag::ANY_BOOL, value.into()),
        Value::F64(value) => return fixed(out, tag::ANY_DOUBLE, value.to_le_bytes()),
        Value::List(items) if depth < DEEPEST => {
            return nested(out, tag::ANY_LIST, |out| {
                for item in items {
                    nested(out, tag::ITEMS, |out| any(out, item, depth + 1));
                }
            });
        }
        Value::Map(pairs) if depth < DEEPEST => {
            return nested(out, tag::ANY_MAP, |out| {
                for (key, value) in pairs {
                    pair(out, tag::ITEMS, key, value, depth + 1);
                }
            });
        }
        Value::I64(value) => Some(value),
        Value::U64(value) => value.try_into().ok(),
        Value::I128(value) => value.try_into().ok(),
        Value::U128(value) => value.try_into().ok(),
        _ => None,
    };
    match integer {
        Some(integer) => varint(out, tag::ANY_INT, integer.cast_unsigned()),
        None => bytes(out, tag::ANY_STRING, value.to_string().as_bytes()),
    }
}

#[inline(always)]
fn varint(out: &mut Vec<u8>, tag: u32, value: u64) {
    encode_key(tag, WireType::Varint, out);
    encode_varint(value, out);
}

#[inline(always)]
fn fixed(out: &mut Vec<u8>, tag: u32, value: [u8; 8]) {
    encode_key(tag, WireType::SixtyFourBit, out);
    out.extend_from_slice(&value);
}

#[inline(always)]
fn bytes(out: &mut Vec<u8>, tag: u32, value: &[u8]) {
    encode_key(tag, WireType::LengthDelimited, out);
    encode_varint(value.len() as u64, out);
    out.extend_from_slice(value);
}

/// A message inside another. One byte is left for its length, and the rare longer one moves it up.
#[inline(always)]
fn nested(out: &mut Vec<u8>, tag: u32, contents: impl FnOnce(&mut Vec<u8>)) {
    encode_key(tag, WireType::LengthDelimited, out);
    out.push(0);
    let start = out.len();
    contents(out);
    match out.len() - start {
        short @ ..0x80 => out[start - 1] = short as u8,
        _ => insert_length(out, start),
    }
}

fn insert_length(out: &mut Vec<u8>, start: usize) {
    let (end, length) = (out.len(), out.len() - start);
    let more = prost::length_delimiter_len(length) - 1;
    out.resize(end + more, 0);
    out.copy_within(start..end, start + more);
    encode_varint(length as u64, &mut &mut out[start - 1..]);
}

/// The body of a request.
pub(super) struct Batch {
    /// Encoded once.
    resource: Vec<u8>,
    plain: Vec<u8>,
    compressed: Vec<u8>,
}

impl Batch {
    pub fn new(attributes: &Fields) -> Self {
        let mut resource = Vec::new();
        nested(&mut resource, tag::RESOURCE_LOGS_RESOURCE, |out| {
            for (key, value) in attributes.iter() {
                pair(out, tag::RESOURCE_ATTRIBUTES, key, value, 0);
            }
        });
        Self { resource, plain: Vec::new(), compressed: Vec::new() }
    }

    /// Takes the frames from `first` on that fit, and returns how many. Each run of records with
    /// one target gets a scope of that name, which keeps their order.
    pub fn fill(&mut self, records: &[Record<'_>], frames: &Lines, first: usize) -> io::Result<usize> {
        /// More than the keys and lengths around a scope, and around the whole, take.
        const FRAMING: usize = 32;
        let mut next = first;
        self.plain.clear();
        nested(&mut self.plain, tag::REQUEST_RESOURCE_LOGS, |out| {
            out.extend_from_slice(&self.resource);
            for run in records[first..].chunk_by(|a, b| a.target == b.target) {
                let target = run.first().map_or("", Record::target);
                let room = BATCH_BYTES.saturating_sub(out.len() + target.len() + FRAMING);
                let run_end = next + run.len();
                let end = frames.fitting(next, room as u64).min(run_end).max(first + 1);
                if end > next {
                    nested(out, tag::RESOURCE_LOGS_SCOPE_LOGS, |out| {
                        nested(out, tag::SCOPE_LOGS_SCOPE, |out| {
                            bytes(out, tag::SCOPE_NAME, target.as_bytes())
                        });
                        out.extend_from_slice(frames.bytes(next..end));
                    });
                }
                next = end;
                if end < run_end {
                    break;
                }
            }
        });
        self.compressed.clear();
        self.compressed.shrink_to(BATCH_BYTES);
        let mut gzip = GzEncoder::new(&mut self.compressed, Compression::fast());
        gzip.write_all(&self.plain)?;
        gzip.finish()?;
        self.plain.clear();
        self.plain.shrink_to(2 * BATCH_BYTES);
        Ok(next - first)
    }

    pub fn body(&self) -> &[u8] {
        &self.compressed
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}
