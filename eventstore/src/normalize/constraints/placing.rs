//! Finds the keywords by which a declared length, range or pattern holds for a field, whatever the field is stored as.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::compile::pointed_at;
use crate::normalize::keywords::{Keywords, NUMERIC};
use crate::normalize::marked::MARKER;
use crate::normalize::stored::WRAPPER;
use crate::personal::envelope;

/// The keywords of an unlimited schema that show each kind of limit.
const KINDS: [(&str, &[&str]); 3] = [
    ("length", &["minLength", "maxLength", "minItems", "maxItems"]),
    ("range", &["minimum", "maximum"]),
    ("pattern", &["pattern"]),
];

/// What to add to `schema` so that `limits` hold, and the kinds of limit that fit nothing in it.
///
/// `limits` is an unlimited schema to which schemars has applied the field's attributes. Its `items` has those of `inner(..)`.
pub(super) fn place(limits: &Value, schema: &Value, root: &Value) -> (Keywords, BTreeSet<&'static str>) {
    let mut placing = Placing { root, placed: BTreeSet::new(), entered: Vec::new() };
    let mut added = Keywords::new();
    placing.fit(Level { limits, depth: 0 }, schema, &mut added);
    let declared = Level { limits, depth: 0 }.declared();
    (added, declared.difference(&placing.placed).map(|(_, kind)| *kind).collect())
}

pub(super) fn has_limits(limits: &Value) -> bool {
    !Level { limits, depth: 0 }.declared().is_empty()
}

/// The schema that a generated reference names. All are in `$defs`, whichever folder the reference says.
pub(crate) fn definition<'a>(root: &'a Value, reference: &str) -> Option<&'a Value> {
    pointed_at(root, &format!("#/$defs/{}", reference.rsplit('/').next()?))
}

/// The limits within `depth` times `inner(..)`.
#[derive(Clone, Copy)]
struct Level<'a> {
    limits: &'a Value,
    depth: usize,
}

impl Level<'_> {
    fn inner(self) -> Option<Self> {
        Some(Self { limits: self.limits.get("items")?, depth: self.depth + 1 })
    }

    /// The kinds of limit at this level and below, each with its depth.
    fn declared(self) -> BTreeSet<(usize, &'static str)> {
        let is_declared =
            |(_, keywords): &&(&str, &[&str])| keywords.iter().any(|one| self.limits.get(one).is_some());
        let own = KINDS.iter().filter(is_declared).map(|(kind, _)| (self.depth, *kind));
        own.chain(self.inner().into_iter().flat_map(Self::declared)).collect()
    }
}

