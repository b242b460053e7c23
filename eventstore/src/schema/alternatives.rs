//! Flattens a schema into a list of alternatives without references or combinators.

use serde_json::{Value, json};

use crate::normalize::keywords::{Keywords, NORMALIZED, VARIANT_ALIASES};

/// Bounds the work on a schema whose combinators multiply.
#[derive(Debug)]
pub(super) struct Budget(usize);

#[derive(Debug)]
pub(super) struct TooComplex;

impl Budget {
    pub(super) fn new() -> Self {
        Self(2_000_000)
    }

    pub(super) fn spend(&mut self, steps: usize) -> Result<(), TooComplex> {
        self.0 = self.0.checked_sub(steps).ok_or(TooComplex)?;
        Ok(())
    }
}

/// The number of nodes in `value`, with long strings counted in proportion.
pub(super) fn weight(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(weight).sum::<usize>(),
        Value::Object(entries) => keywords_weight(entries),
        Value::String(text) => 1 + text.len() / 64,
        _ => 1,
    }
}

pub(super) fn keywords_weight(keywords: &Keywords) -> usize {
    1 + keywords.iter().map(|(key, value)| key.len() / 64 + weight(value)).sum::<usize>()
}

pub(super) fn alternatives(
    root: &Value,
    schema: &Value,
    budget: &mut Budget,
) -> Result<Vec<Keywords>, TooComplex> {
    Expansion { root, budget, entered: Vec::new() }.expand(schema, 0)
}

struct Expansion<'a> {
    root: &'a Value,
    budget: &'a mut Budget,
    entered: Vec<&'a str>,
}

impl<'a> Expansion<'a> {
    fn expand(&mut self, schema: &'a Value, depth: usize) -> Result<Vec<Keywords>, TooComplex> {
        const COMBINING: [&str; 7] = ["$ref", "$defs", "allOf", "anyOf", "oneOf", "enum", "type"];
        if depth > 64 {
            return Err(TooComplex);
        }
        let Value::Object(keywords) = schema else {
            return Ok(if schema == false { Vec::new() } else { vec![Keywords::new()] });
        };
        let own = keywords.iter().filter(|(keyword, _)| !COMBINING.contains(&keyword.as_str()));
        let own: Keywords = own.map(|(keyword, value)| (keyword.clone(), value.clone())).collect();
        self.budget.spend(keywords_weight(&own))?;
        let mut result = vec![own];

        let single =
            |keyword: &str, value: &Value| Keywords::from_iter([(keyword.to_owned(), value.clone())]);
        let constant = |value: &Value| {
            let mut keywords = single("const", value);
            keywords.insert("type".to_owned(), type_of(value).into());
            keywords
        };
        for (keyword, value) in keywords {
            let listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            let choices = match keyword.as_str() {
                "type" => listed.iter().map(|name| single("type", name)).collect(),
                "enum" => listed.iter().map(constant).collect(),
                "const" => vec![constant(value)],
                "$ref" => self.follow(value, depth)?,
                "anyOf" | "oneOf" => {
                    let each = listed.iter().map(|choice| self.expand(choice, depth + 1));
                    each.collect::<Result<Vec<_>, _>>()?.concat()
                }
                "allOf" => listed.iter().try_fold(vec![Keywords::new()], |all, part| {
                    let part = self.expand(part, depth + 1)?;
                    self.product(&all, &part)
                })?,
                _ => continue,
            };
            result = self.product(&result, &choices)?;
        }
        for null in result.iter_mut().filter(|one| one.get("type").is_some_and(|name| name == "null")) {
            null.remove(NORMALIZED);
        }
        Ok(result)
    }

    fn follow(&mut self, reference: &'a Value, depth: usize) -> Result<Vec<Keywords>, TooComplex> {
        let reference = reference.as_str().unwrap_or_default();
        if self.entered.contains(&reference) {
            return Ok(Vec::new());
        }
        let target =
            reference.strip_prefix('#').and_then(|pointer| self.root.pointer(&percent_decode(pointer)));
        // What cannot be looked into can still be compared by its address.
        let Some(target) = target else {
            return Ok(vec![Keywords::from_iter([("x-unresolved".to_owned(), reference.into())])]);
        };
        self.entered.push(reference);
        let expanded = self.expand(target, depth + 1);
        self.entered.pop();
        expanded
    }

