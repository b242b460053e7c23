//! A serializer that writes nothing and refuses what JSON could not give back.
//!
//! serde_json writes NaN as `null` and nests without limit, so both must be found beforehand.

use serde::Serialize;
use serde::ser::{self, Error as _, Serializer};
use serde_json::{Error, Result, Value};

use super::json_text::MAX_DEPTH;
use super::marked::MARKER;
use super::scope::{self, Segment};

pub(crate) fn check<T: Serialize + ?Sized>(value: &T) -> Result<()> {
    value.serialize(Check { depth: 0 }).map(drop)
}

#[derive(Clone, Copy)]
struct Check {
    depth: usize,
}

#[derive(PartialEq)]
enum Seen {
    Marker,
    Other,
}

/// Builds the fault's path from the inside out, so that success costs nothing.
fn note(segment: Segment) {
    scope::with(|scope| scope.path.insert(0, segment));
}

impl Check {
    fn nest(self, variant: Option<&'static str>) -> Result<Compound> {
        let depth = self.depth + 1 + usize::from(variant.is_some());
        if depth > MAX_DEPTH {
            return Err(Error::custom(format!("it nests deeper than {MAX_DEPTH} levels; flatten it")));
        }
        Ok(Compound { inner: Self { depth }, variant, index: 0, has_marker: false, seen: Seen::Other })
    }
}

macro_rules! accept {
    ($($method:ident($($argument:ty),*);)*) => {$(
        fn $method(self, $(_: $argument),*) -> Result<Seen> {
            Ok(Seen::Other)
        }
    )*};
}

impl Serializer for Check {
    type Ok = Seen;
    type Error = Error;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    accept! {
        serialize_bool(bool); serialize_char(char); serialize_str(&str); serialize_bytes(&[u8]);
        serialize_i8(i8); serialize_i16(i16); serialize_i32(i32); serialize_i64(i64); serialize_i128(i128);
        serialize_u8(u8); serialize_u16(u16); serialize_u32(u32); serialize_u64(u64); serialize_u128(u128);
        serialize_none(); serialize_unit(); serialize_unit_struct(&'static str);
        serialize_unit_variant(&'static str, u32, &'static str);
    }

    fn serialize_f32(self, number: f32) -> Result<Seen> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<Seen> {
        if number.is_finite() {
            return Ok(Seen::Other);
        }
        Err(Error::custom(format!("JSON has no {number}; use a finite number, an Option or a string")))
    }

    fn collect_str<T: ?Sized>(self, _: &T) -> Result<Seen> {
        Ok(Seen::Other)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Seen> {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result<Seen> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<Seen> {
        self.nest(None)?.child(value, || Segment::Key(variant.to_owned())).map(|()| Seen::Other)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound> {
        self.nest(None)
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound> {
        self.nest(None)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Compound> {
        self.nest(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Compound> {
        self.nest(Some(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound> {
        self.nest(None)
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Compound> {
        let seen = if name == MARKER { Seen::Marker } else { Seen::Other };
        Ok(Compound { seen, ..self.nest(None)? })
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Compound> {
        self.nest(Some(variant))
    }
}

struct Compound {
    inner: Check,
    variant: Option<&'static str>,
    index: usize,
    has_marker: bool,
    seen: Seen,
}

impl Compound {
    fn child<T: Serialize + ?Sized>(&mut self, value: &T, segment: impl FnOnce() -> Segment) -> Result<()> {
        let seen = value.serialize(self.inner).inspect_err(|_| {
            note(segment());
            self.variant.into_iter().for_each(|variant| note(Segment::Key(variant.to_owned())));
        })?;
        if seen == Seen::Marker && std::mem::replace(&mut self.has_marker, true) {
            return Err(Error::custom(
                "two versioned values would share one object and one marker; remove `#[serde(flatten)]`",
            ));
        }
        Ok(())
    }

    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let index = self.index;
        self.index += 1;
        self.child(value, || Segment::Index(index))
    }
}

macro_rules! compound {
    ($($name:ident::$method:ident($($key:ident)?);)*) => {$(
        impl ser::$name for Compound {
            type Ok = Seen;
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($key: &'static str,)? value: &T) -> Result<()> {
                compound!(@visit self value $($key)?)
            }

            fn end(self) -> Result<Seen> {
                Ok(self.seen)
            }
        }
    )*};
    (@visit $this:ident $value:ident) => { $this.element($value) };
    (@visit $this:ident $value:ident $key:ident) => { $this.child($value, || Segment::Key($key.to_owned())) };
}

compound! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(key);
    SerializeStructVariant::serialize_field(key);
}

impl ser::SerializeMap for Compound {
    type Ok = Seen;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, _: &T) -> Result<()> {
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.element(value)
    }

    fn serialize_entry<K: Serialize + ?Sized, V: Serialize + ?Sized>(
        &mut self,
        key: &K,
        value: &V,
    ) -> Result<()> {
        self.child(value, || {
            Segment::Key(match serde_json::to_value(key) {
                Ok(Value::String(text)) => text,
                Ok(other) => other.to_string(),
                Err(_) => "?".to_owned(),
            })
        })
    }

    fn end(self) -> Result<Seen> {
        Ok(self.seen)
    }
}