struct Placing<'a> {
    root: &'a Value,
    placed: BTreeSet<(usize, &'static str)>,
    /// The references on the way here, each with the depth at which it was followed.
    entered: Vec<(&'a str, usize)>,
}

impl<'a> Placing<'a> {
    /// A keyword ignores values of other types, so those for all alternatives can stand side by side.
    fn fit(&mut self, level: Level<'_>, schema: &'a Value, added: &mut Keywords) {
        if let Some(reference) = schema["$ref"].as_str()
            && !self.entered.contains(&(reference, level.depth))
        {
            self.entered.push((reference, level.depth));
            self.fit(level, self.resolve(schema), added);
            self.entered.pop();
        }
        for alternative in ["anyOf", "oneOf"].iter().filter_map(|list| schema[list].as_array()).flatten() {
            self.fit(level, alternative, added);
        }
        let fields = &schema["properties"];
        if let Some(personal) = fields.get(envelope::MARKER) {
            let path = ["properties", envelope::MARKER, "properties", "value"];
            self.fit_below(level, &self.resolve(personal)["properties"]["value"], added, &path);
        } else if fields.get(MARKER).is_some() && fields.as_object().is_some_and(|all| all.len() == 2) {
            self.fit_below(level, &fields[WRAPPER], added, &["properties", WRAPPER]);
        } else {
            self.fit_by_type(level, schema, added);
        }
    }

    fn fit_by_type(&mut self, level: Level<'_>, schema: &'a Value, added: &mut Keywords) {
        const TELLING: [&str; 7] = ["type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"];
        let is_anything =
            *schema == true || (schema.is_object() && TELLING.iter().all(|one| schema.get(one).is_none()));
        let may_be = |name: &str| is_anything || has_type(schema, name);
        if may_be("string") {
            self.length(level, "Length", added);
            self.copy(level, "pattern", &["pattern"], added);
            // A decimal, or a number that is stored through `Display`. Dates and ids have a format.
            if schema.get("format").is_none() && self.copy(level, "range", &["minimum", "maximum"], added) {
                added.insert(NUMERIC.to_owned(), true.into());
            }
        }
        if (may_be("number") || may_be("integer"))
            && self.copy(level, "range", &["minimum", "maximum"], added)
            && schema["format"] == "float"
        {
            added.insert("format".to_owned(), "float".into());
        }
        if may_be("array") {
            self.length(level, "Items", added);
            let items = schema["prefixItems"].as_array().into_iter().flatten().chain(schema.get("items"));
            self.fit_children(level, items.collect(), added, "items");
        }
        let has_any_keys =
            ["additionalProperties", "patternProperties"].iter().any(|one| schema.get(one).is_some());
        if is_anything || (has_any_keys && schema.get("required").is_none()) {
            self.length(level, "Properties", added);
            let named =
                ["properties", "patternProperties"].into_iter().filter_map(|list| schema[list].as_object());
            let values = named.flat_map(|all| all.values()).chain(schema.get("additionalProperties"));
            self.fit_children(level, values.collect(), added, "additionalProperties");
        }
    }

    fn fit_children(
        &mut self,
        level: Level<'_>,
        mut children: Vec<&'a Value>,
        added: &mut Keywords,
        keyword: &str,
    ) {
        let Some(inner) = level.inner().filter(|inner| !inner.declared().is_empty()) else { return };
        if children.is_empty() {
            children.push(&Value::Bool(true));
        }
        children.into_iter().for_each(|child| self.fit_below(inner, child, added, &[keyword]));
    }

    /// Puts what fits `schema` at `path` within `added`.
    fn fit_below(&mut self, level: Level<'_>, schema: &'a Value, added: &mut Keywords, path: &[&str]) {
        let Some((key, rest)) = path.split_first() else { return self.fit(level, schema, added) };
        if let Value::Object(below) = added.entry(*key).or_insert_with(|| json!({})) {
            self.fit_below(level, schema, below, rest);
            if below.is_empty() {
                added.remove(*key);
            }
        }
    }

    fn length(&mut self, level: Level<'_>, unit: &str, added: &mut Keywords) {
        for end in ["min", "max"] {
            if let Some(count) =
                ["Length", "Items"].iter().find_map(|given| level.limits.get(format!("{end}{given}")))
            {
                added.insert(format!("{end}{unit}"), count.clone());
                self.placed.insert((level.depth, "length"));
            }
        }
    }

    /// Gives whether a limit of this kind is declared.
    fn copy(
        &mut self,
        level: Level<'_>,
        kind: &'static str,
        keywords: &[&str],
        added: &mut Keywords,
    ) -> bool {
        let declared =
            keywords.iter().filter_map(|one| Some(((*one).to_owned(), level.limits.get(one)?.clone())));
        let declared = Vec::from_iter(declared);
        let is_declared = !declared.is_empty();
        self.placed.extend(is_declared.then_some((level.depth, kind)));
        added.extend(declared);
        is_declared
    }

    fn resolve(&self, schema: &'a Value) -> &'a Value {
        schema["$ref"].as_str().and_then(|reference| definition(self.root, reference)).unwrap_or(schema)
    }
}

pub(super) fn has_type(schema: &Value, name: &str) -> bool {
    schema["type"] == name
        || schema["type"].as_array().is_some_and(|types| types.iter().any(|one| one == name))
}
