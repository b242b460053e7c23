//! Reading by the marker's name, without knowing the type beforehand.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::chain::{self, Document};
use super::error::NormalizeErrorKind;
use super::marked::{MARKER, Marker, refuse_rounded};
use super::scope::{self, Direction, Scope};
use super::services::Services;
use super::stored::{Stored, unerase};
use super::{check, json_text};
use crate::Result;
use crate::registry::{Erased, Family, Kind, Registry, TypeEntry, TypeRef, Versioned};
use crate::text::{LINK_HINT, shorten, suggest};

/// Any `#[normalize]` value, upcast to its current version.
///
/// Read one with `denormalize::<AnyValue>`, or use it as a field's type. For a closed set of types,
/// an enum with `#[normalize(one_of)]` is checked by the compiler and by the schema guard.
#[derive(Clone)]
pub struct AnyValue {
    entry: &'static TypeEntry,
    /// The stored form without its marker. Text keeps this `Send` and `Clone` whatever the type is.
    body: String,
    services: Option<Arc<Services>>,
}

impl AnyValue {
    /// Wraps a normalized value. To downcast one with `inject` fields, read it through a normalizer.
    pub fn new<T: Versioned>(value: &T) -> Result<Self> {
        if T::STREAM_TYPE.is_some() {
            let message = format!("`{}` is an event; `AnyValue` holds `#[normalize]` values", T::NAME);
            return Err(crate::Error::InvalidInput(message));
        }
        let body = Scope::default().explain(Direction::Write, || {
            check::check(&Stored(value))?;
            serde_json::to_string(&Stored(value))
        })?;
        Ok(Self { entry: T::entry(), body, services: None })
    }

    /// The value's name.
    pub fn name(&self) -> &'static str {
        self.entry.name
    }

    /// The value's version, after upcasting.
    pub fn version(&self) -> u32 {
        self.entry.version
    }

    /// Whether it is a `T`.
    pub fn is<T: Versioned>(&self) -> bool {
        std::ptr::eq(self.entry, T::entry())
    }

    /// The value as a `T`, or an error that says what it is instead.
    pub fn downcast<T: Versioned>(&self) -> Result<T> {
        let scope = Scope { services: self.services.clone(), ..Scope::default() };
        scope.explain(Direction::Read, || {
            let body = Document::Json(json_text::parse_exact(&self.body)?);
            unerase(chain::read(T::entry(), self.name(), self.version(), body)?)
        })
    }
}

impl fmt::Debug for AnyValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AnyValue({} v{} {})", self.name(), self.version(), self.body)
    }
}

impl PartialEq for AnyValue {
    fn eq(&self, other: &Self) -> bool {
        let json = |value: &Self| Scope::default().run(|| json_text::parse_exact(&value.body).ok());
        std::ptr::eq(self.entry, other.entry) && json(self) == json(other)
    }
}

impl Serialize for AnyValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::Error;

        let marker = Marker { name: Cow::Borrowed(self.name()), version: self.version() };
        let json: Value = serde_json::from_str(&self.body).map_err(S::Error::custom)?;
        if !json_text::may_be_rounded(&json) {
            return super::marked::Marked { marker, body: json }.serialize(serializer);
        }
        let body: std::collections::BTreeMap<String, &RawValue> =
            serde_json::from_str(&self.body).map_err(S::Error::custom)?;
        super::marked::Marked { marker, body }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for AnyValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let read = |mut json: Value| {
            let (marker, family) = identify(&mut json)?;
            let entry = family.current;
            let value = chain::read(entry, &marker.name, marker.version, Document::Json(json))?;
            let body = Scope::default().run(|| (entry.to_text)(&*value))?;
            Ok(Self { entry, body, services: scope::with(|scope| scope.services.clone()) })
        };
        read(Value::deserialize(deserializer)?).map_err(|error: serde_json::Error| D::Error::custom(error))
    }
}

impl JsonSchema for AnyValue {
    fn schema_name() -> Cow<'static, str> {
        "AnyValue".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object", "required": [MARKER] })
    }
}

/// Takes the marker off `json` and finds what it names.
fn identify(json: &mut Value) -> serde_json::Result<(Marker, &'static Family)> {
    refuse_rounded(json)?;
    let Some(marker) = Marker::take(json)? else {
        let message = format!("the data has no `{MARKER}` marker to say what it is; read it as a known type");
        return Err(scope::fail(NormalizeErrorKind::Unmarked, message));
    };
    let registry = Registry::linked().map_err(serde_json::Error::custom)?;
    let Some(family) = registry.family(Kind::Value, &marker.name) else {
        let message = format!(
            "no linked type is named {:?}. {} {LINK_HINT}",
            shorten(&marker.name, 200),
            suggest(&marker.name, registry.known_names(Kind::Value))
        );
        return Err(scope::fail(NormalizeErrorKind::WrongName, message));
    };
    Ok((marker, family))
}

/// One variant of a `#[normalize(one_of)]` enum.
pub type Choice<T> = (TypeRef, fn(Erased) -> serde_json::Result<T>);

/// Reads whichever of `choices` the marker names.
pub fn read_one_of<'de, T, D: Deserializer<'de>>(
    deserializer: D,
    choices: &[Choice<T>],
) -> Result<T, D::Error> {
    let read = |mut json: Value| {
        let (marker, family) = identify(&mut json)?;
        let Some((entry, wrap)) = choices.iter().find(|(entry, _)| family.names.contains(entry().name))
        else {
            let names: Vec<&str> = choices.iter().map(|(entry, _)| entry().name).collect();
            let message = format!("expected one of {names:?}, found `{}`", marker.name);
            return Err(scope::fail(NormalizeErrorKind::WrongName, message));
        };
        wrap(chain::read(entry(), &marker.name, marker.version, Document::Json(json))?)
    };
    read(Value::deserialize(deserializer)?).map_err(D::Error::custom)
}
