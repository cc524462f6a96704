//! The typed value of a field.

use std::{borrow::Cow, fmt, rc::Rc, sync::Arc};

/// The value of a field. Numbers and booleans keep their type all the way to the sink.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Value<'a> {
    /// No value, as from `None`.
    Null,
    /// A boolean.
    Bool(bool),
    /// A signed integer.
    I64(i64),
    /// An unsigned integer.
    U64(u64),
    /// A signed 128-bit integer.
    I128(i128),
    /// An unsigned 128-bit integer.
    U128(u128),
    /// A floating-point number.
    F64(f64),
    /// Text.
    Str(&'a str),
    /// Text still to be formatted. It is formatted when the field is added; sinks see `Str`.
    Display(&'a dyn fmt::Display),
}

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
        }
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Str(_) | Self::Display(_) => write!(f, "{:?}", self.to_string()),
            Self::F64(value) => write!(f, "{value:?}"),
            _ => write!(f, "{self}"),
        }
    }
}

/// Integers are equal when their values are, whatever their width; so is text, however it is held.
impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        use Value::*;
        match (self, other) {
            (Null, Null) => true,
            (Bool(a), Bool(b)) => a == b,
            (F64(a), F64(b)) => a == b,
            (I64(_) | U64(_) | I128(_) | U128(_), I64(_) | U64(_) | I128(_) | U128(_))
            | (Str(_) | Display(_), Str(_) | Display(_)) => self.to_string() == other.to_string(),
            _ => false,
        }
    }
}

/// A type that can be a field without `:%` or `:?`.
///
/// ```
/// # use rlog_sinks::{ToValue, Value};
/// struct UserId(u64);
/// impl ToValue for UserId {
///     fn to_value(&self) -> Value<'_> {
///         Value::U64(self.0)
///     }
/// }
/// assert_eq!(Some(UserId(7)).to_value(), Value::U64(7));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field as it is",
    note = "write `key:% = value` to use `Display`, or `key:? = value` to use `Debug`"
)]
pub trait ToValue {
    /// The value to log.
    fn to_value(&self) -> Value<'_>;
}

macro_rules! to_value {
    ($($($type:ty),+ => |$this:ident| $value:expr;)+) => {$($(
        impl ToValue for $type {
            #[inline]
            #[allow(clippy::unnecessary_cast)]
            fn to_value(&self) -> Value<'_> {
                let $this = self;
                $value
            }
        }
    )+)+};
}

to_value! {
    () => |_unit| Value::Null;
    bool => |value| Value::Bool(*value);
    i8, i16, i32, i64, isize => |value| Value::I64(*value as i64);
    u8, u16, u32, u64, usize => |value| Value::U64(*value as u64);
    i128 => |value| Value::I128(*value);
    u128 => |value| Value::U128(*value);
    f64 => |value| Value::F64(*value);
    // By way of its digits, so that 0.1 does not become 0.10000000149011612.
    f32 => |value| Value::F64(zmij::Buffer::new().format(*value).parse().unwrap_or(*value as f64));
    str, String, Cow<'_, str> => |value| Value::Str(value);
    char, fmt::Arguments<'_>, std::net::IpAddr, std::net::Ipv4Addr, std::net::Ipv6Addr,
        std::net::SocketAddr => |value| Value::Display(value);
    Value<'_> => |value| *value;
}

macro_rules! to_value_through {
    ($($pointer:ty),+) => {$(
        impl<T: ToValue + ?Sized> ToValue for $pointer {
            #[inline]
            fn to_value(&self) -> Value<'_> {
                (**self).to_value()
            }
        }
    )+};
}

to_value_through!(&T, &mut T, Box<T>, Rc<T>, Arc<T>);

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}
