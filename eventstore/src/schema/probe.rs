//! A deserializer that walks to one place in a type and notes what is asked for there.
//!
//! It never has to finish a value, so a field that validates its input cannot stop it.

use std::any::type_name;
use std::cell::{Cell, RefCell};

use serde::de::value::{StrDeserializer, U64Deserializer};
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess, Visitor,
};
use serde_json::{Error, Result, Value};

use crate::normalize::marked::ANNOUNCED;
use crate::normalize::tree::Tree;
use crate::registry::TypeEntry;

pub(super) const IDENTIFIER: &str = "identifier";

/// One move from a type into a part of it.
#[derive(Clone)]
pub(super) enum Step {
    /// Into an option or a newtype.
    Inner,
    /// Into a field or a variant.
    Named(String),
    /// Into a field by its number.
    Numbered(u64),
    /// Gives that field this value and then its key again, to hear the complaint.
    Twice(u64, Value),
    /// Into the content of a variant, past its tag.
    Content {
        tag: &'static str,
        variant: &'static str,
        content: &'static str,
    },
    /// Into the element that follows these.
    Element(Vec<Value>),
    MapKey,
    MapValue(Value),
}

impl Step {
    pub(super) fn named(name: &str) -> Self {
        Self::Named(name.to_owned())
    }
}

