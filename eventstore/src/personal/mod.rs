//! Values that are about a person, and the JSON that marks them. Nothing here knows a key.

pub(crate) mod envelope;
pub(crate) mod erased;
pub(crate) mod key_id;
pub(crate) mod watch;

use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};

pub use erased::SubjectErased;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::registry::refining::{is_refining, unlimited};

/// A value about a person, its subject. A store keeps it encrypted with that subject's key, and after
/// `store.erase` it reads as erased. It may stand at any depth of an event.
///
/// Plain serde writes it in the clear, as `{"__personal__": {"subject": .., "value": ..}}`, and that is what
/// an upcaster on JSON sees. A [`Normalizer`](crate::Normalizer) has no keys: it reads that form, and refuses to write it.
///
/// ```
/// let name = eventstore::Personal::new("guest-7", "Ann".to_owned());
/// assert_eq!(name.get().map(String::as_str), Some("Ann"));
/// assert!(!format!("{name:?}").contains("Ann"));
/// ```
#[derive(Clone, Eq)]
pub struct Personal<T> {
    /// The id of the subject's key, once it has been stored.
    subject: String,
    value: Option<T>,
}

impl<T> Personal<T> {
    /// `subject` is stored in the clear and outlasts the erasure, so use an id, and not a name or an address.
    pub fn new(subject: impl Into<String>, value: T) -> Self {
        let subject = subject.into();
        Self { value: watch::admits(&subject).then_some(value), subject }
    }

    /// One that reads as erased, as for a test.
    pub fn erased(subject: impl Into<String>) -> Self {
        Self { subject: subject.into(), value: None }
    }

    /// Whom it is about.
    pub fn subject(&self) -> &str {
        key_id::subject_of(&self.subject)
    }

    /// The id of the key that it was stored under, which is the stream id of the [`SubjectErased`] that erases it.
    /// It differs from the subject only for a value that was stored after `store.readmit`.
    pub fn key_id(&self) -> &str {
        &self.subject
    }

    /// The value, or `None` if its subject has been erased.
    pub fn get(&self) -> Option<&T> {
        self.value.as_ref()
    }

    /// The same by value.
    pub fn into_inner(self) -> Option<T> {
        self.value
    }

    /// Another value about the same subject, as an upcaster needs. An erased one stays erased.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Personal<U> {
        Personal { subject: self.subject, value: self.value.map(change) }
    }
}

impl<T: PartialEq> PartialEq for Personal<T> {
    fn eq(&self, other: &Self) -> bool {
        self.subject() == other.subject() && self.value == other.value
    }
}

impl<T: Hash> Hash for Personal<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.subject(), &self.value).hash(state);
    }
}

impl<T> fmt::Debug for Personal<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Personal")
            .field("subject", &self.subject)
            .field("is_erased", &self.value.is_none())
            .finish_non_exhaustive()
    }
}

#[derive(Serialize, Deserialize)]
struct Marked<I> {
    #[serde(rename = "__personal__")]
    inner: I,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, bound(deserialize = "S: Deserialize<'de>, T: Deserialize<'de>"))]
struct Inner<S, T> {
    subject: S,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    value: Option<T>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    erased: bool,
}

/// A value of `null` is a value.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

impl<T: Serialize> Serialize for Personal<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Marked { inner: Inner { subject: &self.subject, value: self.get(), erased: self.value.is_none() } }
            .serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Personal<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Marked::<Inner<String, T>>::deserialize(deserializer)?.inner {
            Inner { subject, value: Some(value), erased: false } => Ok(Self::new(subject, value)),
            Inner { subject, value: None, erased: true } => Ok(Self::erased(subject)),
            _ => Err(D::Error::custom(
                "a personal value is neither in the clear nor erased; read an encrypted one through its store",
            )),
        }
    }
}

impl<T: JsonSchema> JsonSchema for Personal<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Personal_{}", T::schema_name()).into()
    }

    fn schema_id() -> Cow<'static, str> {
        format!("eventstore::Personal<{}>", T::schema_id()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let properties = serde_json::json!({ "subject": { "type": "string" }, "value": generator.subschema_for::<T>(), "erased": { "type": "boolean" } });
        let inner = json_schema!({ "type": "object", "properties": properties, "required": ["subject"] });
        // For a while it poses as every type, so that schemars keeps the limits that are declared on its field.
        let mut schema = if is_refining() { unlimited() } else { json_schema!({ "type": "object" }) };
        schema.insert("properties".to_owned(), serde_json::json!({ envelope::MARKER: inner }));
        schema.insert("required".to_owned(), serde_json::json!([envelope::MARKER]));
        schema
    }
}
