//! Takes the values of secret keys out of encoded fields, at any depth.
//!
//! A field that a later one has replaced counts too, since a queue copies its bytes along.

use super::encoding::{self, FieldIter, LIST, MAP, REPLACED, STR};

const MARKER: &[u8] = b"[redacted]";

#[inline]
pub(super) fn has_secret(mut fields: FieldIter<'_>, is_secret: &impl Fn(&[u8]) -> bool) -> bool {
    while let Some((kind, key, bytes)) = fields.take_raw() {
        if is_secret(key)
            || (matches!(kind & !REPLACED, LIST | MAP) && has_secret(FieldIter { bytes }, is_secret))
        {
            return true;
        }
    }
    false
}

/// Appends the fields that count. `is_secret` is not asked about the items of a list, which have no key.
pub(super) fn copy(mut fields: FieldIter<'_>, is_secret: &impl Fn(&[u8]) -> bool, out: &mut Vec<u8>) {
    while let Some((kind, key, bytes)) = fields.take_kept() {
        if !key.is_empty() && is_secret(key) {
            encoding::put(out, STR, key, MARKER);
        } else if matches!(kind, LIST | MAP) {
            let header = out.len();
            encoding::put(out, kind, key, &[]);
            let start = out.len();
            copy(FieldIter { bytes }, is_secret, out);
            encoding::set_length(out, header, start);
        } else {
            encoding::put(out, kind, key, bytes);
        }
    }
}
