//! Takes the values of secret keys out of a record's encoded fields, at any depth.
//!
//! A field that a later one has replaced counts too, since a queue copies its bytes along.

use std::fmt;
use std::sync::Arc;

use super::encoding::{self, FieldIter, LIST, MAP, REPLACED, STR};
use super::{KEPT_CAPACITY, Record};

/// What stands in the place of a secret.
pub const REDACTED: &str = "[redacted]";

/// A key, with those of the maps around it.
#[derive(Clone, Copy, Debug)]
pub struct KeyPath<'a> {
    key: &'a [u8],
    /// `None` for a field of the record itself.
    outer: Option<&'a KeyPath<'a>>,
}

impl<'a> KeyPath<'a> {
    /// Empty for a plain item of a list.
    #[inline(always)]
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// The keys of the maps around it, the innermost first.
    #[inline(always)]
    pub fn outer(&self) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        std::iter::successors(self.outer, |path| path.outer).map(|path| path.key)
    }
}

type Redact = dyn Fn(&[u8], &mut Vec<u8>) -> bool + Send + Sync;

/// Knows which keys are secret. It is equal only to its clones.
#[derive(Clone)]
pub(crate) struct Redactor(Arc<Redact>);

impl Redactor {
    /// `is_secret` runs no code of the user's.
    pub fn new(is_secret: impl Fn(&KeyPath<'_>) -> bool + Send + Sync + 'static) -> Self {
        Self(Arc::new(move |fields, out| redact(fields, None, &is_secret, out)))
    }

    /// Calls `log` with the record less its secrets. `spare` is an empty buffer to work in.
    #[inline(never)]
    pub fn apply<T>(&self, record: Record<'_>, spare: &mut Vec<u8>, log: impl FnOnce(&Record<'_>) -> T) -> T {
        let bytes = if self.0(record.fields.bytes, spare) { &**spare } else { record.fields.bytes };
        let outcome = log(&Record { fields: FieldIter { bytes }, ..record });
        spare.clear();
        spare.shrink_to(KEPT_CAPACITY);
        outcome
    }
}

impl PartialEq for Redactor {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Redactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redactor").finish_non_exhaustive()
    }
}

/// If `fields` have a secret, appends them to `out` without it and returns `true`.
#[inline]
fn redact(
    fields: &[u8],
    outer: Option<&KeyPath<'_>>,
    is_secret: &impl Fn(&KeyPath<'_>) -> bool,
    out: &mut Vec<u8>,
) -> bool {
    let (mut rest, mut copied) = (FieldIter { bytes: fields }, 0);
    let (before, mut changed) = (out.len(), false);
    loop {
        let start = fields.len() - rest.bytes.len();
        let Some((kind, key, value)) = rest.take_raw() else { break };
        // The items of a list have no key.
        let path = (!key.is_empty()).then_some(KeyPath { key, outer });
        let is_nested = matches!(kind & !REPLACED, LIST | MAP);
        if (path.is_some() || (outer.is_some() && !is_nested)) && is_secret(&KeyPath { key, outer }) {
            out.extend_from_slice(&fields[copied..start]);
            encoding::put(out, STR | (kind & REPLACED), key, REDACTED.as_bytes());
        } else if is_nested {
            out.extend_from_slice(&fields[copied..start]);
            copied = start;
            let header = out.len();
            encoding::put(out, kind, key, &[]);
            let inner = out.len();
            if !redact(value, path.as_ref().or(outer), is_secret, out) {
                out.truncate(header);
                continue;
            }
            encoding::set_length(out, header, inner);
        } else {
            continue;
        }
        copied = fields.len() - rest.bytes.len();
        changed = true;
    }
    if changed {
        out.extend_from_slice(&fields[copied..]);
    } else {
        out.truncate(before);
    }
    changed
}
