//! Any `Serialize` as a value, in the shape that `serde_json` would give it.

use std::fmt::{self, Display};

use serde_core::ser::{self, Serialize};

use super::capture::Capture;
use super::encoding::{DEEPEST, DEPTH_MARKER, LIST, MAP, Slot};
use super::{FAILED_MARKER, Fields, ToValue, Value};

/// What `key:serde = value` logs.
#[derive(Debug)]
pub struct Serialized<'a, T: ?Sized>(pub &'a T);

impl<T: Serialize + ?Sized> Capture for Serialized<'_, T> {
    fn capture(&self, slot: &mut Slot<'_>) {
        // A failure costs the innermost value alone. Through `log`, a cut comes back as one too.
        if matches!(self.0.serialize(Encoder { slot, wrappers: 0 }), Err(Stop::Failed)) && !slot.is_cut() {
            slot.set_marker(FAILED_MARKER);
        }
    }
}

/// Why a value was not finished.
#[derive(Debug)]
enum Stop {
    Failed,
    /// A marker stands for the rest of it.
    Cut,
}

impl Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the value cannot be logged whole")
    }
}

impl std::error::Error for Stop {}

impl ser::Error for Stop {
    fn custom<T: Display>(_: T) -> Self {
        Self::Failed
    }
}

type Outcome<T = ()> = Result<T, Stop>;

struct Encoder<'s, 'b> {
    slot: &'s mut Slot<'b>,
    /// The options and newtypes around the value, which can form a cycle of their own.
    wrappers: usize,
}

impl<'s, 'b> Encoder<'s, 'b> {
    fn set(self, value: impl ToValue) -> Outcome {
        self.slot.set(value.to_value());
        Ok(())
    }

    fn unwrap(self, value: &(impl Serialize + ?Sized)) -> Outcome {
        if self.wrappers < DEEPEST {
            return value.serialize(Self { wrappers: self.wrappers + 1, ..self });
        }
        self.slot.set_marker(DEPTH_MARKER);
        Ok(())
    }

    fn open(self, kind: u8) -> Outcome<Entries<'s, 'b>> {
        Entries::open(Container::Own(self.slot), kind)
    }

    fn open_variant(self, variant: &str, kind: u8) -> Outcome<Entries<'s, 'b>> {
        Entries::open(Container::InVariant(self.slot.only_entry(variant).ok_or(Stop::Cut)?), kind)
    }
}

macro_rules! plain {
    ($($method:ident($type:ty)),+) => {$(
        fn $method(self, value: $type) -> Outcome {
            self.set(value)
        }
    )+};
}

impl<'s, 'b> ser::Serializer for Encoder<'s, 'b> {
    type Ok = ();
    type Error = Stop;
    type SerializeSeq = Entries<'s, 'b>;
    type SerializeTuple = Entries<'s, 'b>;
    type SerializeTupleStruct = Entries<'s, 'b>;
    type SerializeTupleVariant = Entries<'s, 'b>;
    type SerializeMap = Entries<'s, 'b>;
    type SerializeStruct = Entries<'s, 'b>;
    type SerializeStructVariant = Entries<'s, 'b>;

    plain!(
        serialize_i8(i8),
        serialize_i16(i16),
        serialize_i32(i32),
        serialize_i64(i64),
        serialize_i128(i128)
    );
    plain!(
        serialize_u8(u8),
        serialize_u16(u16),
        serialize_u32(u32),
        serialize_u64(u64),
        serialize_u128(u128)
    );
    plain!(serialize_f32(f32), serialize_f64(f64), serialize_bool(bool), serialize_char(char));
    plain!(serialize_str(&str), serialize_bytes(&[u8]));

    fn collect_str<T: Display + ?Sized>(self, text: &T) -> Outcome {
        self.set(Value::Display(&text))
    }

    fn serialize_none(self) -> Outcome {
        self.set(())
    }

