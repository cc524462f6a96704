//! The typed value of a field.

use std::{borrow::Cow, fmt, num::NonZero, rc::Rc, sync::Arc};

use super::{Capture, FieldIter, Fields, ListIter};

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
    /// A list, as from a slice. It is displayed as JSON.
    List(ListIter<'a>),
    /// A map, as from [`Fields`] or a struct captured with `:serde`. It is displayed as JSON.
    Map(FieldIter<'a>),
    /// Something still to be encoded. No sink sees it.
    #[doc(hidden)]
    Capture(&'a dyn Capture),
}

impl Value<'_> {
    /// Shows `look` the value as a sink would get it.
    pub(crate) fn encoded<T>(self, look: impl FnOnce(Value<'_>) -> T) -> T {
        look(Fields::new().with("", self).iter().next().map_or(Value::Null, |(_, value)| value))
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Str(_) | Self::Display(_) => write!(f, "{:?}", self.to_string()),
            Self::F64(value) => write!(f, "{value:?}"),
            Self::Capture(_) => self.encoded(|value| write!(f, "{value:?}")),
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
            (List(a), List(b)) => Iterator::eq(*a, *b),
            (Map(a), Map(b)) => Iterator::eq(*a, *b),
            (captured @ Capture(_), other) | (other, captured @ Capture(_)) => {
                captured.encoded(|value| value == *other)
            }
            (I64(_) | U64(_) | I128(_) | U128(_), I64(_) | U64(_) | I128(_) | U128(_))
            | (Str(_) | Display(_), Str(_) | Display(_)) => self.to_string() == other.to_string(),
            _ => false,
        }
    }
}

/// A type that can be a field without `:%` or `:?`: numbers, text, addresses, paths, `Duration` (as
/// text such as `1.5s`), and options, slices, arrays and vectors of these.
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
    NonZero<i8>, NonZero<i16>, NonZero<i32>, NonZero<i64>, NonZero<isize> => |value| Value::I64(value.get() as i64);
    NonZero<u8>, NonZero<u16>, NonZero<u32>, NonZero<u64>, NonZero<usize> => |value| Value::U64(value.get() as u64);
    NonZero<i128> => |value| Value::I128(value.get());
    NonZero<u128> => |value| Value::U128(value.get());
    Fields => |fields| Value::Map(fields.iter());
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
