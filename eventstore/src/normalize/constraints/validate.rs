//! Finds the first place where a value breaks its schema. No message quotes the value, which may be a secret.
//!
//! The functions that recurse leave long iterator chains to others, since each costs stack at every level in a debug build.

use std::cell::RefCell;
use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::collections::{BTreeSet, HashMap};

use serde_json::{Map, Number, Value};

use super::compile::{REFERENCES, Validator};
use super::decimals::Exact;
use super::values::{compare, compare_numbers, has_repeats, has_type, is_multiple};
use crate::normalize::keywords::{Keywords, NUMERIC};
use crate::normalize::scope::Segment;

#[derive(Clone)]
pub(super) struct Violation {
    /// From the inside out.
    pub(super) path: Vec<Segment>,
    pub(super) message: String,
}

type Checked<T = ()> = Result<T, Violation>;
/// The indexes of the items or entries that some keyword has covered, for the `unevaluated` keywords.
type Covered = BTreeSet<usize>;

/// A reference's target, a value, and whether limits are checked.
type Question = (*const Value, *const Value, bool);

fn broken<T>(message: String) -> Checked<T> {
    Err(Violation { path: Vec::new(), message })
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { broken(message()) }
}

fn list<'a>(keywords: &'a Keywords, keyword: &str) -> &'a [Value] {
    keywords.get(keyword).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

fn named<'a>(
    keywords: &'a Keywords,
    keyword: &str,
) -> impl Iterator<Item = (&'a String, &'a Value)> + use<'a> {
    keywords.get(keyword).and_then(Value::as_object).into_iter().flatten()
}

impl Validator {
    pub(super) fn validate(&self, value: &Value) -> Checked {
        Pass { validator: self, checks_limits: true, known: &RefCell::default() }.child(&self.schema, value)
    }
}

#[derive(Clone, Copy)]
struct Pass<'a> {
    validator: &'a Validator,
    /// Without them, it tells which alternative a value was meant to be.
    checks_limits: bool,
    known: &'a RefCell<HashMap<Question, Checked<Covered>>>,
}

impl<'a> Pass<'a> {
    fn child(self, schema: &'a Value, value: &Value) -> Checked {
        self.check(schema, value, &[]).map(drop)
    }

    fn child_at(self, schema: &'a Value, value: &Value, segment: impl FnOnce() -> Segment) -> Checked {
        self.child(schema, value).map_err(|mut violation| {
            violation.path.push(segment());
            violation
        })
    }

