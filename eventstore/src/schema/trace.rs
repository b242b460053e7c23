//! A schema for a type without `JsonSchema`, pieced together by probing its `Deserialize`.

use std::collections::{HashMap, VecDeque};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use schemars::{Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::adjacent::{Adjacent, Content, field_names};
use super::describe::Placement;
use super::probe::{Asked, Notes, Probe, Step};
use crate::normalize::json_schema::{is_shallow, marked_schema};
use crate::normalize::keywords::FIELD_ALIASES;
use crate::registry::TypeEntry;
use crate::registry::refining::is_refining;

/// Only a type that recurses without a name of its own gets this deep.
const MAX_STEPS: usize = 64;

/// Strings to offer a type that parses its input, and the format that each one proves.
const TEXTS: [(&str, &str); 10] = [
    ("a", ""),
    ("1", ""),
    ("00000000-0000-0000-0000-000000000001", "uuid"),
    ("2000-01-01T00:00:00Z", "date-time"),
    ("2000-01-01", "date"),
    ("2000-01-01T00:00:00", "partial-date-time"),
    ("00:00:00", "partial-time"),
    ("a@example.com", ""),
    ("https://example.com/", "uri"),
    ("127.0.0.1", "ip"),
];

/// The probe always ends in an error; its findings are in the notes.
pub(super) fn start<T: serde::Deserialize<'static>>(probe: Probe<'_>) {
    drop(probe.run(PhantomData::<T>));
}

pub(super) fn schema_of<T: DeserializeOwned>(
    generator: &mut SchemaGenerator,
    placement: Placement,
) -> Schema {
    let mut tracer = Tracer::new(start::<T>, generator);
    let asked = tracer.ask();
    let traced = match placement {
        Placement::Nested => tracer.trace(),
        Placement::InPlace => tracer.contents(asked),
    };
    Schema::try_from(traced.schema).unwrap_or_else(|_| true.into())
}

#[derive(Clone)]
pub(super) struct Traced {
    schema: Value,
    /// Some JSON that the type accepts, which is needed to get past it to its siblings.
    pub(super) sample: Option<Value>,
}

pub(super) struct Tracer<'a> {
    start: fn(Probe<'_>),
    generator: &'a mut SchemaGenerator,
    path: Vec<Step>,
    named: HashMap<&'static str, Traced>,
}

impl<'a> Tracer<'a> {
    pub(super) fn new(start: fn(Probe<'_>), generator: &'a mut SchemaGenerator) -> Self {
        Self { start, generator, path: Vec::new(), named: HashMap::new() }
    }

    pub(super) fn probe(&self, sample: Option<Value>) -> Notes {
        let notes = Notes { sample, ..Notes::default() };
        let run = || (self.start)(Probe { path: &self.path, notes: &notes });
        if is_refining() {
            // Refining reaches parsers that format 2 never ran. One that panics on a sample has refused it.
            drop(catch_unwind(AssertUnwindSafe(run)));
        } else {
            run();
        }
        notes
    }

    pub(super) fn ask(&self) -> Asked {
        self.probe(None).asked.get().filter(|_| self.path.len() < MAX_STEPS).unwrap_or(Asked::Anything)
    }

    pub(super) fn offer(&self, sample: &Value) -> Result<(), String> {
        self.probe(Some(sample.clone())).verdict.take().unwrap_or_else(|| Err(String::new()))
    }

    fn accepted(&self, samples: impl IntoIterator<Item = Value>) -> Option<Value> {
        samples.into_iter().find(|sample| self.offer(sample).is_ok())
    }

    pub(super) fn at<R>(&mut self, step: Step, visit: impl FnOnce(&mut Self) -> R) -> R {
        self.path.push(step);
        let result = visit(self);
        self.path.pop();
        result
    }

    pub(super) fn trace(&mut self) -> Traced {
        let asked = self.ask();
        let (Asked::Struct(Some(rust_name), _) | Asked::Enum(rust_name, _) | Asked::Newtype(rust_name)) =
            asked
        else {
            return self.contents(asked);
        };
        if let Some(known) = self.named.get(rust_name) {
            return known.clone();
        }
        let name =
            rust_name.replace("::", ".").replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "_");
        let mut reference = Traced { schema: self.reference(&name), sample: None };
        self.named.insert(rust_name, reference.clone());
        let Traced { schema, sample } = self.contents(asked);
        self.generator.definitions_mut().insert(name, schema);
        reference.sample = sample;
        self.named.insert(rust_name, reference.clone());
        reference
    }

