//! What a field's `Deserialize` shows and its schema does not: which keys a map takes, whether a list is a set,
//! and where the guard is blind. Details count only if both shapes have them, so a format-1 record stays valid.

use std::any::type_name;
use std::collections::BTreeMap;

use schemars::{Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::adjacent::{Adjacent, Content, field_names};
use super::probe::{Asked, IDENTIFIER, Probe, Step};
use super::refined;
use super::trace::Tracer;
use crate::normalize::json_schema::is_shallow;
use crate::normalize::keywords::{self, DETAILS, SAMPLE_TEXTS, WRITTEN};
use crate::registry::Registry;
use crate::registry::refining::is_refining;

const REMEDY: &str = "derive `JsonSchema` on this field's type and on the types in it, or give the field `#[schemars(with = \"..\")]`";
pub(super) const BECAME_A_SET: &str = "the list became a set, which drops repeated items";
/// Bounds the walk through types that branch and recurse.
const MOST_PLACES: usize = 5000;
const MOST_STEPS: usize = 48;
/// Recorded shapes quote these and [`SAMPLE_TEXTS`].
const MORE_KEYS: [&str; 9] =
    ["0", "127", "32767", "2147483647", "9223372036854775807", "-129", "-32769", "-2147483649", "00:00:00"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Detail {
    /// The sample keys that a map refuses.
    #[serde(skip_serializing_if = "Option::is_none")]
    refuses: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    is_set: Option<bool>,
    /// Of an enum that is a map's key, or is tagged within its object.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    variants: Vec<String>,
    /// Probing cannot look inside. That matters if there is no declared schema either, and it is then `unseen`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_opaque: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_unseen: bool,
}

impl Detail {
    pub(super) fn is_set(&self) -> bool {
        self.is_set == Some(true)
    }

    pub(super) fn refuses_keys(&self) -> bool {
        self.refuses.as_ref().is_some_and(|keys| !keys.is_empty())
    }
}

/// By path within the field. `[0]` also stands for every item of a list, and `.c(B)` is the content of the variant `B`.
pub(super) type Details = BTreeMap<String, Detail>;

/// Adds the details to a schema that is meant for the guard. `start` is `None` for a type that cannot be probed.
pub(super) fn attach(
    mut schema: Schema,
    generator: &SchemaGenerator,
    start: Option<fn(Probe<'_>)>,
    is_declared: bool,
) -> Schema {
    if !is_shallow() || generator.contract().is_serialize() {
        return schema;
    }
    let walk = |start| {
        let mut walk = Walk { is_declared, details: Details::new(), entered: Vec::new(), places: 0 };
        walk.visit(&mut Tracer::new(start, &mut SchemaGenerator::default()), "");
        walk.details
    };
    // Hand-written parsing may panic on a sample.
    let details = start.and_then(|start| std::panic::catch_unwind(|| walk(start)).ok());
    let blind = || {
        Details::from_iter(
            (!is_declared)
                .then(|| (String::new(), Detail { is_opaque: true, is_unseen: true, ..Detail::default() })),
        )
    };
    if let Some(details) = Some(details.unwrap_or_else(blind)).filter(|details| !details.is_empty()) {
        schema.insert(DETAILS.to_owned(), json!(details));
    }
    schema
}

struct Walk {
    is_declared: bool,
    details: Details,
    /// The named types on the way here.
    entered: Vec<&'static str>,
    places: usize,
}

impl Walk {
    fn visit(&mut self, tracer: &mut Tracer<'_>, path: &str) {
        let notes = tracer.probe(None);
        let (asked, made) = (notes.asked.get().unwrap_or(Asked::Anything), notes.made.get());
        let name = match asked {
            Asked::Struct(Some(name), _) | Asked::Enum(name, _) | Asked::Newtype(name) => name,
            _ => "",
        };
        self.places += 1;
        if self.places > MOST_PLACES || self.entered.len() > MOST_STEPS {
            return self.opaque(path, Vec::new());
        } else if !name.is_empty() && self.entered.contains(&name) {
            return;
        }
        self.entered.push(name);
        match asked {
            Asked::Anything if made != type_name::<Value>() => self.opaque(path, tagged_variants(tracer)),
            // It takes none of the texts that were tried.
            Asked::Scalar("string", "") if !self.is_declared && tracer.trace().sample.is_none() => {
                self.opaque(path, Vec::new())
            }
            Asked::Optional | Asked::Newtype(_) => tracer.at(Step::Inner, |tracer| self.visit(tracer, path)),
            Asked::List => {
                let is_set = notes.makes_a_set();
                // A declared schema says so by itself.
                if is_set || !self.is_declared {
                    self.details.entry(path.to_owned()).or_default().is_set = Some(is_set);
                }
                tracer.at(Step::Element(Vec::new()), |tracer| self.visit(tracer, &format!("{path}[0]")));
            }
            Asked::Tuple(length) => self.tuple(tracer, path, length),
            Asked::Map => self.map(tracer, path),
            Asked::Struct(_, names) | Asked::Enum(_, names) => match Adjacent::of(tracer, asked) {
                Some(adjacent) if is_refining() => self.adjacent(tracer, path, &adjacent),
                Some(adjacent) => self.opaque(path, owned(adjacent.variants)),
                None => self.fields(tracer, path, &owned(names)),
            },
            Asked::Anything | Asked::Scalar(..) | Asked::UnitVariant | Asked::Versioned(_) => {}
        }
        self.entered.pop();
    }

    fn opaque(&mut self, path: &str, variants: Vec<String>) {
        self.details.insert(
            path.to_owned(),
            Detail { variants, is_opaque: true, is_unseen: !self.is_declared, ..Detail::default() },
        );
    }

    fn fields(&mut self, tracer: &mut Tracer<'_>, path: &str, names: &[String]) {
        for name in names {
            tracer.at(Step::named(name), |tracer| self.visit(tracer, &format!("{path}.{name}")));
        }
    }

    fn adjacent(&mut self, tracer: &mut Tracer<'_>, path: &str, adjacent: &Adjacent) {
        for variant in adjacent.variants {
            let path = format!("{path}.{}({variant})", adjacent.content);
            adjacent.at(tracer, variant, |tracer, content| match content {
                Content::Nothing => {}
                Content::Value => self.visit(tracer, &path),
                Content::Fields => match field_names(tracer) {
                    Some(names) => self.fields(tracer, &path, &names),
                    None => self.opaque(&path, Vec::new()),
                },
            });
        }
    }

    fn tuple(&mut self, tracer: &mut Tracer<'_>, path: &str, length: usize) {
        let mut before = Vec::new();
        for index in 0..length {
            let place = format!("{path}[{index}]");
            if before.len() < index {
                self.opaque(&place, Vec::new());
                continue;
            }
            before.extend(tracer.at(Step::Element(before.clone()), |tracer| {
                self.visit(tracer, &place);
                tracer.trace().sample
            }));
        }
    }

    fn map(&mut self, tracer: &mut Tracer<'_>, path: &str) {
        let notes = tracer.at(Step::MapKey, |tracer| tracer.probe(None));
        // A struct with a flattened field asks for a map of identifiers.
        if notes.made.get() == IDENTIFIER {
            return self.opaque(path, Vec::new());
        }
        let (refuses, key) = tracer.at(Step::MapKey, |tracer| {
            // serde_json gives a key's text to a number or a flag as that.
            let takes = |text: &str| {
                tracer.offer(&json!(text)).is_ok()
                    || text.parse::<Value>().is_ok_and(|scalar| tracer.offer(&scalar).is_ok())
            };
            (
                SAMPLE_TEXTS
                    .iter()
                    .chain(&MORE_KEYS)
                    .filter(|text| !takes(text))
                    .map(|text| (*text).to_owned())
                    .collect(),
                tracer.trace().sample,
            )
        });
        let variants =
            if let Some(Asked::Enum(_, names)) = notes.asked.get() { owned(names) } else { Vec::new() };
        self.details.insert(
            format!("{path}.<key>"),
            Detail { refuses: Some(refuses), variants, ..Detail::default() },
        );
        match key {
            Some(key) => tracer.at(Step::MapValue(key), |tracer| self.visit(tracer, &format!("{path}.*"))),
            None => self.opaque(path, Vec::new()),
        }
    }
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| (*name).to_owned()).collect()
}

/// serde's complaints name the tag of an internally tagged enum, and then its variants.
fn tagged_variants(tracer: &Tracer<'_>) -> Vec<String> {
    let complaint = tracer.offer(&json!({})).err().unwrap_or_default();
    let Some(tag) = complaint.strip_prefix("missing field `").and_then(|rest| rest.strip_suffix('`')) else {
        return Vec::new();
    };
    let complaint = tracer.offer(&json!({ tag: "?" })).err().unwrap_or_default();
    owned(&Vec::from_iter(
        complaint.strip_prefix("unknown variant `?`").unwrap_or_default().split('`').skip(1).step_by(2),
    ))
}

pub(super) fn of(schema: &Value) -> Details {
    schema.get(DETAILS).and_then(|details| Details::deserialize(details).ok()).unwrap_or_default()
}

/// What is lost between two accounts of one place.
pub(super) fn change(old: &Detail, new: &Detail) -> Option<String> {
    let removed =
        old.variants.iter().find(|variant| !new.variants.is_empty() && !new.variants.contains(variant));
    let keys = old.refuses.as_ref().zip(new.refuses.as_ref());
    if let Some(variant) = removed {
        Some(format!("variant `{variant}` was removed or renamed"))
    } else if let Some(key) = keys.and_then(|(old, new)| new.iter().rfind(|key| !old.contains(key))) {
        Some(format!("a key such as {key:?} is no longer accepted"))
    } else if !old.variants.is_empty() && new.variants.is_empty() && new.refuses_keys() {
        Some("the names of variants are no longer accepted as keys".to_owned())
    } else {
        (old.is_set == Some(false) && new.is_set == Some(true)).then(|| BECAME_A_SET.to_owned())
    }
}

/// Whether a difference between two schemas at `path` only comes of the new one saying more about the same kind of type.
pub(super) fn excuses(old: &Details, new: &Details, path: &str, is_about_uniqueness: bool) -> bool {
    let path = path.replace("[*]", "[0]");
    old.iter()
        .filter_map(|(place, old)| Some((path.strip_prefix(&without_variants(place))?, old, new.get(place)?)))
        .any(|(rest, old, new)| {
            let is_same_kind =
                new.is_opaque && !new.is_unseen && old.variants.is_empty() == new.variants.is_empty();
            (old.is_unseen && is_same_kind && (rest.is_empty() || rest.starts_with(['.', '['])))
                || (is_about_uniqueness && rest.is_empty() && old.is_set == Some(true))
        })
}

/// The place as a path into the JSON, where the contents of all variants share one key.
fn without_variants(place: &str) -> String {
    place.split('(').map(|piece| piece.split_once(')').map_or(piece, |(_, rest)| rest)).collect()
}

/// The shape as format 1 recorded it, and what has been noted beyond that.
pub(super) fn split_off(shape: &Value) -> (Value, Vec<String>) {
    let (mut plain, mut noted) = (shape.clone(), Vec::new());
    keywords::walk(&mut plain, &mut |keywords| {
        noted.extend(
            [DETAILS, WRITTEN].iter().filter_map(|keyword| Some(keywords.remove(*keyword)?.to_string())),
        )
    });
    noted.sort();
    (with_empty_as_true(plain), noted)
}

fn with_empty_as_true(value: Value) -> Value {
    match value {
        Value::Object(entries) if entries.is_empty() => Value::Bool(true),
        Value::Object(entries) => {
            entries.into_iter().map(|(key, value)| (key, with_empty_as_true(value))).collect()
        }
        Value::Array(items) => items.into_iter().map(with_empty_as_true).collect(),
        other => other,
    }
}

/// The fields that the guard cannot see into, each with the remedy.
pub(crate) fn unseen(registry: &Registry) -> BTreeMap<String, &'static str> {
    fn find(schema: &Value, path: &str, found: &mut Vec<String>) {
        found.extend(
            of(schema)
                .into_iter()
                .filter(|(_, detail)| detail.is_unseen)
                .map(|(place, _)| format!("{path}{}", place.replace("[0]", "[*]"))),
        );
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            find(field, &format!("{path}.{name}"), found);
        }
        let listed = ["allOf", "anyOf", "oneOf", "prefixItems"]
            .into_iter()
            .filter_map(|keyword| schema[keyword].as_array())
            .flatten();
        listed
            .chain(schema["$defs"].as_object().into_iter().flat_map(|all| all.values()))
            .for_each(|part| find(part, path, found));
    }
    let mut found = Vec::new();
    for entry in registry.families().iter().flat_map(|family| family.types.values()) {
        find(
            refined::best(refined::of_type(entry)),
            &format!("{} v{} $", entry.name, entry.version),
            &mut found,
        );
    }
    found.into_iter().map(|field| (field, REMEDY)).collect()
}
