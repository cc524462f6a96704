//! Key-value pairs, encoded once when they are added and copied as bytes from then on.
//!
//! The encoding is part of the spool format: see `docs/spool-format.md`.

use std::collections::HashMap;
use std::fmt::{self, Write};

use super::{CUT_MARKER, FAILED_MARKER, KEPT_CAPACITY, TEXT_LIMIT, ToValue, Value, clip};

const NULL: u8 = 0;
const BOOL: u8 = 1;
const I64: u8 = 2;
const U64: u8 = 3;
const I128: u8 = 4;
const U128: u8 = 5;
const F64: u8 = 6;
const STR: u8 = 7;
/// Added to the kind of a field whose key has come again.
const REPLACED: u8 = 0x80;
const KIND_OFFSET: usize = 6;

/// Past [`TEXT_LIMIT`] short fields are still added, up to this.
const LIST_LIMIT: usize = TEXT_LIMIT + (1 << 20);
/// A longer list keeps an index of its keys.
const LONGEST_SEARCHED: usize = 32;

/// A list of typed key-value pairs, for [`Record::with_fields`](super::Record::with_fields).
///
/// ```
/// # use rlog_sinks::{Fields, Value};
/// let fields = Fields::new().with("user", "ann").with("id", 1).with("id", 7);
/// assert!(fields.iter().eq([("user", Value::Str("ann")), ("id", Value::I64(7))]));
/// ```
#[derive(Clone, Default)]
pub struct Fields {
    bytes: Vec<u8>,
    count: usize,
    /// One bit for each key, by a weak hash. A key whose bit is clear is new.
    keys: u64,
    /// Where the field with each key begins.
    index: Option<HashMap<Box<[u8]>, usize>>,
}

impl Fields {
    /// An empty list.
    pub const fn new() -> Self {
        Self { bytes: Vec::new(), count: 0, keys: 0, index: None }
    }

    /// The list with one more field.
    pub fn with(mut self, key: &str, value: impl ToValue) -> Self {
        self.push(key, value);
        self
    }

    /// Adds a field. Text that takes the list past 16 MiB is cut, with a marker.
    pub fn push(&mut self, key: &str, value: impl ToValue) {
        self.push_value(key, value.to_value());
    }

    fn push_value(&mut self, key: &str, value: Value<'_>) {
        if self.bytes.len() > LIST_LIMIT {
            return;
        }
        match value {
            Value::Null => self.put(NULL, key, &[]),
            Value::Bool(value) => self.put(BOOL, key, &[value.into()]),
            Value::I64(value) => self.put(I64, key, &value.to_le_bytes()),
            Value::U64(value) => self.put(U64, key, &value.to_le_bytes()),
            Value::I128(value) => self.put(I128, key, &value.to_le_bytes()),
            Value::U128(value) => self.put(U128, key, &value.to_le_bytes()),
            Value::F64(value) => self.put(F64, key, &value.to_le_bytes()),
            Value::Str(text) => self.put_text(key, |out| out.write_str(text)),
            Value::Display(text) => self.put_text(key, |out| write!(out, "{text}")),
        }
        if self.bytes.len() > LIST_LIMIT {
            self.put(STR, "fields", CUT_MARKER.trim().as_bytes());
        }
    }

    #[inline(always)]
    fn put(&mut self, kind: u8, key: &str, value: &[u8]) {
        self.put_raw(kind, clip(key, u16::MAX.into()).as_bytes(), value);
    }

