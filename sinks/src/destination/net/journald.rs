//! Entries in the native protocol of systemd's journal.

use super::syslog::{EXACT_TIME, Facility, severity};
use crate::format::time::{Clock, TimeFormat};
use crate::record::{CUT_MARKER, Record, Value};

const LONGEST_NAME: usize = 64;
/// The journal drops an entry with more than 1,024, and adds some of its own.
const MOST_FIELDS: usize = 960;
/// Goes before the name of a field that the journal would refuse or give a meaning.
const PREFIX: &str = "FIELD_";
/// The names of `systemd.journal-fields(7)` that a client may send.
#[rustfmt::skip]
const MEANINGFUL: [&str; 24] = [
    "MESSAGE", "MESSAGE_ID", "PRIORITY", "CODE_FILE", "CODE_LINE", "CODE_FUNC", "ERRNO", "INVOCATION_ID",
    "USER_INVOCATION_ID", "SYSLOG_FACILITY", "SYSLOG_IDENTIFIER", "SYSLOG_PID", "SYSLOG_TIMESTAMP", "SYSLOG_RAW",
    "DOCUMENTATION", "TID", "UNIT", "USER_UNIT", "OBJECT_PID", "OBJECT_UID", "OBJECT_GID", "OBJECT_COMM",
    "OBJECT_EXE", "OBJECT_CMDLINE",
];
const MEANINGFUL_STARTS: [&str; 5] =
    ["COREDUMP_", "OBJECT_AUDIT_", "OBJECT_CAP_", "OBJECT_SELINUX_", "OBJECT_SYSTEMD_"];
const OWN_NAMES: [&str; 2] = ["LOGGER", "TARGET"];

#[derive(Debug)]
pub(super) struct Journald {
    facility: Facility,
    app_name: String,
    clock: Clock,
}

impl Journald {
    pub fn new(facility: Facility, app_name: &str) -> Self {
        Self { facility, app_name: app_name.to_owned(), clock: Clock::new(TimeFormat::go(EXACT_TIME)) }
    }

    pub fn encode(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        let own = [
            ("MESSAGE", Some(Value::Str(record.message()))),
            ("PRIORITY", Some(Value::U64(severity(record.level()).into()))),
            ("SYSLOG_IDENTIFIER", Some(Value::Str(&self.app_name))),
            ("SYSLOG_FACILITY", Some(Value::U64(self.facility as u64))),
            // The journal's own times are those of sending and receiving, and no client can set them.
            ("SYSLOG_TIMESTAMP", Some(Value::Str(self.clock.text(record.head.nanos)))),
            ("TID", Some(Value::U64(record.thread()))),
            ("LOGGER", record.logger().map(Value::Str)),
            ("TARGET", Some(record.target()).filter(|target| !target.is_empty()).map(Value::Str)),
            ("CODE_FILE", record.file().map(Value::Str)),
            ("CODE_LINE", record.line().map(|line| Value::U64(line.into()))),
            ("CODE_FUNC", record.function().map(Value::Str)),
        ];
        for (name, value) in own {
            if let Some(value) = value {
                field(name, value, out);
            }
        }
        let mut fields = record.fields();
        for (key, value) in fields.by_ref().take(MOST_FIELDS) {
            field(&name_of(key), value, out);
        }
        if fields.next().is_some() {
            field("FIELDS", Value::Str(CUT_MARKER.trim()), out);
        }
    }
}

/// A name has only capitals, digits and `_`, and begins with a capital.
fn name_of(key: &str) -> String {
    let mut name: String =
        key.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' }).collect();
    let is_taken = MEANINGFUL.iter().chain(&OWN_NAMES).any(|taken| *taken == name)
        || MEANINGFUL_STARTS.iter().any(|start| name.starts_with(start));
    if is_taken || !name.starts_with(|c: char| c.is_ascii_uppercase()) {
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
