//! A record as the bytes that the queue's pages hold.
//!
//! The encoding is part of the spool format: see `docs/spool-format.md`.

use super::{FieldIter, Head, Kind, Origin, Record, clip};
use crate::level::Level;
use crate::runtime::clock::UNSTAMPED;

const HEADER: usize = 44;
const NESTED: u8 = 1;
const OFF_CONSOLE: u8 = 2;
const NOTICE: u8 = 4;
const PANIC: u8 = 8;
/// The address of an [`Origin`] stands in the place of the names. Never in a spool.
const BY_ADDRESS: u8 = 0x80;

/// How an entry holds its target, file and function.
#[derive(Clone, Copy)]
pub(crate) enum Names {
    Own,
    /// They are those of the entry that begins this many bytes earlier, and have these lengths.
    Earlier(u32, [u16; 3]),
    At(&'static Origin),
}

/// A record measured for encoding. Every length fits its place in the header: names and the
/// message are clipped here, and a list of fields limits itself.
pub(crate) struct Entry<'a> {
    record: &'a Record<'a>,
    held: Names,
    names: [&'a str; 3],
    logger: &'a str,
    spans: &'a str,
    message: &'a str,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn new(record: &'a Record<'a>, held: Names) -> Self {
        let name = |text| clip(text, u16::MAX.into());
        let names = match held {
            Names::At(_) | Names::Earlier(..) => [""; 3],
            Names::Own => [name(record.target), name(record.file), name(record.raw_function())],
        };
        let (logger, spans) = (name(record.logger), clip(record.spans, u8::MAX.into()));
        Self { record, held, names, logger, spans, message: clip(record.message, 1 << 30) }
    }

    #[inline(always)]
    pub fn name_lengths(&self) -> [u16; 3] {
        match self.held {
            Names::Earlier(_, lengths) => lengths,
            _ => self.names.map(|name| name.len() as u16),
        }
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        let names = match self.held {
            Names::Own => self.names.iter().map(|name| name.len()).sum(),
            Names::Earlier(..) => 0,
            Names::At(_) => size_of::<usize>(),
        };
        HEADER
            + names
            + self.logger.len()
            + self.spans.len()
            + self.message.len()
            + self.record.fields.bytes.len()
    }

    /// Fills `out`, which is [`size`](Self::size) bytes long.
    #[inline(always)]
    pub fn encode(&self, lane: u8, out: &mut [u8]) {
        let Some((header, mut body)) = out.split_first_chunk_mut::<HEADER>() else { return };
        let (head, fields) = (&self.record.head, self.record.fields.bytes);
        let (distance, by_address) = match self.held {
            Names::Own => (0, 0),
            Names::Earlier(distance, _) => (distance, 0),
            Names::At(_) => (0, BY_ADDRESS),
        };
        let kind = match head.kind {
            Kind::Ordinary => 0,
            Kind::Panic => PANIC,
            Kind::Nested => NESTED,
            Kind::Notice => NOTICE,
        };
        let mut set = |at: usize, bytes: &[u8]| header[at..at + bytes.len()].copy_from_slice(bytes);
        set(0, &head.nanos.to_le_bytes());
        set(8, &head.thread.to_le_bytes());
        set(12, &head.line.to_le_bytes());
        set(16, &head.depth.to_le_bytes());
        set(20, &distance.to_le_bytes());
        set(24, &(self.message.len() as u32).to_le_bytes());
        set(28, &(fields.len() as u32).to_le_bytes());
        let [target, file, function] = self.name_lengths();
        for (at, length) in [(32, target), (34, file), (36, function), (38, self.logger.len() as u16)] {
            set(at, &length.to_le_bytes());
        }
        let flags = kind | by_address | (u8::from(head.off_console) * OFF_CONSOLE);
        set(40, &[head.level as u8, flags, lane, self.spans.len() as u8]);
        let mut put = |bytes: &[u8]| {
            if !bytes.is_empty() {
                let (part, rest) = std::mem::take(&mut body).split_at_mut(bytes.len());
                part.copy_from_slice(bytes);
                body = rest;
            }
        };
        match self.held {
            Names::Own => self.names.iter().for_each(|name| put(name.as_bytes())),
            Names::Earlier(..) => {}
            Names::At(origin) => put(&std::ptr::from_ref(origin).expose_provenance().to_ne_bytes()),
        }
        put(self.logger.as_bytes());
        put(self.spans.as_bytes());
        put(self.message.as_bytes());
        put(fields);
    }
}

/// How far the bytes of a page can be trusted.
pub(crate) trait Trust {
    fn text<'a>(&self, bytes: &'a [u8]) -> Option<&'a str>;

    /// Whether the entry at `offset`, whose names a later one shares, is whole.
    fn is_intact(&self, offset: usize) -> bool;

    fn origin(&self, address: usize) -> Option<&'static Origin>;
}

/// An entry that has been read.
pub(crate) struct Decoded<'a> {
    pub record: Record<'a>,
    pub lane: u8,
    /// The offset after it.
    pub end: usize,
}

/// Reads the entry at offset `start` of `page`; `None` if there is no valid one.
#[inline(always)]
pub(crate) fn decode<'a>(page: &'a [u8], start: usize, trust: &impl Trust) -> Option<Decoded<'a>> {
    let (header, mut body) = page.get(start..)?.split_first_chunk::<HEADER>()?;
    let short = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
    let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
    let flags = header[41];
    let names = |bytes: &mut &'a [u8]| {
        let mut name = |at| trust.text(bytes.split_off(..short(at))?);
        Some((None, [name(32)?, name(34)?, name(36)?]))
    };
    let (origin, [target, file, function]) = if flags & BY_ADDRESS != 0 {
        let origin =
            trust.origin(usize::from_ne_bytes(body.split_off(..size_of::<usize>())?.try_into().ok()?))?;
        (Some(origin), [origin.target, origin.file, ""])
    } else {
        match start.checked_sub(word(20) as usize)? {
            owner if owner == start => names(&mut body)?,
            owner if trust.is_intact(owner) => names(&mut page.get(owner + HEADER..)?)?,
            _ => (None, [""; 3]),
        }
    };
    let head = Head {
        nanos: i64::from_le_bytes(*header.first_chunk()?),
        stamp: UNSTAMPED,
        origin,
        thread: word(8),
        line: word(12),
        depth: word(16),
        level: *Level::ALL.get(usize::from(header[40]))?,
        kind: match flags & (NESTED | NOTICE | PANIC) {
            0 => Kind::Ordinary,
            PANIC => Kind::Panic,
            NESTED => Kind::Nested,
            _ => Kind::Notice,
        },
        off_console: flags & OFF_CONSOLE != 0,
        has_outside_name: false,
    };
    let logger = trust.text(body.split_off(..short(38))?)?;
    let spans = trust.text(body.split_off(..usize::from(header[43]))?)?;
    let message = trust.text(body.split_off(..word(24) as usize)?)?;
    let fields = FieldIter { bytes: body.split_off(..word(28) as usize)? };
    let record = Record { head, message, logger, spans, target, file, function, fields };
    Some(Decoded { record, lane: header[42], end: page.len() - body.len() })
}