    fn reference(&self, name: &str) -> Value {
        let folder = self.generator.settings().definitions_path.trim_start_matches('#').trim_end_matches('/');
        json!({ "$ref": format!("#{folder}/{name}") })
    }

    fn contents(&mut self, asked: Asked) -> Traced {
        let (schema, sample) = match asked {
            Asked::Anything | Asked::UnitVariant => {
                let guesses = [json!(null), json!(1), json!(true), json!([]), json!({})];
                (json!(true), self.accepted(guesses.into_iter().chain(TEXTS.map(|(text, _)| text.into()))))
            }
            Asked::Scalar("string", "") => {
                let found = TEXTS.iter().find(|(text, _)| self.offer(&json!(text)).is_ok());
                (scalar("string", found.map_or("", |(_, format)| format)), found.map(|(text, _)| json!(text)))
            }
            Asked::Scalar(json_type, format) => (
                scalar(json_type, format),
                self.accepted([json!(1), json!(0), json!(true), json!(null), json!("a")]),
            ),
            Asked::Optional => {
                let inner = self.at(Step::Inner, Self::trace).schema;
                (json!({ "anyOf": [inner, { "type": "null" }] }), Some(Value::Null))
            }
            Asked::Newtype(_) => return self.at(Step::Inner, Self::trace),
            Asked::List => {
                let item = self.at(Step::Element(Vec::new()), Self::trace);
                (
                    json!({ "type": "array", "items": item.schema }),
                    self.accepted([json!([]), json!([item.sample])]),
                )
            }
            Asked::Tuple(length) => return self.tuple(length),
            Asked::Map => return self.map(),
            Asked::Struct(_, fields) => {
                return match is_refining().then(|| Adjacent::of(self, asked)).flatten() {
                    Some(adjacent) => self.adjacent(&adjacent),
                    None => self.fields(fields),
                };
            }
            Asked::Enum(_, variants) => return self.variants(variants),
            Asked::Versioned(entry) => (self.versioned(entry), None),
        };
        Traced { schema, sample }
    }

    fn versioned(&mut self, entry: &'static TypeEntry) -> Value {
        if is_shallow() {
            return marked_schema(entry, self.generator).to_value();
        }
        let name =
            format!("{}.v{}", entry.name.replace(|c: char| !c.is_ascii_alphanumeric(), "_"), entry.version);
        if !self.generator.definitions().contains_key(&name) {
            self.generator.definitions_mut().insert(name.clone(), json!(true));
            let schema = marked_schema(entry, self.generator).to_value();
            self.generator.definitions_mut().insert(name.clone(), schema);
        }
        self.reference(&name)
    }

    fn tuple(&mut self, length: usize) -> Traced {
        let (mut schemas, mut samples) = (Vec::new(), Vec::new());
        for index in 0..length {
            if samples.len() < index {
                schemas.push(json!(true));
                continue;
            }
            let element = self.at(Step::Element(samples.clone()), Self::trace);
            schemas.push(element.schema);
            samples.extend(element.sample);
        }
        let mut schema = json!({ "type": "array", "minItems": length, "maxItems": length });
        if length > 0 {
            schema["prefixItems"] = schemas.into();
        }
        Traced { schema, sample: (samples.len() == length).then(|| samples.into()) }
    }

    fn map(&mut self) -> Traced {
        let sample = self.accepted([json!({})]);
        let key = self.at(Step::MapKey, Self::trace);
        let value =
            key.sample.clone().map_or(json!(true), |key| self.at(Step::MapValue(key), Self::trace).schema);
        let schema = if key.schema["type"] == "integer" {
            let digits = if key.schema["minimum"] == 0 { r"^\d+$" } else { r"^-?\d+$" };
            json!({ "type": "object", "patternProperties": { digits: value }, "additionalProperties": false })
        } else if key.sample.is_some_and(|key| key.is_string()) && key.schema != scalar("string", "") {
            json!({ "type": "object", "additionalProperties": value, "propertyNames": key.schema })
        } else {
            json!({ "type": "object", "additionalProperties": value })
        };
        Traced { schema, sample }
    }

