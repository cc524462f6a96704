//! Entries in the native protocol of systemd's journal.

use super::syslog::{Facility, severity};
use crate::record::{Record, Value};

const LONGEST_NAME: usize = 64;
/// Goes before the name of a field that the journal would refuse, trust or confuse with one of ours.
const PREFIX: &str = "FIELD_";
const OWN_NAMES: [&str; 10] = [
    "MESSAGE",
    "PRIORITY",
    "SYSLOG_IDENTIFIER",
    "SYSLOG_FACILITY",
    "TID",
    "LOGGER",
    "TARGET",
    "CODE_FILE",
    "CODE_LINE",
    "CODE_FUNC",
];

pub(super) fn encode(record: &Record<'_>, facility: Facility, app_name: &str, out: &mut Vec<u8>) {
    let values = [
        Some(Value::Str(record.message())),
        Some(Value::U64(severity(record.level()).into())),
        Some(Value::Str(app_name)),
        Some(Value::U64(facility as u64)),
        Some(Value::U64(record.thread())),
        record.logger().map(Value::Str),
        Some(record.target()).filter(|target| !target.is_empty()).map(Value::Str),
        record.file().map(Value::Str),
        record.line().map(|line| Value::U64(line.into())),
        record.function().map(Value::Str),
    ];
    for (name, value) in OWN_NAMES.into_iter().zip(values) {
        value.into_iter().for_each(|value| field(name, value, out));
    }
    for (key, value) in record.fields() {
        field(&name_of(key), value, out);
    }
}

/// A name has only capitals, digits and `_`, and begins with a capital.
fn name_of(key: &str) -> String {
    let mut name: String =
        key.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' }).collect();
    if !name.starts_with(|c: char| c.is_ascii_uppercase()) || OWN_NAMES.contains(&name.as_str()) {
        name.insert_str(0, PREFIX);
    }
    name.truncate(LONGEST_NAME);
    name
}

fn field(name: &str, value: Value<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(name.as_bytes());
    match value {
        // Given with its length, text can hold anything.
        Value::Str(text) => {
            out.push(b'\n');
            out.extend_from_slice(&(text.len() as u64).to_le_bytes());
            out.extend_from_slice(text.as_bytes());
        }
        other => {
            out.push(b'=');
            crate::format::escape::value(out, other);
        }
    }
    out.push(b'\n');
}
