//! A record as pointer-free bytes, as the queue's pages hold it.
//!
//! The target, file and function of a call site are written once in a page, and later entries say
//! how far back they stand. The encoding is part of the spool format: see `docs/spool-format.md`.

use super::{FieldIter, Head, Record, clip};
use crate::level::Level;

const HEADER: usize = 44;
const ECHO: u8 = 1;
const OFF_CONSOLE: u8 = 2;

/// A record measured for encoding.
pub(crate) struct Entry<'a> {
    record: &'a Record<'a>,
    /// How many bytes earlier the entry with its call site's names begins; 0 if it has its own.
    distance: u32,
    names: [&'a str; 3],
    logger: &'a str,
    message: &'a str,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn new(record: &'a Record<'a>, distance: u32) -> Self {
        let name = |text| clip(text, u16::MAX.into());
        Self {
            record,
            distance,
            names: [name(record.target), name(record.file), name(record.function)],
            logger: name(record.logger),
            message: clip(record.message, i32::MAX as usize),
        }
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        let names = if self.distance == 0 { self.names.iter().map(|name| name.len()).sum() } else { 0 };
        HEADER + names + self.logger.len() + self.message.len() + self.record.fields.bytes.len()
    }

    /// Fills `out`, which is [`size`](Self::size) bytes long.
    #[inline(always)]
    pub fn encode(&self, out: &mut [u8]) {
        let Some((header, mut body)) = out.split_first_chunk_mut::<HEADER>() else { return };
        let (head, fields) = (&self.record.head, self.record.fields.bytes);
        let mut set = |at: usize, bytes: &[u8]| header[at..at + bytes.len()].copy_from_slice(bytes);
        set(0, &head.nanos.to_le_bytes());
        set(8, &head.thread.to_le_bytes());
        set(12, &head.line.to_le_bytes());
        set(16, &head.depth.to_le_bytes());
        set(20, &self.distance.to_le_bytes());
        set(24, &(self.message.len() as u32).to_le_bytes());
        set(28, &(fields.len() as u32).to_le_bytes());
        for (at, name) in [(32, self.names[0]), (34, self.names[1]), (36, self.names[2]), (38, self.logger)] {
            set(at, &(name.len() as u16).to_le_bytes());
        }
        set(
            40,
            &[head.level as u8, u8::from(head.echo) * ECHO + u8::from(head.off_console) * OFF_CONSOLE, 0, 0],
        );
        let mut put = |bytes: &[u8]| {
            if !bytes.is_empty() {
                let (part, rest) = std::mem::take(&mut body).split_at_mut(bytes.len());
                part.copy_from_slice(bytes);
                body = rest;
            }
        };
        if self.distance == 0 {
            self.names.iter().for_each(|name| put(name.as_bytes()));
        }
        put(self.logger.as_bytes());
        put(self.message.as_bytes());
        put(fields);
    }
}

/// An entry that has been read.
pub(crate) struct Decoded<'a> {
    pub record: Record<'a>,
    /// The offset after it.
    pub end: usize,
}

/// Reads the entry at offset `start` of `page`; `None` if there is no valid one.
///
/// `text` turns bytes into text. `intact` is asked whether the earlier entry at an offset, whose
/// names this one shares, can be trusted; if not, the record has none.
#[inline(always)]
pub(crate) fn decode<'a>(
    page: &'a [u8],
    start: usize,
    text: impl Fn(&'a [u8]) -> Option<&'a str>,
    intact: impl FnOnce(usize) -> bool,
) -> Option<Decoded<'a>> {
    let (header, mut body) = page.get(start..)?.split_first_chunk::<HEADER>()?;
    let short = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
    let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
    let head = Head {
        nanos: i64::from_le_bytes(*header.first_chunk()?),
        site: 0,
        thread: word(8),
        line: word(12),
        depth: word(16),
        level: *Level::ALL.get(usize::from(header[40]))?,
        echo: header[41] & ECHO != 0,
        off_console: header[41] & OFF_CONSOLE != 0,
    };
    let names = |bytes: &mut &'a [u8]| {
        let mut name = |at| text(bytes.split_off(..short(at))?);
        Some([name(32)?, name(34)?, name(36)?])
    };
    let [target, file, function] = match start.checked_sub(word(20) as usize)? {
        owner if owner == start => names(&mut body)?,
        owner if intact(owner) => names(&mut page.get(owner + HEADER..)?)?,
        _ => [""; 3],
    };
    let (logger, message) = (body.split_off(..short(38))?, body.split_off(..word(24) as usize)?);
    let fields = FieldIter { bytes: body.split_off(..word(28) as usize)? };
    let record =
        Record { head, message: text(message)?, logger: text(logger)?, target, file, function, fields };
    Some(Decoded { record, end: page.len() - body.len() })
}