    fn product(&mut self, left: &[Keywords], right: &[Keywords]) -> Result<Vec<Keywords>, TooComplex> {
        let total = |side: &[Keywords]| side.iter().map(keywords_weight).sum::<usize>();
        let cost =
            total(left).saturating_mul(right.len()).saturating_add(total(right).saturating_mul(left.len()));
        self.budget.spend(cost)?;
        Ok(left.iter().flat_map(|a| right.iter().filter_map(move |b| merge(a.clone(), b))).collect())
    }
}

/// Both schemas at once, or `None` where they exclude each other.
fn merge(mut merged: Keywords, other: &Keywords) -> Option<Keywords> {
    for (keyword, theirs) in other {
        let ours = merged.entry(keyword).or_insert_with(|| theirs.clone());
        if ours == theirs {
            continue;
        }
        match (keyword.as_str(), ours, theirs) {
            ("type", ours, _) if *ours == "number" && theirs == "integer" => *ours = theirs.clone(),
            ("type", ours, _) if *ours == "integer" && theirs == "number" => {}
            ("type" | "const", _, _) => return None,
            ("required", Value::Array(ours), Value::Array(theirs)) => ours.extend(theirs.iter().cloned()),
            ("properties", Value::Object(ours), Value::Object(theirs)) => {
                for (name, schema) in theirs {
                    let both = ours.remove(name).map(|own| json!({ "allOf": [own, schema] }));
                    ours.insert(name.clone(), both.unwrap_or_else(|| schema.clone()));
                }
            }
            ("items" | "additionalProperties", ours @ Value::Object(_), Value::Object(_)) => {
                *ours = json!({ "allOf": [ours.take(), theirs] })
            }
            (bound, ours, _) if bound.starts_with("min") && theirs.as_f64() > ours.as_f64() => {
                *ours = theirs.clone()
            }
            (bound, ours, _) if bound.starts_with("max") && theirs.as_f64() < ours.as_f64() => {
                *ours = theirs.clone()
            }
            _ => {}
        }
    }
    Some(merged)
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn percent_decode(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&part.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(part.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The name of the enum variant that an alternative stands for, however it is tagged.
pub(super) fn variant_name(alternative: &Keywords) -> Option<&str> {
    if let Some(name) = alternative.get("const") {
        return name.as_str();
    }
    let properties = alternative.get("properties")?.as_object()?;
    if let Some(tag) = properties.values().find_map(|property| property.get("const")?.as_str()) {
        return Some(tag);
    }
    let is_wrapper = properties.len() == 1 && alternative.get("additionalProperties")? == false;
    properties.keys().next().map(String::as_str).filter(|_| is_wrapper)
}

/// The same variant under each of its aliases.
pub(super) fn under_aliases(alternative: &Keywords) -> Vec<Keywords> {
    let (Some(name), Some(Value::Array(aliases))) =
        (variant_name(alternative), alternative.get(VARIANT_ALIASES))
    else {
        return Vec::new();
    };
    let renamed = |alias: &Value| {
        let mut renamed = alternative.clone();
        if let Some(constant) = renamed.get_mut("const") {
            *constant = alias.clone();
            return Some(renamed);
        }
        let properties = renamed.get_mut("properties")?.as_object_mut()?;
        if let Some(tag) = properties.values_mut().find_map(|property| property.get_mut("const")) {
            *tag = alias.clone();
            return Some(renamed);
        }
        let content = properties.remove(name)?;
        properties.insert(alias.as_str()?.to_owned(), content);
        renamed.insert("required".to_owned(), json!([alias]));
        Some(renamed)
    };
    aliases.iter().take(64).filter_map(renamed).collect()
}