    fn fields(&mut self, names: &[&str]) -> Traced {
        let fields: Vec<(&str, Traced)> =
            names.iter().map(|name| (*name, self.at(Step::named(name), Self::trace))).collect();
        let mut properties: Map<String, Value> =
            fields.iter().map(|(name, field)| ((*name).to_owned(), field.schema.clone())).collect();
        let complained_of = |error: &str, complaint: &str| {
            fields.iter().find(|(name, _)| error == format!("{complaint} field `{name}`"))
        };

        // serde names the first missing field, so the required ones come out one at a time.
        let mut required: Vec<&str> = Vec::new();
        let mut sample = json!({});
        let complete = loop {
            let Err(error) = self.offer(&sample) else { break true };
            let missing = complained_of(&error, "missing").filter(|(name, _)| !required.contains(name));
            let Some((name, field)) = missing else { break false };
            required.push(name);
            let Some(value) = &field.sample else { break false };
            sample[name] = value.clone();
        };

        for (name, field) in &fields {
            if required.contains(name) {
                continue;
            }
            let mut with_field = sample.clone();
            with_field[name] = field.sample.clone().unwrap_or_default();
            let error = self.offer(&with_field).err().unwrap_or_default();
            if let Some((primary, _)) = complained_of(&error, "duplicate") {
                properties.remove(*name);
                if let Some(Value::Object(keywords)) = properties.get_mut(*primary)
                    && let Value::Array(aliases) = keywords.entry(FIELD_ALIASES).or_insert(json!([]))
                {
                    aliases.push((*name).into());
                }
            } else if !complete
                && field.sample != Some(Value::Null)
                && self.generator.contract().is_deserialize()
            {
                // Unknown, so the guard is told the stricter story.
                required.push(name);
            }
        }
        let schema = json!({ "type": "object", "properties": properties, "required": required });
        Traced { schema, sample: complete.then_some(sample) }
    }

    fn adjacent(&mut self, adjacent: &Adjacent) -> Traced {
        let Adjacent { rust_name, tag, content: key, variants } = *adjacent;
        let (mut choices, mut sample) = (Vec::new(), None);
        let mut queue = VecDeque::from_iter(variants.iter().map(|name| (*name, true)));
        while let Some((name, is_first_try)) = queue.pop_front() {
            let found = adjacent.at(self, name, |tracer, content| match content {
                Content::Nothing => Some(None),
                Content::Value => Some(Some(tracer.trace())),
                Content::Fields => field_names(tracer)
                    .map(|names| Some(tracer.fields(&Vec::from_iter(names.iter().map(String::as_str))))),
            });
            // A field of the enum's own type is found only once another variant has given a sample of it.
            if found.is_none() && is_first_try {
                queue.push_back((name, false));
                continue;
            }
            let content = found.unwrap_or(Some(Traced { schema: json!(true), sample: None }));
            let mut choice = json!({ "type": "object", "properties": { tag: { "type": "string", "const": name } }, "required": [tag] });
            let own = match content {
                Some(content) => {
                    (choice["properties"][key], choice["required"]) = (content.schema, json!([tag, key]));
                    content.sample.map(|content| json!({ tag: name, key: content }))
                }
                None => Some(json!({ tag: name })),
            };
            choices.push(choice);
            sample = sample.or(own);
            if let Some(reference) = self.named.get_mut(rust_name) {
                reference.sample.clone_from(&sample);
            }
        }
        Traced { schema: if choices.is_empty() { json!(false) } else { json!({ "oneOf": choices }) }, sample }
    }

    fn variants(&mut self, names: &'static [&'static str]) -> Traced {
        let (mut choices, mut sample) = (Vec::new(), None);
        for name in names {
            let content = self.at(Step::named(name), |tracer| match tracer.ask() {
                Asked::UnitVariant => None,
                _ => Some(tracer.trace()),
            });
            let Some(content) = content else {
                choices.push(json!({ "type": "string", "const": name }));
                sample = sample.or(Some(json!(name)));
                continue;
            };
            choices.push(json!({
                "type": "object",
                "properties": { *name: content.schema },
                "required": [name],
                "additionalProperties": false,
            }));
            sample = sample.or(content.sample.map(|content| json!({ *name: content })));
        }
        Traced { schema: if choices.is_empty() { json!(false) } else { json!({ "oneOf": choices }) }, sample }
    }
}

fn scalar(json_type: &str, format: &str) -> Value {
    match format {
        "" => json!({ "type": json_type }),
        "char" => json!({ "type": json_type, "minLength": 1, "maxLength": 1 }),
        _ if format.starts_with("uint") => json!({ "type": json_type, "format": format, "minimum": 0 }),
        _ => json!({ "type": json_type, "format": format }),
    }
}
