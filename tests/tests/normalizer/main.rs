//! The normalizer, the schemas and their guard. No database is involved.

mod adjacent;
mod asyncapi;
mod constraints;
mod custom;
mod declared;
mod definitions;
mod fields;
mod guard;
mod injection;
mod lock;
mod properties;
mod schemas;
mod serde_attributes;
mod shapes;
mod upcasting;

use eventstore::{Error, NormalizeError, Normalizer, Value, json};

fn normalizer() -> Normalizer {
    Normalizer::new().unwrap()
}

/// `body` with a marker.
fn marked(name: &str, version: u32, mut body: Value) -> Value {
    body["__normalizer__"] = json!({ "name": name, "version": version });
    body
}

#[track_caller]
fn failure<T>(result: eventstore::Result<T>, parts: &[&str]) -> NormalizeError {
    match eventstore_tests::assert_error(result, parts) {
        Error::Normalize(error) => error,
        other => panic!("expected a NormalizeError, got {other:?}"),
    }
}

/// Asserts that `value` is stored as `stored`, reads back from text and from a `Value`, and fits its schema.
#[track_caller]
fn assert_stored_as<T>(value: &T, stored: Value)
where
    T: eventstore::Versioned + serde::Serialize + serde::de::DeserializeOwned + PartialEq + std::fmt::Debug,
{
    let normalizer = normalizer();
    assert_eq!(normalizer.normalize(value).unwrap(), stored);
    assert_eq!(&normalizer.from_json::<T>(&normalizer.to_json(value).unwrap()).unwrap(), value);
    let schema = eventstore::json_schema::<T>();
    jsonschema::validate(&schema, &stored)
        .unwrap_or_else(|error| panic!("{error} at {}\n{schema:#}", error.instance_path()));
    assert_eq!(&normalizer.denormalize::<T>(stored).unwrap(), value);
}
