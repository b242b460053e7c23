//! The schemas of an annotated type: what it writes, and what it can read.

use std::cell::Cell;

use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

use super::constraints::{Settled, decimals, settle};
use super::keywords::{self, ACCEPTS, NORMALIZED, SAMPLE_TEXTS, WRITTEN};
use super::marked::MARKER;
use super::scope::Scope;
use crate::registry::refining::with_refining;
use crate::registry::{Family, Kind, Registry, TypeEntry};

thread_local! {
    static SHALLOW: Cell<bool> = const { Cell::new(false) };
}

/// Whether nested versioned values appear by name only. The guard checks each on its own,
/// which is why a nested value's new version needs none of its parent.
pub fn is_shallow() -> bool {
    SHALLOW.get()
}

struct RestoreShallow(bool);

impl Drop for RestoreShallow {
    fn drop(&mut self) {
        SHALLOW.set(self.0);
    }
}

/// A schema as format 2 generates it.
fn root(settings: SchemaSettings, shallow: bool, make: impl FnOnce(&mut SchemaGenerator) -> Schema) -> Value {
    with_refining(false, || generate(settings, shallow, make))
}

/// A schema with all that can be found out, and with every declared limit in its place.
fn refined_root(
    settings: SchemaSettings,
    shallow: bool,
    make: impl FnOnce(&mut SchemaGenerator) -> Schema,
) -> (Value, Settled) {
    let mut schema = with_refining(true, || generate(settings, shallow, make));
    let settled = settle(&mut schema);
    (schema, settled)
}

fn generate(
    settings: SchemaSettings,
    shallow: bool,
    make: impl FnOnce(&mut SchemaGenerator) -> Schema,
) -> Value {
    let _restore = RestoreShallow(SHALLOW.replace(shallow));
    let mut generator = settings.into_generator();
    // Generation runs users' defaults and `Deserialize` impls, which must not touch the caller's scope.
    let mut schema = Scope::default().run(|| make(&mut generator));
    let definitions = generator.take_definitions(true);
    if !definitions.is_empty() {
        schema.insert("$defs".to_owned(), Value::Object(definitions));
    }
    schema.to_value()
}

/// What the type writes, without its own marker.
pub(crate) fn written_body(entry: &TypeEntry) -> (Value, Settled) {
    refined_root(SchemaSettings::draft2020_12().for_serialize(), false, entry.schema)
}

/// What the type reads, without its own marker.
pub(crate) fn read_body(entry: &TypeEntry) -> Value {
    refined_root(SchemaSettings::draft2020_12().for_deserialize(), false, entry.schema).0
}

/// What the type writes, as a schema file.
pub(crate) fn exported(entry: &'static TypeEntry) -> Value {
    let (mut schema, _) = refined_root(SchemaSettings::draft2020_12().for_serialize(), false, |generator| {
        let mut schema = match entry.kind() {
            Kind::Event => (entry.schema)(generator),
            Kind::Value => marked_schema(entry, generator),
        };
        let head = schema.ensure_object();
        head.insert("$schema".to_owned(), "https://json-schema.org/draft/2020-12/schema".into());
        head.entry("title").or_insert_with(|| format!("{} v{}", entry.name, entry.version).into());
        schema
    });
    decimals::describe_as_written(&mut schema);
    schema
}

/// What the type can read, without anything that has no bearing on that.
pub(crate) fn readable_shape(entry: &TypeEntry) -> Value {
    shape_from(|settings| root(settings, true, entry.schema))
}

/// The same with what format 2 did not see.
pub(crate) fn refined_shape(entry: &TypeEntry) -> Value {
    shape_from(|settings| refined_root(settings, true, entry.schema).0)
}

fn shape_from(generate: impl Fn(SchemaSettings) -> Value) -> Value {
    let mut shape = generate(SchemaSettings::draft2020_12().for_deserialize());
    note_written(&mut shape, &generate(SchemaSettings::draft2020_12().for_serialize()));
    keywords::strip_annotations(&mut shape);
    shape.sort_all_objects();
    shape
}

/// Goes through what a type reads and what it writes in step.
fn note_written(read: &mut Value, written: &Value) {
    match read {
        Value::Array(items) => {
            items.iter_mut().enumerate().for_each(|(index, item)| note_written(item, &written[index]))
        }
        Value::Object(keywords) => {
            keywords.iter_mut().for_each(|(key, value)| note_written(value, &written[key]));
            let lists = |list: Option<&Value>, name: &str| {
                list.and_then(Value::as_array).is_some_and(|list| list.iter().any(|one| one == name))
            };
            let fields = keywords
                .get("properties")
                .and_then(Value::as_object)
                .filter(|_| written["type"] == "object")
                .into_iter()
                .flatten();
            let is_nullable =
                |field: &Value| lists(field.get("type"), "null") || field["anyOf"][1]["type"] == "null";
            let defaulted = Vec::from_iter(
                fields
                    .filter(|(name, field)| !lists(keywords.get("required"), name) && !is_nullable(field))
                    .map(|(name, _)| name),
            );
            if !defaulted.is_empty() {
                let always = json!(Vec::from_iter(
                    defaulted.into_iter().filter(|name| lists(written.get("required"), name))
                ));
                keywords.insert(WRITTEN.to_owned(), always);
            }
        }
        _ => {}
    }
}

/// What an aggregate's state can read, with the values in it.
#[cfg(feature = "_store")]
pub(crate) fn state_shape(schema: fn(&mut SchemaGenerator) -> Schema) -> Value {
    let mut shape = root(SchemaSettings::draft2020_12().for_deserialize(), false, schema);
    keywords::strip_annotations(&mut shape);
    shape.sort_all_objects();
    shape
}

/// The schema of a versioned value where another type holds it.
pub fn marked_schema(entry: &'static TypeEntry, generator: &mut SchemaGenerator) -> Schema {
    if is_shallow() {
        let family = Registry::linked().ok().and_then(|registry| registry.family_of(entry));
        let unmarked = family.and_then(Family::unmarked_version);
        // Without a type, schemars would take it to allow null already, and lose an `Option` around it.
        return json_schema!({ "type": "object", NORMALIZED: { "name": entry.name, "version": entry.version, "unmarked": unmarked } });
    }
    let mut schema = (entry.schema)(generator);
    let marker = json!({
        "type": "object",
        "properties": { "name": { "const": entry.name }, "version": { "const": entry.version } },
        "required": ["name", "version"],
    });
    add_property(schema.ensure_object(), MARKER, marker);
    schema
}

pub(crate) fn add_property(object: &mut Map<String, Value>, key: &str, schema: Value) {
    if let Value::Object(properties) = object.entry("properties").or_insert_with(|| json!({})) {
        properties.insert(key.to_owned(), schema);
    }
    if let Value::Array(required) = object.entry("required").or_insert_with(|| json!([]))
        && required.iter().all(|name| name != key)
    {
        required.push(key.into());
    }
}

/// The schema of text that is parsed on reading: for the guard, with the sample texts that it takes.
pub(crate) fn parsed_text(parses: impl Fn(&str) -> bool) -> Schema {
    let accepted: Vec<&str> = SAMPLE_TEXTS.into_iter().filter(|text| parses(text)).collect();
    if is_shallow() {
        json_schema!({ "type": "string", ACCEPTS: accepted })
    } else {
        json_schema!({ "type": "string" })
    }
}
