//! Key-value pairs, encoded once when they are added and copied as bytes from then on.

use std::collections::HashMap;
use std::fmt;

use super::capture::{SOURCES_SUFFIX, Sources};
use super::encoding::{self, FieldIter, KIND_OFFSET, REPLACED, Slot, key_bytes};
use super::{CUT_MARKER, KEPT_CAPACITY, TEXT_LIMIT, ToValue, Value};

/// Past [`TEXT_LIMIT`] short fields are still added, up to this.
const LIST_LIMIT: usize = TEXT_LIMIT + (1 << 20);
/// A longer list keeps an index of its keys.
const LONGEST_SEARCHED: usize = 32;

/// A list of typed key-value pairs, for [`Record::with_fields`](super::Record::with_fields). As a
/// value it is a map.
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
    /// How many of the bytes belong to fields that have been replaced.
    stale: usize,
    /// Whether any field has been replaced.
    has_replaced: bool,
    /// Where the field with each key begins.
    index: Option<HashMap<Box<[u8]>, usize>>,
}

impl Fields {
    /// An empty list.
    pub const fn new() -> Self {
        Self { bytes: Vec::new(), count: 0, keys: 0, stale: 0, has_replaced: false, index: None }
    }

    /// The list with one more field.
    pub fn with(mut self, key: &str, value: impl ToValue) -> Self {
        self.push(key, value);
        self
    }

    /// Adds a field. Whatever takes the list past 16 MiB is cut, with a marker.
    pub fn push(&mut self, key: &str, value: impl ToValue) {
        self.push_value(key, value.to_value());
    }

    fn push_value(&mut self, key: &str, value: Value<'_>) {
        if self.bytes.len() > LIST_LIMIT {
            return;
        }
        self.slot(key).set(value);
        if self.bytes.len() > LIST_LIMIT {
            self.slot("fields").set_marker(CUT_MARKER.trim());
        }
        if let Value::Capture(value) = value
            && let Some(source) = value.source()
        {
            self.push_value(&[key, SOURCES_SUFFIX].concat(), Value::Capture(&Sources(source)));
        }
    }

    #[inline(always)]
    pub(super) fn slot(&mut self, key: &str) -> Slot<'_> {
        self.admit(key_bytes(key));
        Slot::new(&mut self.bytes, key_bytes(key), 0)
    }

    /// Notes that the field that is added next has `key`.
    #[inline(always)]
    fn admit(&mut self, key: &[u8]) {
        let ends = key
            .first()
            .zip(key.last())
            .map_or(0, |(first, last)| usize::from(*first) + 3 * usize::from(*last));
        let bit = 1 << ((ends + 7 * key.len()) % 64);
        if self.keys & bit != 0 || self.count >= LONGEST_SEARCHED {
            self.replace(key);
        }
        (self.keys, self.count) = (self.keys | bit, self.count + 1);
    }

    /// Marks the field with `key` as replaced by the one that is added next. An error takes its causes along.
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
        let Some(start) = earlier else { return };
        self.bytes[start + KIND_OFFSET] |= REPLACED;
        let mut rest = FieldIter { bytes: &self.bytes[start..] };
        rest.take_raw();
        let mut next = end - rest.bytes.len();
        if rest.take_raw().and_then(|(_, other, _)| other.strip_prefix(key))
            == Some(SOURCES_SUFFIX.as_bytes())
        {
            let causes = std::mem::replace(&mut next, end - rest.bytes.len());
            self.bytes[causes + KIND_OFFSET] |= REPLACED;
        }
        (self.stale, self.has_replaced) = (self.stale + next - start, true);
        // Only when half is stale, so that the copying is linear in what has been added.
        if self.stale > end / 2 {
            *self = Self { has_replaced: true, ..Self::from(self.iter()) };
            if let Some(index) = &mut self.index {
                index.insert(key.into(), self.bytes.len());
            }
        }
    }

    /// Whether a later field has taken the place of an earlier one.
    #[doc(hidden)]
    #[inline]
    pub fn has_replaced(&self) -> bool {
        self.has_replaced
    }

    /// Adds to `hidden`, as `<owner>.<key>`, each field of `earlier` that has another value in this list.
    #[doc(hidden)]
    pub fn find_hidden(&self, earlier: &Self, owner: &str, hidden: &mut Self) {
        let has = |mut fields: FieldIter<'_>, key: &[u8], wanted: Option<(u8, &[u8])>| {
            std::iter::from_fn(|| fields.take_kept()).any(|(kind, other, value)| {
                other == key && wanted.is_none_or(|wanted| wanted == (kind, value))
            })
        };
        let mut rest = earlier.iter();
        while let Some((kind, key, value)) = rest.take_kept() {
            if has(self.iter(), key, Some((kind, value))) {
                continue;
            }
            let name = [owner, ".", &String::from_utf8_lossy(key)].concat();
            if !has(self.iter(), key_bytes(&name), None) {
                hidden.admit(key_bytes(&name));
                encoding::put(&mut hidden.bytes, kind, key_bytes(&name), value);
            }
        }
    }

    /// Adds the fields of a record or of another list.
    #[inline]
    pub fn append(&mut self, fields: FieldIter<'_>) {
        if !fields.is_empty() {
            self.append_each(fields);
        }
    }

    /// Adds a whole list of fields, which is one copy unless some key may be in both.
    #[doc(hidden)]
    #[inline]
    pub fn append_all(&mut self, other: &Self) {
        if other.count == 0 {
            return;
        }
        let is_small = self.count + other.count <= LONGEST_SEARCHED
            && self.bytes.len() + other.bytes.len() <= TEXT_LIMIT;
        if is_small && self.keys & other.keys == 0 {
            self.bytes.extend_from_slice(&other.bytes);
            (self.keys, self.count) = (self.keys | other.keys, self.count + other.count);
            self.stale += other.stale;
        } else {
            self.append_each(other.iter());
        }
    }

    fn append_each(&mut self, mut fields: FieldIter<'_>) {
        if self.count > 0 && self.bytes.len() + fields.bytes.len() > TEXT_LIMIT {
            return fields.for_each(|(key, value)| self.push_value(key, value));
        }
        while let Some((kind, key, value)) = fields.take_kept() {
            self.admit(key);
            encoding::put(&mut self.bytes, kind, key, value);
        }
    }

    /// Empties the list, keeping a modest buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        if self.count > 0 {
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_CAPACITY);
            (self.count, self.keys, self.stale, self.has_replaced, self.index) = (0, 0, 0, false, None);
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