    fn serialize_unit(self) -> Outcome {
        self.set(())
    }

    fn serialize_unit_struct(self, _: &str) -> Outcome {
        self.set(())
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Outcome {
        self.set(variant)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        self.unwrap(value)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Outcome {
        self.unwrap(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Outcome {
        self.open(MAP)?.add(variant, value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<Entries<'s, 'b>> {
        self.open(LIST)
    }

    fn serialize_tuple(self, _: usize) -> Outcome<Entries<'s, 'b>> {
        self.open(LIST)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Outcome<Entries<'s, 'b>> {
        self.open(LIST)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Outcome<Entries<'s, 'b>> {
        self.open_variant(variant, LIST)
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Entries<'s, 'b>> {
        self.open(MAP)
    }

    fn serialize_struct(self, name: &str, _: usize) -> Outcome<Entries<'s, 'b>> {
        // `RawValue` and a `Number` of arbitrary precision are text inside such a struct.
        if name.starts_with("$serde_json::private::") {
            return Ok(Entries { container: Container::Transparent(self.slot), key: Fields::new() });
        }
        self.open(MAP)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Outcome<Entries<'s, 'b>> {
        self.open_variant(variant, MAP)
    }
}

enum Container<'s, 'b> {
    Own(&'s mut Slot<'b>),
    InVariant(Slot<'s>),
    /// Its one entry stands for it.
    Transparent(&'s mut Slot<'b>),
}

/// An open list or map.
struct Entries<'s, 'b> {
    container: Container<'s, 'b>,
    /// The key of a map's next value, as the one field of a list.
    key: Fields,
}

impl<'s, 'b> Entries<'s, 'b> {
    fn open(mut container: Container<'s, 'b>, kind: u8) -> Outcome<Self> {
        let is_open = match &mut container {
            Container::Own(slot) | Container::Transparent(slot) => slot.open(kind),
            Container::InVariant(slot) => slot.open(kind),
        };
        is_open.then(|| Self { container, key: Fields::new() }).ok_or(Stop::Cut)
    }

    fn add(&mut self, key: &str, value: &(impl Serialize + ?Sized)) -> Outcome {
        let entry = match &mut self.container {
            Container::Transparent(slot) => {
                Serialized(value).capture(slot);
                return Ok(());
            }
            Container::Own(slot) => slot.entry(key),
            Container::InVariant(slot) => slot.entry(key),
        };
        Serialized(value).capture(&mut entry.ok_or(Stop::Cut)?);
        Ok(())
    }
}

macro_rules! entries {
    ($($trait:ident::$method:ident($($key:ident)?) => $name:expr),+) => {$(
        impl ser::$trait for Entries<'_, '_> {
            type Ok = ();
            type Error = Stop;

            fn $method<T: Serialize + ?Sized>(&mut self, $($key: &str,)? value: &T) -> Outcome {
                self.add($name, value)
            }

            fn end(self) -> Outcome {
                Ok(())
            }
        }
    )+};
}

entries!(
    SerializeSeq::serialize_element() => "",
    SerializeTuple::serialize_element() => "",
    SerializeTupleStruct::serialize_field() => "",
    SerializeTupleVariant::serialize_field() => "",
    SerializeStruct::serialize_field(key) => key,
    SerializeStructVariant::serialize_field(key) => key
);

impl ser::SerializeMap for Entries<'_, '_> {
    type Ok = ();
    type Error = Stop;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome {
        self.key.clear();
        self.key.push("", Value::Capture(&Serialized(key)));
        Ok(())
    }

    /// A key that is not text becomes its JSON.
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        let key = std::mem::take(&mut self.key);
        let outcome = match key.iter().next().ok_or(Stop::Failed)? {
            (_, Value::Str(text)) => self.add(text, value),
            (_, other) => self.add(&other.to_string(), value),
        };
        self.key = key;
        outcome
    }

    fn end(self) -> Outcome {
        Ok(())
    }
}
