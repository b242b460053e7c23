//! Values that carry their name and version: the `Serialize` and `Deserialize` of `#[normalize]`.

#![allow(missing_docs, reason = "public only for generated code")]

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

use super::chain::{self, Document};
use super::error::NormalizeErrorKind;
use super::scope::{self, Segment};
use super::stored::{Stored, WRAPPER, unerase};
use super::tree::Tree;
use super::{constraints, json_text};
use crate::registry::{Erased, TypeEntry, Versioned};

pub(crate) const MARKER: &str = "__normalizer__";

#[derive(Serialize, Deserialize)]
#[serde(rename = "__normalizer__", expecting = "a marker with a name and a version")]
pub(crate) struct Marker {
    pub(crate) name: Cow<'static, str>,
    #[serde(deserialize_with = "read_version")]
    pub(crate) version: u32,
}

/// Other languages write `"1"` or `1.0`.
fn read_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    let given = Value::deserialize(deserializer)?;
    let number = given.as_f64().or_else(|| given.as_str()?.trim().parse().ok());
    let whole = number.filter(|number| f64::from(*number as u32) == *number);
    whole.map(|number| number as u32).ok_or_else(|| D::Error::custom("a version must be a whole number"))
}

impl Marker {
    /// Removes the marker from `json`, if it has one.
    pub(crate) fn take(json: &mut Value) -> serde_json::Result<Option<Self>> {
        let Some(marker) = json.as_object_mut().and_then(|object| object.remove(MARKER)) else {
            return Ok(None);
        };
        scope::descend(Segment::Key(MARKER.to_owned()), || Self::deserialize(Tree(marker))).map(Some)
    }
}

/// The marker goes first, so that a reader knows the version before the body and needs no buffer.
#[derive(Serialize)]
pub(crate) struct Marked<B> {
    #[serde(rename = "__normalizer__")]
    pub(crate) marker: Marker,
    #[serde(flatten)]
    pub(crate) body: B,
}

pub fn write_marked<T: Versioned, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
    let marker = Marker { name: Cow::Borrowed(T::NAME), version: T::VERSION };
    Marked { marker, body: Stored(value) }
        .serialize(serializer)
        .and_then(|written| {
            constraints::enforce(T::entry(), value).map_err(serde::ser::Error::custom)?;
            Ok(written)
        })
        .inspect_err(|_| scope::blame(T::NAME, T::VERSION))
}

thread_local! {
    /// The versioned value that last began to read itself. The schema probe looks here.
    pub(crate) static ANNOUNCED: Cell<Option<&'static TypeEntry>> = const { Cell::new(None) };
}

pub fn read_marked<'de, T: Versioned, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    ANNOUNCED.set(Some(T::entry()));
    deserializer.deserialize_any(MarkedVisitor(PhantomData))
}

struct MarkedVisitor<T>(PhantomData<T>);

impl<T: Versioned> MarkedVisitor<T> {
    fn buffered<E: serde::de::Error>(json: Value) -> Result<T, E> {
        read_json(T::entry(), json, None).and_then(unerase).map_err(E::custom)
    }
}

macro_rules! visit_bare {
    ($($method:ident($type:ty);)*) => {$(
        fn $method<E: serde::de::Error>(self, value: $type) -> Result<T, E> {
            Self::buffered(value.into())
        }
    )*};
}

impl<'de, T: Versioned> Visitor<'de> for MarkedVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a `{}`", T::NAME)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<T, A::Error> {
        let mut object = Map::new();
        if let Some(key) = map.next_key::<String>()? {
            if key == MARKER {
                let Marker { name, version } = map.next_value()?;
                if name == T::NAME && version == T::VERSION {
                    return Stored::<T>::deserialize(MapAccessDeserializer::new(map))
                        .and_then(|Stored(value)| {
                            constraints::enforce(T::entry(), &value).map_err(A::Error::custom)?;
                            Ok(value)
                        })
                        .inspect_err(|_| scope::blame(T::NAME, T::VERSION));
                }
                object.insert(key, serde_json::json!({ "name": name, "version": version }));
            } else {
                object.insert(key, map.next_value()?);
            }
            while let Some((key, value)) = map.next_entry()? {
                object.insert(key, value);
            }
        }
        Self::buffered(Value::Object(object))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<T, A::Error> {
        Self::buffered(Value::deserialize(SeqAccessDeserializer::new(items))?)
    }

    fn visit_unit<E: serde::de::Error>(self) -> Result<T, E> {
        Self::buffered(Value::Null)
    }

    visit_bare! { visit_bool(bool); visit_i64(i64); visit_u64(u64); visit_f64(f64); visit_str(&str); }
}

/// Reads a buffered document as `target`. `assumed` is the caller's word on an unmarked one.
pub(crate) fn read_json(
    target: &'static TypeEntry,
    mut json: Value,
    assumed: Option<u32>,
) -> serde_json::Result<Erased> {
    refuse_rounded(&json)?;
    if let Some(Marker { name, version }) = Marker::take(&mut json)? {
        return chain::read(target, &name, version, Document::Json(json));
    }
    let family = chain::family_of(target)?;
    let Some(version) = assumed.or_else(|| family.unmarked_version()) else {
        let message = format!(
            "the data has no `{MARKER}` marker and `{}` has the versions {:?}. Declare the version of such data \
             with `#[normalize(unmarked = 1)]`, or name it in the call: `denormalize_version` or `from_json_version`",
            target.name,
            Vec::from_iter(family.versions())
        );
        return Err(scope::fail(NormalizeErrorKind::Unmarked, message));
    };
    // Before it was annotated, a type without keys was written bare.
    let bare = family
        .types
        .get(&version)
        .map_or(target.stream.is_none() && !json.is_object(), |entry| entry.wrapped);
    if bare {
        json = Value::Object(Map::from_iter([(WRAPPER.to_owned(), json)]));
    }
    chain::read(target, target.name, version, Document::Json(json))
}

/// Buffering on the quick pass rounds wide integers. Failing here brings on the exact pass.
pub(crate) fn refuse_rounded(json: &Value) -> serde_json::Result<()> {
    if scope::with(|scope| scope.quick) && json_text::may_be_rounded(json) {
        return Err(serde_json::Error::custom("a number may have been rounded"));
    }
    Ok(())
}
