//! The bytes of one field, and of the lists and maps inside it.
//!
//! They are part of the spool format: see `docs/spool-format.md`.

use std::fmt::{self, Write};

use super::{CUT_MARKER, FAILED_MARKER, TEXT_LIMIT, Value, clip};

pub(super) const NULL: u8 = 0;
pub(super) const BOOL: u8 = 1;
pub(super) const I64: u8 = 2;
pub(super) const U64: u8 = 3;
pub(super) const I128: u8 = 4;
pub(super) const U128: u8 = 5;
pub(super) const F64: u8 = 6;
pub(super) const STR: u8 = 7;
pub(super) const LIST: u8 = 8;
pub(super) const MAP: u8 = 9;
/// Added to the kind of a field whose key has come again.
pub(super) const REPLACED: u8 = 0x80;
pub(super) const KIND_OFFSET: usize = 6;

/// How many lists and maps may lie around a value.
pub(crate) const DEEPEST: usize = 64;
pub(crate) const DEPTH_MARKER: &str = "[too deep]";

/// Appends a whole field.
#[inline(always)]
pub(super) fn put(bytes: &mut Vec<u8>, kind: u8, key: &[u8], value: &[u8]) {
    let [a, b, c, d] = (value.len() as u32).to_le_bytes();
    let [e, f] = (key.len() as u16).to_le_bytes();
    bytes.extend_from_slice(&[a, b, c, d, e, f, kind]);
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
}

/// Ends the last field, which begins at `header` and has its value from `start` on.
#[inline(always)]
pub(super) fn set_length(bytes: &mut [u8], header: usize, start: usize) {
    let length = (bytes.len() - start) as u32;
    bytes[header..][..4].copy_from_slice(&length.to_le_bytes());
}

#[inline(always)]
pub(super) fn key_bytes(key: &str) -> &[u8] {
    clip(key, u16::MAX.into()).as_bytes()
}

/// The last field of a buffer, whose value is being written. Its length is filled in on drop, so a
/// panic leaves the buffer sound.
#[derive(Debug)]
pub struct Slot<'a> {
    bytes: &'a mut Vec<u8>,
    header: usize,
    start: usize,
    depth: usize,
    is_cut: bool,
}

impl<'a> Slot<'a> {
    /// Appends a field that is null for now.
    #[inline(always)]
    pub(super) fn new(bytes: &'a mut Vec<u8>, key: &[u8], depth: usize) -> Self {
        let header = bytes.len();
        put(bytes, NULL, key, &[]);
        Self { header, start: bytes.len(), bytes, depth, is_cut: false }
    }

    #[inline(always)]
    fn begin(&mut self, kind: u8, value: &[u8]) {
        self.bytes.truncate(self.start);
        self.bytes[self.header + KIND_OFFSET] = kind;
        self.bytes.extend_from_slice(value);
    }

    /// Sets the value, in place of whatever it had.
    #[inline(always)]
    pub(super) fn set(&mut self, value: Value<'_>) {
        match value {
            Value::Null => self.begin(NULL, &[]),
            Value::Bool(value) => self.begin(BOOL, &[value.into()]),
            Value::I64(value) => self.begin(I64, &value.to_le_bytes()),
            Value::U64(value) => self.begin(U64, &value.to_le_bytes()),
            Value::I128(value) => self.begin(I128, &value.to_le_bytes()),
            Value::U128(value) => self.begin(U128, &value.to_le_bytes()),
            Value::F64(value) => self.begin(F64, &value.to_le_bytes()),
            Value::Str(text) if self.start + text.len() <= TEXT_LIMIT => self.begin(STR, text.as_bytes()),
            other => self.set_any(other),
        }
    }

    #[inline(never)]
    fn set_any(&mut self, value: Value<'_>) {
        match value {
            Value::List(items) => self.set_list(items),
            Value::Map(entries) => self.set_entries(MAP, entries),
            Value::Capture(value) => value.capture(self),
            Value::Display(text) => self.set_text(format_args!("{text}")),
            other => self.set_text(format_args!("{other}")),
        }
    }

    pub(super) fn set_text(&mut self, text: fmt::Arguments<'_>) {
        self.begin(STR, &[]);
        if self.write_fmt(text).is_err() {
            let marker = if self.is_cut { CUT_MARKER } else { FAILED_MARKER };
            self.bytes.extend_from_slice(marker.as_bytes());
        }
    }

    /// Sets a short text that the size limit does not cut.
    pub(super) fn set_marker(&mut self, marker: &'static str) {
        self.begin(STR, marker.as_bytes());
    }