#[derive(Clone, Copy)]
pub(super) enum Asked {
    Anything,
    /// A JSON type and a format.
    Scalar(&'static str, &'static str),
    Optional,
    Newtype(&'static str),
    List,
    Tuple(usize),
    Map,
    /// The Rust type, which a struct variant lacks, and the fields.
    Struct(Option<&'static str>, &'static [&'static str]),
    Enum(&'static str, &'static [&'static str]),
    UnitVariant,
    Versioned(&'static TypeEntry),
}

#[derive(Default)]
pub(super) struct Notes {
    /// Given to the type at the end of the path, in place of asking it.
    pub(super) sample: Option<Value>,
    pub(super) asked: Cell<Option<Asked>>,
    /// The Rust type that the asking visitor makes, where that tells more than `asked`.
    pub(super) made: Cell<&'static str>,
    /// How the type took the sample.
    pub(super) verdict: RefCell<Option<std::result::Result<(), String>>>,
}

impl Notes {
    /// Whether the list that was asked for is a set.
    pub(super) fn makes_a_set(&self) -> bool {
        self.made.get().split('<').next().is_some_and(|name| name.ends_with("Set"))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Probe<'a> {
    pub(super) path: &'a [Step],
    pub(super) notes: &'a Notes,
}

fn stop<T>() -> Result<T> {
    Err(Error::custom("the probe has what it came for"))
}

impl<'a> Probe<'a> {
    pub(super) fn run<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        ANNOUNCED.set(None);
        let Some(sample) = self.notes.sample.as_ref().filter(|_| self.path.is_empty()) else {
            return seed.deserialize(self);
        };
        let verdict = seed.deserialize(Tree(sample.clone())).map(drop).map_err(|error| error.to_string());
        self.notes.verdict.replace(Some(verdict));
        stop()
    }

    /// The next step and the probe beyond it; at the end of the path, notes `asked` and stops.
    fn next(self, asked: Asked) -> Result<Walk<'a>> {
        let Some((step, path)) = self.path.split_first() else {
            self.notes.asked.set(Some(asked));
            return stop();
        };
        Ok(Walk { step, beyond: Probe { path, ..self }, given: 0 })
    }

    fn leaf<T>(self, asked: Asked) -> Result<T> {
        self.next(asked).and_then(|_| stop())
    }
}

macro_rules! scalars {
    ($($method:ident => $type:literal $format:literal,)*) => {$(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
            self.leaf(Asked::Scalar($type, $format))
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Error;

    scalars! {
        deserialize_bool => "boolean" "", deserialize_unit => "null" "",
        deserialize_i8 => "integer" "int8", deserialize_i16 => "integer" "int16",
        deserialize_i32 => "integer" "int32", deserialize_i64 => "integer" "int64",
        deserialize_u8 => "integer" "uint8", deserialize_u16 => "integer" "uint16",
        deserialize_u32 => "integer" "uint32", deserialize_u64 => "integer" "uint64",
        deserialize_i128 => "integer" "int128", deserialize_u128 => "integer" "uint128",
        deserialize_f32 => "number" "float", deserialize_f64 => "number" "double",
        deserialize_str => "string" "", deserialize_string => "string" "",
        deserialize_char => "string" "char",
    }

    serde::forward_to_deserialize_any! { bytes byte_buf ignored_any }

    fn deserialize_identifier<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        self.notes.made.set(IDENTIFIER);
        self.leaf(Asked::Scalar("string", ""))
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.notes.made.set(type_name::<V::Value>());
        // A path leads on from here only into the fields of an adjacently tagged variant.
        let walk = self.next(ANNOUNCED.take().map_or(Asked::Anything, Asked::Versioned))?;
        let is_listening = matches!(walk.step, Step::Twice(..));
        visitor.visit_map(walk).inspect_err(|complaint| {
            if is_listening {
                self.notes.verdict.replace(Some(Err(complaint.to_string())));
            }
        })
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.next(Asked::Optional)?.beyond.run(Via::Some(visitor))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value> {
        if name.starts_with('$') {
            self.notes.made.set(type_name::<Value>());
            return self.leaf(Asked::Anything);
        }
        self.next(Asked::Newtype(type_name::<V::Value>()))?.beyond.run(Via::Newtype(visitor))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.notes.made.set(type_name::<V::Value>());
        visitor.visit_seq(self.next(Asked::List)?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.next(Asked::Tuple(length))?)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(self.next(Asked::Map)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(self.next(Asked::Struct((!name.is_empty()).then(type_name::<V::Value>), fields))?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_enum(self.next(Asked::Enum(type_name::<V::Value>(), variants))?)
    }
}

/// A visitor as a seed, so that every move goes through [`Probe::run`].
enum Via<V> {
    Some(V),
    Newtype(V),
    Tuple(usize, V),
    Struct(&'static [&'static str], V),
}

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Via<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> std::result::Result<V::Value, D::Error> {
        match self {
            Self::Some(visitor) => visitor.visit_some(deserializer),
            Self::Newtype(visitor) => visitor.visit_newtype_struct(deserializer),
            Self::Tuple(length, visitor) => deserializer.deserialize_tuple(length, visitor),
            Self::Struct(fields, visitor) => deserializer.deserialize_struct("", fields, visitor),
        }
    }
}

/// A container that holds just enough to take one step.
struct Walk<'a> {
    step: &'a Step,
    beyond: Probe<'a>,
    given: usize,
}

impl<'de> SeqAccess<'de> for Walk<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Step::Element(before) = self.step else { return stop() };
        self.given += 1;
        match before.get(self.given - 1) {
            Some(sample) => seed.deserialize(Tree(sample.clone())).map(Some),
            None => self.beyond.run(seed).map(Some),
        }
    }
}

impl<'de> MapAccess<'de> for Walk<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.given += 1;
        match self.step {
            Step::Numbered(number) | Step::Twice(number, _) if self.given <= 2 => {
                seed.deserialize(U64Deserializer::new(*number)).map(Some)
            }
            Step::Content { tag, content, .. } => {
                seed.deserialize(StrDeserializer::new(if self.given == 1 { tag } else { content })).map(Some)
            }
            Step::Named(name) => seed.deserialize(StrDeserializer::new(name)).map(Some),
            Step::MapKey => self.beyond.run(seed).map(Some),
            Step::MapValue(key) => seed.deserialize(Tree(key.clone())).map(Some),
            Step::Inner | Step::Element(_) | Step::Numbered(_) | Step::Twice(..) => stop(),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        match self.step {
            Step::Twice(_, value) => seed.deserialize(Tree(value.clone())),
            Step::Content { variant, .. } if self.given == 1 => seed.deserialize(Tree((*variant).into())),
            _ => self.beyond.run(seed),
        }
    }
}

impl<'de, 'a> EnumAccess<'de> for Walk<'a> {
    type Error = Error;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Probe<'a>)> {
        let Step::Named(name) = self.step else { return stop() };
        Ok((seed.deserialize(StrDeserializer::<Error>::new(name))?, self.beyond))
    }
}

impl<'de> VariantAccess<'de> for Probe<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        self.leaf(Asked::UnitVariant)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.run(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        self.run(Via::Tuple(length, visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.run(Via::Struct(fields, visitor))
    }
}
