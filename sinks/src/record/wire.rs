//! A record as pointer-free bytes, as the queue's pages hold it.
//!
//! The encoding is part of the spool format: see `docs/spool-format.md`.

use super::{FieldIter, Head, Record, clip};
use crate::level::Level;

const HEADER: usize = 40;
const ECHO: u8 = 1;
const OFF_CONSOLE: u8 = 2;

/// A record measured for encoding.
pub(crate) struct Entry<'a> {
    head: Head,
    names: [&'a str; 4],
    message: &'a str,
    fields: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn new(record: &Record<'a>) -> Self {
        let name = |text| clip(text, u16::MAX.into());
        Self {
            head: record.head,
            names: [
                name(record.logger),
                name(record.target),
                name(record.file),
                name(record.function),
            ],
            message: clip(record.message, i32::MAX as usize),
            fields: record.fields.bytes,
        }
    }

    #[inline]
    pub fn size(&self) -> usize {
        let names: usize = self.names.iter().map(|name| name.len()).sum();
        HEADER + names + self.message.len() + self.fields.len()
    }

    /// Fills `out`, which is [`size`](Self::size) bytes long.
    #[inline]
    pub fn encode(&self, mut out: &mut [u8]) {
        let mut put = |bytes: &[u8]| {
            if !bytes.is_empty() {
                let (part, rest) = std::mem::take(&mut out).split_at_mut(bytes.len());
                part.copy_from_slice(bytes);
                out = rest;
            }
        };
        let head = &self.head;
        let flags = u8::from(head.echo) * ECHO + u8::from(head.off_console) * OFF_CONSOLE;
        put(&head.nanos.to_le_bytes());
        put(&head.thread.to_le_bytes());
        put(&head.line.to_le_bytes());
        put(&head.depth.to_le_bytes());
        put(&[head.level as u8, flags, 0, 0]);
        for name in self.names {
            put(&(name.len() as u16).to_le_bytes());
        }
        put(&(self.message.len() as u32).to_le_bytes());
        put(&(self.fields.len() as u32).to_le_bytes());
        for name in self.names {
            put(name.as_bytes());
        }
        put(self.message.as_bytes());
        put(self.fields);
    }
}

/// The record at the start of `bytes`, and the bytes after it; `None` if there is no valid one.
#[inline]
pub(crate) fn decode(bytes: &[u8]) -> Option<(Record<'_>, &[u8])> {
    let (header, body) = bytes.split_first_chunk::<HEADER>()?;
    let short = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
    let word = |at: usize| {
        u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
    };
    let head = Head {
        nanos: i64::from_le_bytes(*header.first_chunk()?),
        thread: word(8),
        line: word(12),
        depth: word(16),
        level: *Level::ALL.get(usize::from(header[20]))?,
        echo: header[21] & ECHO != 0,
        off_console: header[21] & OFF_CONSOLE != 0,
    };
    let names = short(24) + short(26) + short(28) + short(30);
    let (text, rest) = body.split_at_checked(names.checked_add(word(32) as usize)?)?;
    let (fields, rest) = rest.split_at_checked(word(36) as usize)?;
    let text = str::from_utf8(text).ok()?;
    let (logger, text) = text.split_at_checked(short(24))?;
    let (target, text) = text.split_at_checked(short(26))?;
    let (file, text) = text.split_at_checked(short(28))?;
    let (function, message) = text.split_at_checked(short(30))?;
    Some((
        Record {
            head,
            message,
            logger,
            target,
            file,
            function,
            fields: FieldIter { bytes: fields },
        },
        rest,
    ))
}
