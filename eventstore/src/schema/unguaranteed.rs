//! Finds an `enum`, a `const` or a `uniqueItems` that was declared inside a plain type.
//!
//! schemars makes the same keywords of Rust enums and sets, which need no validation. Probing the type tells the two apart.

use std::collections::HashSet;

use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::probe::{Asked, Probe, Step};
use super::trace::Tracer;
use crate::normalize::constraints::declared::enforce;
use crate::normalize::constraints::definition;
use crate::normalize::json_schema::is_shallow;
use crate::registry::refining::is_refining;

/// Has the field validated if its schema restricts what its type would take.
pub(super) fn enforce_if_any(schema: &mut Schema, generator: &SchemaGenerator, start: fn(Probe<'_>)) {
    if !is_refining() || is_shallow() {
        return;
    }
    let root = json!({ "$defs": generator.definitions() });
    let mut search = Search { root: &root, seen: HashSet::new() };
    if search.visit(&mut Tracer::new(start, &mut SchemaGenerator::default()), schema.as_value()) {
        enforce(schema);
    }
}

struct Search<'a> {
    root: &'a Value,
    seen: HashSet<&'a str>,
}

impl<'a> Search<'a> {
    /// Goes through the type and its schema in step.
    fn visit(&mut self, tracer: &mut Tracer<'_>, schema: &'a Value) -> bool {
        if !schema.is_object() {
            return false;
        }
        let unseen = schema["$ref"].as_str().filter(|reference| self.seen.insert(reference));
        if unseen
            .and_then(|reference| definition(self.root, reference))
            .is_some_and(|named| self.visit(tracer, named))
        {
            return true;
        }
        let asked = tracer.ask();
        let mut at =
            |tracer: &mut Tracer<'_>, step, schema| tracer.at(step, |tracer| self.visit(tracer, schema));
        match asked {
            Asked::Scalar(..) => takes_unlisted(tracer, schema),
            Asked::Optional => at(tracer, Step::Inner, schema["anyOf"].get(0).unwrap_or(schema)),
            Asked::Newtype(_) => at(tracer, Step::Inner, schema),
            Asked::List => {
                (schema["uniqueItems"] == true && !tracer.probe(None).makes_a_set())
                    || at(tracer, Step::Element(Vec::new()), &schema["items"])
            }
            Asked::Map => {
                let by_pattern = schema["patternProperties"].as_object().and_then(|all| all.values().next());
                let values = by_pattern.unwrap_or(&schema["additionalProperties"]);
                let key = tracer.at(Step::MapKey, Tracer::trace).sample;
                key.is_some_and(|key| at(tracer, Step::MapValue(key), values))
            }
            Asked::Struct(_, names) | Asked::Enum(_, names) => {
                let objects = schema["oneOf"].as_array().map_or(std::slice::from_ref(schema), Vec::as_slice);
                objects.iter().any(|object| {
                    names.iter().any(|name| at(tracer, Step::named(name), &object["properties"][name]))
                })
            }
            Asked::Anything | Asked::Tuple(_) | Asked::UnitVariant | Asked::Versioned(_) => false,
        }
    }
}

fn takes_unlisted(tracer: &Tracer<'_>, schema: &Value) -> bool {
    let only = schema.get("const").map(std::slice::from_ref);
    let Some(listed) = only.or(schema["enum"].as_array().map(Vec::as_slice)) else { return false };
    let samples = [json!("?"), json!(true), json!(false)].into_iter().chain((0..128).map(Value::from));
    samples.filter(|sample| !listed.contains(sample)).any(|sample| tracer.offer(&sample).is_ok())
}
