//! Takes the values of secret keys out of encoded fields, at any depth.
//!
//! A field that a later one has replaced counts too, since a queue copies its bytes along.

use super::encoding::{self, FieldIter, LIST, MAP, REPLACED, STR};

const MARKER: &[u8] = b"[redacted]";

/// If `fields` have a secret, appends them to `out` without it and returns `true`.
#[inline]
pub(super) fn redact(fields: &[u8], is_secret: &impl Fn(&[u8]) -> bool, out: &mut Vec<u8>) -> bool {
    let (mut rest, mut copied) = (FieldIter { bytes: fields }, 0);
    loop {
        let start = fields.len() - rest.bytes.len();
        let Some((kind, key, value)) = rest.take_raw() else { break };
        let is_secret_key = !key.is_empty() && is_secret(key);
        if !(is_secret_key || (is_nested(kind) && has_secret(value, is_secret))) {
            continue;
        }
        out.extend_from_slice(&fields[copied..start]);
        copied = fields.len() - rest.bytes.len();
        if is_secret_key {
            encoding::put(out, STR | (kind & REPLACED), key, MARKER);
        } else {
            let header = out.len();
            encoding::put(out, kind, key, &[]);
            let start = out.len();
            redact(value, is_secret, out);
            encoding::set_length(out, header, start);
        }
    }
    if copied > 0 {
        out.extend_from_slice(&fields[copied..]);
    }
    copied > 0
}

fn is_nested(kind: u8) -> bool {
    matches!(kind & !REPLACED, LIST | MAP)
}

/// The items of a list have no key.
fn has_secret(fields: &[u8], is_secret: &impl Fn(&[u8]) -> bool) -> bool {
    let mut rest = FieldIter { bytes: fields };
    std::iter::from_fn(|| rest.take_raw()).any(|(kind, key, value)| {
        (!key.is_empty() && is_secret(key)) || (is_nested(kind) && has_secret(value, is_secret))
    })
}
