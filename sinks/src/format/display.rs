//! How a field's value is shown to the program.

use std::fmt;

use super::escape;
use crate::record::Value;

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.pad("null"),
            Self::Bool(value) => value.fmt(f),
            Self::I64(value) => value.fmt(f),
            Self::U64(value) => value.fmt(f),
            Self::I128(value) => value.fmt(f),
            Self::U128(value) => value.fmt(f),
            Self::F64(value) => value.fmt(f),
            Self::Str(value) => value.fmt(f),
            Self::Display(value) => value.fmt(f),
            Self::List(_) | Self::Map(_) => {
                let mut json = Vec::new();
                escape::json(&mut json, *self);
                f.pad(&String::from_utf8_lossy(&json))
            }
            Self::Capture(_) => self.encoded(|value| value.fmt(f)),
        }
    }
}