    #[inline(always)]
    fn put_raw(&mut self, kind: u8, key: &[u8], value: &[u8]) {
        let ends = key
            .first()
            .zip(key.last())
            .map_or(0, |(first, last)| usize::from(*first) + 3 * usize::from(*last));
        let bit = 1 << ((ends + 7 * key.len()) % 64);
        if self.keys & bit != 0 || self.count >= LONGEST_SEARCHED {
            self.replace(key);
        }
        (self.keys, self.count) = (self.keys | bit, self.count + 1);
        let [a, b, c, d] = (value.len() as u32).to_le_bytes();
        let [e, f] = (key.len() as u16).to_le_bytes();
        self.bytes.extend_from_slice(&[a, b, c, d, e, f, kind]);
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    /// Marks the field with `key` as replaced by the one that is added next.
    #[cold]
    fn replace(&mut self, key: &[u8]) {
        let (end, mut rest) = (self.bytes.len(), FieldIter { bytes: &self.bytes });
        let starts = std::iter::from_fn(|| Some((end - rest.bytes.len(), rest.take_raw()?)));
        let mut kept =
            starts.filter(|(_, (kind, ..))| kind & REPLACED == 0).map(|(start, (_, key, _))| (key, start));
        let earlier = if self.count < LONGEST_SEARCHED {
            kept.find_map(|(other, start)| (other == key).then_some(start))
        } else {
            let index =
                self.index.get_or_insert_with(|| kept.map(|(key, start)| (key.into(), start)).collect());
            index.insert(key.into(), end)
        };
        if let Some(start) = earlier {
            self.bytes[start + KIND_OFFSET] |= REPLACED;
        }
    }

    fn put_text(&mut self, key: &str, write: impl FnOnce(&mut Text<'_>) -> fmt::Result) {
        let header = self.bytes.len();
        self.put(STR, key, &[]);
        let mut text = Text { header, start: self.bytes.len(), bytes: &mut self.bytes, cut: false };
        if write(&mut text).is_err() {
            let marker = if text.cut { CUT_MARKER } else { FAILED_MARKER };
            text.bytes.extend_from_slice(marker.as_bytes());
        }
    }

    /// Adds the fields of a record or of another list.
    #[inline]
    pub fn append(&mut self, fields: FieldIter<'_>) {
        if !fields.is_empty() {
            self.append_each(fields);
        }
    }

    fn append_each(&mut self, mut fields: FieldIter<'_>) {
        if self.count > 0 && self.bytes.len() + fields.bytes.len() > TEXT_LIMIT {
            return fields.for_each(|(key, value)| self.push_value(key, value));
        }
        while let Some((kind, key, value)) = fields.take_kept() {
            self.put_raw(kind, key, value);
        }
    }

    /// Empties the list, keeping a modest buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        if self.count > 0 {
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_CAPACITY);
            (self.count, self.keys, self.index) = (0, 0, None);
        }
    }

    /// The fields, in order. A repeated key appears once, with its last value.
    #[inline]
    pub fn iter(&self) -> FieldIter<'_> {
        FieldIter { bytes: &self.bytes }
    }
}

impl From<FieldIter<'_>> for Fields {
    fn from(fields: FieldIter<'_>) -> Self {
        let mut list = Self::new();
        list.append(fields);
        list
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().fmt(f)
    }
}

/// A text value being written. Its length is filled in on drop, so a panic leaves the list sound.
struct Text<'a> {
    bytes: &'a mut Vec<u8>,
    header: usize,
    start: usize,
    cut: bool,
}

impl Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let kept = clip(text, TEXT_LIMIT.saturating_sub(self.bytes.len()));
        self.bytes.extend_from_slice(kept.as_bytes());
        self.cut |= kept.len() < text.len();
        if self.cut { Err(fmt::Error) } else { Ok(()) }
    }
}

impl Drop for Text<'_> {
    fn drop(&mut self) {
        let length = (self.bytes.len() - self.start) as u32;
        self.bytes[self.header..][..4].copy_from_slice(&length.to_le_bytes());
    }
}

/// The fields of a record, as pairs of key and value.
#[derive(Clone, Copy)]
pub struct FieldIter<'a> {
    pub(super) bytes: &'a [u8],
}

impl<'a> FieldIter<'a> {
    pub(super) const EMPTY: Self = Self { bytes: &[] };

    /// Whether no fields are left.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Takes the next field's kind, key and value, undecoded.
    #[inline]
    fn take_raw(&mut self) -> Option<(u8, &'a [u8], &'a [u8])> {
        let (&[a, b, c, d, e, f, kind], rest) = self.bytes.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u16::from_le_bytes([e, f]).into())?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)?;
        self.bytes = rest;
        Some((kind, key, value))
    }

    /// The same for the next field that has not been replaced.
    #[inline]
    fn take_kept(&mut self) -> Option<(u8, &'a [u8], &'a [u8])> {
        std::iter::from_fn(|| self.take_raw()).find(|(kind, ..)| kind & REPLACED == 0)
    }
}

impl<'a> Iterator for FieldIter<'a> {
    type Item = (&'a str, Value<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let (kind, key, bytes) = self.take_kept()?;
        let value = match kind {
            BOOL => Value::Bool(bytes != [0]),
            I64 => Value::I64(i64::from_le_bytes(bytes.try_into().ok()?)),
            U64 => Value::U64(u64::from_le_bytes(bytes.try_into().ok()?)),
            I128 => Value::I128(i128::from_le_bytes(bytes.try_into().ok()?)),
            U128 => Value::U128(u128::from_le_bytes(bytes.try_into().ok()?)),
            F64 => Value::F64(f64::from_le_bytes(bytes.try_into().ok()?)),
            STR => Value::Str(str::from_utf8(bytes).ok()?),
            _ => Value::Null,
        };
        Some((str::from_utf8(key).ok()?, value))
    }
}

impl fmt::Debug for FieldIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(*self).finish()
    }
}
