//! Keeps logged text from posing as a record, a field or a terminal command.

use std::io::Write;

use crate::characters::is_unsafe;
use crate::record::{DEEPEST, DEPTH_MARKER, Value};

/// Whether a byte can begin a character that [is unsafe](is_unsafe).
#[inline(always)]
fn is_control(byte: u8) -> bool {
    (byte < 0x20) | (byte == 0x7f) | (byte | 0x20 == 0xe2)
}

/// `text` without one final line break.
#[inline]
pub(crate) fn without_line_end(text: &str) -> &str {
    text.strip_suffix('\n').map_or(text, |line| line.strip_suffix('\r').unwrap_or(line))
}

/// Whether any byte is `special`. Whole blocks are tested without a branch, so that it vectorises.
#[inline(always)]
fn has(text: &str, special: impl Fn(u8) -> bool) -> bool {
    let in_block = |block: &[u8]| block.iter().fold(0, |found, &byte| found | u8::from(special(byte))) != 0;
    let bytes = text.as_bytes();
    match bytes.last_chunk::<16>() {
        Some(last) => {
            for block in bytes.as_chunks::<16>().0 {
                if in_block(block) {
                    return true;
                }
            }
            in_block(last)
        }
        None => in_block(bytes),
    }
}

#[inline(always)]
fn push_char(out: &mut Vec<u8>, character: char) {
    out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
}

/// Writes a message: later lines are indented by a tab, and one final line break is dropped.
#[inline(always)]
pub(crate) fn message(out: &mut Vec<u8>, text: &str) {
    if has(text, is_control) {
        visibly(out, without_line_end(text), b"\n\t");
    } else {
        out.extend_from_slice(text.as_bytes());
    }
}

/// Writes text that must stay on its line.
#[inline]
pub(crate) fn name(out: &mut Vec<u8>, text: &str) {
    if has(text, is_control) { visibly(out, text, b"\\n") } else { out.extend_from_slice(text.as_bytes()) }
}

#[inline(never)]
fn visibly(out: &mut Vec<u8>, text: &str, line_break: &[u8]) {
    for (at, character) in text.char_indices() {
        match character {
            '\n' => out.extend_from_slice(line_break),
            '\r' if text[at..].starts_with("\r\n") => {}
            '\r' => out.extend_from_slice(b"\\r"),
            '\t' => out.push(b'\t'),
            control if control.is_control() => drop(write!(out, "\\x{:02x}", u32::from(control))),
            other if is_unsafe(other) => drop(write!(out, "\\u{:04x}", u32::from(other))),
            other => push_char(out, other),
        }
    }
}

/// Writes a string in quotes, with the escapes of JSON, which logfmt shares.
pub(crate) fn quoted(out: &mut Vec<u8>, text: &str) {
    out.push(b'"');
    if has(text, |byte| is_control(byte) | (byte == b'"') | (byte == b'\\')) {
        for character in text.chars() {
            match character {
                '"' | '\\' => out.extend_from_slice(&[b'\\', character as u8]),
                '\n' => out.extend_from_slice(b"\\n"),
                '\r' => out.extend_from_slice(b"\\r"),
                '\t' => out.extend_from_slice(b"\\t"),
                other if is_unsafe(other) => drop(write!(out, "\\u{:04x}", u32::from(other))),
                other => push_char(out, other),
            }
        }
    } else {
        out.extend_from_slice(text.as_bytes());
    }
    out.push(b'"');
}

/// `text` as a JSON string.
pub fn json_string(text: &str) -> String {
    let mut out = Vec::new();
    quoted(&mut out, text);
    String::from_utf8(out).unwrap_or_default()
}

/// Whether a character would end a bare key or value for some logfmt reader.
fn breaks_word(character: char) -> bool {
    matches!(character, '=' | '"' | '\u{fffd}') || character.is_whitespace() || is_unsafe(character)
}

/// Whether `text` is plainly one word, which spares most keys and values a look at each character.
#[inline(always)]
pub(super) fn is_plain_word(bytes: &[u8]) -> bool {
    static IS_PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], b'!');
        while byte <= b'~' {
            table[byte as usize] = !matches!(byte, b'=' | b'"' | b'\\');
            byte += 1;
        }
        table
    };
    !bytes.is_empty() && bytes.iter().all(|&byte| IS_PLAIN[usize::from(byte)])
}

/// Writes the key of `key=value`. Keys cannot be quoted, so what would break one becomes `_`.
pub(crate) fn key(out: &mut Vec<u8>, text: &str) {
    if text.is_empty() {
        out.push(b'_');
    } else if !is_plain_word(text.as_bytes()) && text.contains(breaks_word) {
        let plain = text.replace(|c: char| breaks_word(c) && (c == '\t' || !is_unsafe(c)), "_");
        visibly(out, &plain, b"\\n");
    } else {
        out.extend_from_slice(text.as_bytes());
    }
}

/// Writes a value as compact JSON.
#[inline]
pub(crate) fn json(out: &mut Vec<u8>, value: Value<'_>) {
    json_within(out, value, DEEPEST);
}

#[inline(always)]
fn json_within(out: &mut Vec<u8>, value: Value<'_>, depth: usize) {
    match value {
        Value::Str(text) => quoted(out, text),
        Value::F64(number) if !number.is_finite() => quoted(out, zmij::Buffer::new().format(number)),
        Value::List(_) | Value::Map(_) if depth == 0 => quoted(out, DEPTH_MARKER),
        Value::List(items) => entries(out, *b"[]", &mut items.map(|item| (None, item)), depth),
        Value::Map(pairs) => entries(out, *b"{}", &mut pairs.map(|(key, value)| (Some(key), value)), depth),
        other => self::value(out, other),
    }
}

#[inline(never)]
fn entries<'a>(
    out: &mut Vec<u8>,
    [open, close]: [u8; 2],
    entries: &mut dyn Iterator<Item = (Option<&'a str>, Value<'a>)>,
    depth: usize,
) {
    out.push(open);
    for (index, (key, value)) in entries.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        if let Some(key) = key {
            quoted(out, key);
            out.push(b':');
        }
        json_within(out, value, depth - 1);
    }
    out.push(close);
}

/// Writes the value of `key=value`. Text is in quotes if it needs them, and a list or a map is JSON.
#[inline(always)]
pub(crate) fn value(out: &mut Vec<u8>, value: Value<'_>) {
    match value {
        Value::Str(text) if is_plain_word(text.as_bytes()) => out.extend_from_slice(text.as_bytes()),
        Value::U64(number) => integer(out, number),
        other => any_value(out, other),
    }
}

#[inline(never)]
fn any_value(out: &mut Vec<u8>, value: Value<'_>) {
    match value {
        Value::Str(text) if text.is_empty() || text.contains(|c| breaks_word(c) || c == '\\') => {
            quoted(out, text)
        }
        Value::Str(text) => out.extend_from_slice(text.as_bytes()),
        Value::Bool(truth) => out.extend_from_slice(if truth { b"true" } else { b"false" }),
        Value::I64(number) => integer(out, number),
        Value::U64(number) => integer(out, number),
        Value::F64(number) => out.extend_from_slice(zmij::Buffer::new().format(number).as_bytes()),
        Value::List(_) | Value::Map(_) => json(out, value),
        other => drop(write!(out, "{other}")),
    }
}

#[inline]
pub(crate) fn integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