    /// `followed` are the references that have led here without going deeper into the value.
    fn check(self, schema: &'a Value, value: &Value, followed: &[&'a str]) -> Checked<Covered> {
        let Value::Object(keywords) = schema else {
            return require(*schema != false, || "value is not allowed here".to_owned())
                .map(|()| Covered::new());
        };
        check_kind(keywords, value)?;
        if self.checks_limits {
            self.check_limits(keywords, value)?;
        }
        let mut covered = match value {
            Value::Array(items) => self.check_items(keywords, items)?,
            Value::Object(entries) => self.check_entries(keywords, entries)?,
            _ => Covered::new(),
        };
        covered.extend(self.check_combined(keywords, value, followed)?);
        self.check_uncovered(keywords, value, covered)
    }

    /// Each alternative of a recursive type would else go through all the levels below it.
    fn check_once(self, schema: &'a Value, value: &Value, followed: &[&'a str]) -> Checked<Covered> {
        let nests = |child: &Value| child.is_array() || child.is_object();
        let has_levels = match value {
            Value::Array(items) => items.iter().any(nests),
            Value::Object(entries) => entries.values().any(nests),
            _ => false,
        };
        let question: Question = (schema, value, self.checks_limits);
        if let Some(answer) = self.known.borrow().get(&question) {
            return answer.clone();
        }
        let answer = self.check(schema, value, followed);
        if has_levels {
            self.known.borrow_mut().insert(question, answer.clone());
        }
        answer
    }

    fn check_limits(self, keywords: &Keywords, value: &Value) -> Checked {
        match value {
            Value::Number(number) => check_number(keywords, number),
            Value::String(text) => {
                if keywords.contains_key(NUMERIC) {
                    check_numeric_text(keywords, text)?;
                }
                let words = ["is shorter than", "is longer than", "character", "characters"];
                check_count(keywords, ["minLength", "maxLength"], || text.chars().count(), words)?;
                let Some(pattern) = keywords.get("pattern").and_then(Value::as_str) else { return Ok(()) };
                require(self.matches(pattern, text)?, || format!("value does not match \"{pattern}\""))
            }
            Value::Array(items) => {
                let words = ["has less than", "has more than", "item", "items"];
                check_count(keywords, ["minItems", "maxItems"], || items.len(), words)?;
                let is_set = keywords.get("uniqueItems").is_some_and(|unique| *unique == true);
                require(!(is_set && has_repeats(items)), || "value has non-unique elements".to_owned())
            }
            Value::Object(entries) => {
                let words = ["has less than", "has more than", "property", "properties"];
                check_count(keywords, ["minProperties", "maxProperties"], || entries.len(), words)
            }
            Value::Null | Value::Bool(_) => Ok(()),
        }
    }

    fn matches(self, pattern: &str, text: &str) -> Checked<bool> {
        let matched = self.validator.patterns.get(pattern).map_or(Ok(false), |regex| regex.is_match(text));
        matched.or_else(|error| broken(format!("value could not be matched against \"{pattern}\": {error}")))
    }

    fn check_items(self, keywords: &'a Keywords, items: &[Value]) -> Checked<Covered> {
        let (first, rest, mut covered) =
            (list(keywords, "prefixItems"), keywords.get("items"), Covered::new());
        for (index, item) in items.iter().enumerate() {
            let Some(schema) = first.get(index).or(rest) else { break };
            self.child_at(schema, item, || Segment::Index(index))?;
            covered.insert(index);
        }
        if let Some(wanted) = keywords.get("contains").filter(|_| self.checks_limits) {
            let found: Vec<usize> =
                (0..items.len()).filter(|index| self.child(wanted, &items[*index]).is_ok()).collect();
            require(!found.is_empty() || keywords.contains_key("minContains"), || {
                "None of value are valid under the given schema".to_owned()
            })?;
            let words = ["has less than", "has more than", "matching item", "matching items"];
            check_count(keywords, ["minContains", "maxContains"], || found.len(), words)?;
            covered.extend(found);
        }
        Ok(covered)
    }

    fn check_entries(self, keywords: &'a Keywords, entries: &Map<String, Value>) -> Checked<Covered> {
        check_keys_and_tags(keywords, entries)?;
        let mut covered = Covered::new();
        for (index, (key, value)) in entries.iter().enumerate() {
            for schema in self.schemas_for_key(keywords, key)? {
                self.child_at(schema, value, || Segment::Key(key.clone()))?;
                covered.insert(index);
            }
        }
        Ok(covered)
    }

    fn schemas_for_key(self, keywords: &'a Keywords, key: &str) -> Checked<Vec<&'a Value>> {
        if let Some(schema) = keywords.get("propertyNames") {
            self.child(schema, &Value::from(key))?;
        }
        let mut schemas: Vec<&Value> =
            keywords.get("properties").and_then(|all| all.get(key)).into_iter().collect();
        for (pattern, schema) in named(keywords, "patternProperties") {
            schemas.extend(self.matches(pattern, key)?.then_some(schema));
        }
        schemas.extend(keywords.get("additionalProperties").filter(|_| schemas.is_empty()));
        Ok(schemas)
    }

    /// The keywords that apply further schemas to the same value.
    fn check_combined(self, keywords: &'a Keywords, value: &Value, followed: &[&'a str]) -> Checked<Covered> {
        let mut covered = self.check_conditions(keywords, value, followed)?;
        for (target, followed) in self.references(keywords, followed) {
            covered.append(&mut self.check_once(target, value, &followed)?);
        }
        for schema in all_of(keywords, value) {
            covered.append(&mut self.check(schema, value, followed)?);
        }
        for keyword in ["anyOf", "oneOf"] {
            if keywords.contains_key(keyword) {
                covered.append(&mut self.check_alternatives(
                    keyword,
                    list(keywords, keyword),
                    value,
                    followed,
                )?);
            }
        }
        Ok(covered)
    }

    fn references(self, keywords: &'a Keywords, followed: &[&'a str]) -> Vec<(&'a Value, Vec<&'a str>)> {
        let references = REFERENCES.iter().filter_map(|keyword| keywords.get(*keyword)?.as_str());
        let follow = |reference: &'a str| {
            Some((self.validator.targets.get(reference)?, [followed, &[reference]].concat()))
        };
        references.filter(|reference| !followed.contains(reference)).filter_map(follow).collect()
    }

    fn check_conditions(
        self,
        keywords: &'a Keywords,
        value: &Value,
        followed: &[&'a str],
    ) -> Checked<Covered> {
        let (mut covered, check) = (Covered::new(), |schema: &'a Value| self.check(schema, value, followed));
        if let Some(condition) = keywords.get("if").filter(|_| self.checks_limits) {
            let branch = check(condition).map(|more| covered.extend(more)).map_or("else", |()| "then");
            covered.extend(keywords.get(branch).map(check).transpose()?.unwrap_or_default());
        }
        if let Some(schema) = keywords.get("not").filter(|_| self.checks_limits) {
            require(check(schema).is_err(), || format!("{schema} is not allowed for value"))?;
        }
        Ok(covered)
    }

    fn check_alternatives(
        self,
        keyword: &str,
        schemas: &'a [Value],
        value: &Value,
        followed: &[&'a str],
    ) -> Checked<Covered> {
        let (mut covered, mut violations): (Covered, Vec<Violation>) = Default::default();
        for schema in schemas {
            match self.check(schema, value, followed) {
                Ok(mut more) => covered.append(&mut more),
                Err(violation) => violations.push(violation),
            }
        }
        let how_many = match schemas.len() - violations.len() {
            0 => match self.meant(schemas, &violations, value, followed) {
                Some(index) => return Err(violations.swap_remove(index)),
                None => "not valid under any",
            },
            2.. if keyword == "oneOf" && self.checks_limits => "valid under more than one",
            _ => return Ok(covered),
        };
        broken(format!("value is {how_many} of the schemas listed in the '{keyword}' keyword"))
    }

    /// Of alternatives that all fail: the one that only a limit stands in the way of, or else the one that got furthest.
    fn meant(
        self,
        schemas: &'a [Value],
        violations: &[Violation],
        value: &Value,
        followed: &[&'a str],
    ) -> Option<usize> {
        let loosely = Self { checks_limits: false, ..self };
        let fitting = schemas
            .iter()
            .position(|schema| self.checks_limits && loosely.check(schema, value, followed).is_ok());
        let depth = violations.iter().map(|violation| violation.path.len()).max()?;
        let mut deepest = (0..violations.len()).filter(|index| violations[*index].path.len() == depth);
        fitting.or(deepest.next().filter(|_| deepest.next().is_none()))
    }

    fn check_uncovered(
        self,
        keywords: &'a Keywords,
        value: &Value,
        mut covered: Covered,
    ) -> Checked<Covered> {
        if let (Value::Array(items), Some(schema)) = (value, keywords.get("unevaluatedItems")) {
            for (index, item) in items.iter().enumerate().filter(|(index, _)| covered.insert(*index)) {
                self.child_at(schema, item, || Segment::Index(index))?;
            }
        } else if let (Value::Object(entries), Some(schema)) = (value, keywords.get("unevaluatedProperties"))
        {
            for (_, (key, value)) in entries.iter().enumerate().filter(|(index, _)| covered.insert(*index)) {
                self.child_at(schema, value, || Segment::Key(key.clone()))?;
            }
        }
        Ok(covered)
    }
}

fn all_of<'a>(keywords: &'a Keywords, value: &Value) -> Vec<&'a Value> {
    let dependent = named(keywords, "dependentSchemas").chain(named(keywords, "dependencies"));
    let due = dependent.filter(|(key, _)| value.get(*key).is_some()).map(|(_, schema)| schema);
    list(keywords, "allOf").iter().chain(due).collect()
}

/// Tags are checked before any entry's content, so that the wrong variants of an enum fail at once.
fn check_keys_and_tags(keywords: &Keywords, entries: &Map<String, Value>) -> Checked {
    let dependent = named(keywords, "dependentRequired").chain(named(keywords, "dependencies"));
    let due = dependent.filter(|(key, _)| entries.contains_key(*key)).filter_map(|(_, keys)| keys.as_array());
    for key in list(keywords, "required").iter().chain(due.flatten()) {
        require(key.as_str().is_none_or(|key| entries.contains_key(key)), || {
            format!("{key} is a required property")
        })?;
    }
    for (key, schema) in named(keywords, "properties") {
        if let (Value::Object(schema), Some(value)) = (schema, entries.get(key)) {
            check_kind(schema, value)
                .map_err(|violation| Violation { path: vec![Segment::Key(key.clone())], ..violation })?;
        }
    }
    Ok(())
}

fn check_kind(keywords: &Keywords, value: &Value) -> Checked {
    if let Some(types) = keywords.get("type") {
        let names = types.as_array().map_or(std::slice::from_ref(types), Vec::as_slice);
        let fits = names.iter().filter_map(Value::as_str).any(|name| has_type(value, name));
        require(fits, || format!("value is not of type {types}"))?;
    }
    if let Some(only) = keywords.get("const") {
        require(compare(only, value).is_eq(), || format!("{only} was expected"))?;
    }
    let Some(choices) = keywords.get("enum") else { return Ok(()) };
    let is_listed = list(keywords, "enum").iter().any(|choice| compare(choice, value).is_eq());
    require(is_listed, || format!("value is not one of {choices}"))
}

fn check_number(keywords: &Keywords, number: &Number) -> Checked {
    check_bounds(keywords, |limit| compare_numbers(number, limit))?;
    let Some(divisor) = keywords.get("multipleOf").and_then(Value::as_number) else { return Ok(()) };
    require(is_multiple(number, divisor), || format!("value is not a multiple of {divisor}"))
}

fn check_numeric_text(keywords: &Keywords, text: &str) -> Checked {
    let Some(number) = Exact::parse(text) else {
        return broken("value has a range, and is no number".to_owned());
    };
    check_bounds(keywords, |limit| {
        Exact::parse(&limit.to_string()).map_or(Equal, |limit| number.compare(&limit))
    })
}

fn check_bounds(keywords: &Keywords, compare_with: impl Fn(&Number) -> Ordering) -> Checked {
    let limit = |keyword: &str| keywords.get(keyword).and_then(Value::as_number);
    for (keyword, forbidden, words) in [
        ("minimum", [Less, Less], "less than the minimum"),
        ("maximum", [Greater, Greater], "greater than the maximum"),
        ("exclusiveMinimum", [Less, Equal], "less than or equal to the minimum"),
        ("exclusiveMaximum", [Greater, Equal], "greater than or equal to the maximum"),
    ] {
        if let Some(limit) = limit(keyword).filter(|limit| forbidden.contains(&compare_with(limit))) {
            return broken(format!("value is {words} of {limit}"));
        }
    }
    Ok(())
}

fn check_count(
    keywords: &Keywords,
    [least, most]: [&str; 2],
    count: impl Fn() -> usize,
    [too_few, too_many, one, many]: [&str; 4],
) -> Checked {
    for (keyword, forbidden, words) in [(least, Less, too_few), (most, Greater, too_many)] {
        let Some(limit) = keywords.get(keyword).and_then(Value::as_f64).map(|limit| limit as usize) else {
            continue;
        };
        require(count().cmp(&limit) != forbidden, || {
            format!("value {words} {limit} {}", if limit == 1 { one } else { many })
        })?;
    }
    Ok(())
}