    pub(super) fn set_list<'v>(&mut self, items: impl Iterator<Item = Value<'v>>) {
        self.set_entries(LIST, items.map(|item| ("", item)));
    }

    fn set_entries<'v>(&mut self, kind: u8, entries: impl Iterator<Item = (&'v str, Value<'v>)>) {
        if self.open(kind) {
            for (key, value) in entries {
                let Some(mut entry) = self.entry(key) else { return };
                entry.set(value);
            }
        }
    }

    /// Makes the value an empty list or map. If that would lie too deep it is a marker, and this is `false`.
    pub(super) fn open(&mut self, kind: u8) -> bool {
        let fits = self.depth < DEEPEST;
        if fits {
            self.begin(kind, &[])
        } else {
            self.set_marker(DEPTH_MARKER)
        }
        self.is_cut |= !fits;
        fits
    }

    /// Whether a limit has been reached, in the value or inside it.
    #[cfg(feature = "serde")]
    pub(super) fn is_cut(&self) -> bool {
        self.is_cut || self.bytes.len() >= TEXT_LIMIT
    }

    /// The next entry of an open list or map. Past the size limit there is a marker in its place.
    pub(super) fn entry(&mut self, key: &str) -> Option<Slot<'_>> {
        if self.bytes.len() < TEXT_LIMIT {
            return Some(Slot::new(self.bytes, key_bytes(key), self.depth + 1));
        }
        if !std::mem::replace(&mut self.is_cut, true) {
            let marker = CUT_MARKER.trim().as_bytes();
            let is_map = self.bytes[self.header + KIND_OFFSET] == MAP;
            put(self.bytes, STR, if is_map { marker } else { &[] }, marker);
        }
        None
    }

    /// Makes the value a map, and returns its one entry unless a marker stands for that.
    #[cfg(feature = "serde")]
    pub(super) fn only_entry(&mut self, key: &str) -> Option<Slot<'_>> {
        if self.open(MAP) { self.entry(key) } else { None }
    }
}

impl Write for Slot<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let kept = clip(text, TEXT_LIMIT.saturating_sub(self.bytes.len()));
        self.bytes.extend_from_slice(kept.as_bytes());
        self.is_cut |= kept.len() < text.len();
        if self.is_cut { Err(fmt::Error) } else { Ok(()) }
    }
}

impl Drop for Slot<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        set_length(self.bytes, self.header, self.start);
    }
}

/// The fields of a record or the entries of a map, as pairs of key and value.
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
    pub(super) fn take_raw(&mut self) -> Option<(u8, &'a [u8], &'a [u8])> {
        let (&[a, b, c, d, e, f, kind], rest) = self.bytes.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u16::from_le_bytes([e, f]).into())?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)?;
        self.bytes = rest;
        Some((kind, key, value))
    }

    /// The next field that has not been replaced, with its key as bytes.
    #[inline]
    pub(super) fn take_kept(&mut self) -> Option<(u8, &'a [u8], &'a [u8])> {
        std::iter::from_fn(|| self.take_raw()).find(|(kind, ..)| kind & REPLACED == 0)
    }

    /// The next field, for a reader that looks at each byte of the key anyway.
    #[inline(always)]
    pub(crate) fn next_with_raw_key(&mut self) -> Option<(&'a [u8], Value<'a>)> {
        let (kind, key, bytes) = self.take_kept()?;
        let value = match kind {
            BOOL => Value::Bool(bytes != [0]),
            I64 => Value::I64(i64::from_le_bytes(bytes.try_into().ok()?)),
            U64 => Value::U64(u64::from_le_bytes(bytes.try_into().ok()?)),
            I128 => Value::I128(i128::from_le_bytes(bytes.try_into().ok()?)),
            U128 => Value::U128(u128::from_le_bytes(bytes.try_into().ok()?)),
            F64 => Value::F64(f64::from_le_bytes(bytes.try_into().ok()?)),
            STR => Value::Str(str::from_utf8(bytes).ok()?),
            LIST => Value::List(ListIter(Self { bytes })),
            MAP => Value::Map(Self { bytes }),
            _ => Value::Null,
        };
        Some((key, value))
    }
}

impl<'a> Iterator for FieldIter<'a> {
    type Item = (&'a str, Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (key, value) = self.next_with_raw_key()?;
        Some((str::from_utf8(key).ok()?, value))
    }
}

impl fmt::Debug for FieldIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(*self).finish()
    }
}

/// The items of a [`Value::List`].
#[derive(Clone, Copy)]
pub struct ListIter<'a>(FieldIter<'a>);

impl<'a> Iterator for ListIter<'a> {
    type Item = Value<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(_, value)| value)
    }
}

impl fmt::Debug for ListIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(*self).finish()
    }
}
