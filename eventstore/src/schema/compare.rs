//! Whether a new shape reads everything that an old one did, with nothing dropped.

use std::collections::HashMap;

use serde_json::Value;

use super::alternatives::{
    Budget, TooComplex, alternatives, keywords_weight, under_aliases, variant_name, weight,
};
use super::{details, refined};
use crate::normalize::keywords::{
    ABSENT, ACCEPTS, FIELD_ALIASES, IGNORED, Keywords, NORMALIZED, NUMERIC, SAMPLE_TEXTS, WRITTEN,
    format_range,
};
use crate::normalize::stored::WRAPPER;
use crate::registry::{Kind, Registry};

/// The ways in which data of shape `old` may fail to read as `new`, each as `path: change`.
pub fn breaks(registry: &Registry, old: &Value, new: &Value) -> Vec<String> {
    let is_refined = refined::is_refined(old);
    let (old, new) =
        (refined::best(old), &if is_refined { refined::best(new).clone() } else { refined::plain(new) });
    if old == new {
        return Vec::new();
    }
    let mut comparison = Comparison {
        registry,
        old_root: old,
        is_refined,
        budget: Budget::new(),
        depth: 0,
        notes_fields_as_keys: false,
        passed: Vec::new(),
        known: HashMap::new(),
    };
    match comparison.schemas(old, new, Root { id: "", schema: new }) {
        Ok(found) => found.into_iter().map(|Break { path, change }| format!("${path}: {change}")).collect(),

        Err(TooComplex) => vec!["$: the shape changed, and is too intricate to compare".to_owned()],
    }
}

#[derive(Clone, PartialEq)]
struct Break {
    path: String,
    change: String,
}

const REMOVED: &str = "the field was removed or renamed";

const FIELDS_AS_KEYS: &str = "the names of its fields may not be accepted as keys";

type Found = Result<Vec<Break>, TooComplex>;

fn here(change: String) -> Vec<Break> {
    vec![Break { path: String::new(), change }]
}

fn under(step: &str, found: Vec<Break>) -> impl Iterator<Item = Break> {
    found.into_iter().map(move |Break { path, change }| Break { path: format!("{step}{path}"), change })
}

/// The document that the new side's references point into.
#[derive(Clone, Copy)]
struct Root<'a> {
    id: &'a str,
    schema: &'a Value,
}

struct Comparison<'a> {
    registry: &'a Registry,
    old_root: &'a Value,
    /// Whether the shapes are refined ones.
    is_refined: bool,
    budget: Budget,
    depth: usize,
    /// Whether a field that a map would take counts as a break.
    notes_fields_as_keys: bool,
    /// Pairs under way count as passing, which is what ends recursion.
    known: HashMap<String, Vec<Break>>,
    /// Pairs that passed, in order, so that those which relied on a failed pair can be forgotten.
    passed: Vec<String>,
}

impl Comparison<'_> {
    fn schemas(&mut self, old: &Value, new: &Value, root: Root<'_>) -> Found {
        const MOST_REPORTED: usize = 20;
        self.budget.spend(weight(old) + weight(new))?;
        let pair = format!("{old}{new}{}{}", root.id, self.notes_fields_as_keys);
        if let Some(found) = self.known.get(&pair) {
            return Ok(found.clone());
        }
        if self.depth > 100 {
            return Err(TooComplex);
        }
        self.known.insert(pair.clone(), Vec::new());
        let passed_before = self.passed.len();

        self.depth += 1;
        let olds = alternatives(self.old_root, old, &mut self.budget)?;
        let mut news = alternatives(root.schema, new, &mut self.budget)?;
        news.extend(news.iter().flat_map(under_aliases).collect::<Vec<_>>());
        let mut found: Vec<Break> = Vec::new();
        for old in &olds {
            for one in self.best_match(old, olds.len() > 1, &news, root)? {
                if found.len() < MOST_REPORTED && !found.contains(&one) {
                    found.push(one);
                }
            }
        }
        self.depth -= 1;
        let (was, now) = (details::of(old), details::of(new));
        found.retain(|one| !details::excuses(&was, &now, &one.path, one.change.contains("`uniqueItems`")));
        // Only the details know that a map is choosy, and only the schemas that it was a struct.
        if !self.notes_fields_as_keys && now.values().any(details::Detail::refuses_keys) {
            self.notes_fields_as_keys = true;
            let again = self.schemas(old, new, root);
            self.notes_fields_as_keys = false;
            let is_choosy =
                |path: &str| now.get(&path.replace("[*]", "[0]")).is_some_and(details::Detail::refuses_keys);
            found.extend(
                again?.into_iter().filter(|one| one.change == FIELDS_AS_KEYS && is_choosy(&one.path)),
            );
        }
        // A list whose schema was declared has no details. The same schema again is a format-1 record of this very set.
        if was.is_empty()
            && now.get("").is_some_and(details::Detail::is_set)
            && !old.to_string().contains("uniqueItems")
            && !new.to_string().contains("uniqueItems")
            && old.get("$ref").is_none()
            && details::split_off(old).0 != details::split_off(new).0
        {
            found.extend(here(details::BECAME_A_SET.to_owned()));
        }
        for (path, old) in &was {
            let change = now.get(path).and_then(|new| details::change(old, new));
            found.extend(
                change
                    .map(|change| Break { path: path.replace("[0]", "[*]"), change })
                    .filter(|one| !found.contains(one)),
            );
        }

        if found.is_empty() {
            self.passed.push(pair);
        } else {
            for relied in self.passed.drain(passed_before..) {
                self.known.remove(&relied);
            }
            self.known.insert(pair, found.clone());
        }
        Ok(found)
    }

    /// The fewest breaks between `old` and any alternative that could be meant for it.
    fn best_match(
        &mut self,
        old: &Keywords,
        is_one_of_many: bool,
        news: &[Keywords],
        root: Root<'_>,
    ) -> Found {
        self.budget.spend(news.len())?;
        let old_variant =
            variant_name(old).filter(|_| is_one_of_many || news.len() > 1 || old.contains_key("const"));
        let mut best: Option<Vec<Break>> = None;
        for new in news {
            if old_variant.is_some_and(|name| variant_name(new).is_some_and(|other| other != name)) {
                continue;
            }
            self.budget.spend(keywords_weight(old) + keywords_weight(new))?;
            let Some(found) = self.alternative(old, new, root)? else { continue };
            // serde takes the first alternative that reads, even if that drops fields.
            if found.is_empty() || (!is_closed(new) && found.iter().all(|one| one.change == REMOVED)) {
                return Ok(found);
            }
            best = best.filter(|best| best.len() <= found.len()).or(Some(found));
        }
        Ok(best.unwrap_or_else(|| {
            let still_named = |name: &str| news.iter().any(|new| variant_name(new) == Some(name));
            here(match old_variant {
                Some(name) if still_named(name) => format!("variant `{name}` holds something else now"),
                Some(name) => format!("variant `{name}` was removed or renamed"),
                None if json_type(old) == Some("null") => {
                    "it may be null, which is no longer accepted".to_owned()
                }
                None => {
                    let mut now: Vec<String> = news.iter().map(describe).collect();
                    now.dedup();
                    format!("the type changed from {} to {}", describe(old), now.join(" or "))
                }
            })
        }))
    }

    /// `None` where the two are of different kinds altogether.
    fn alternative(
        &mut self,
        old: &Keywords,
        new: &Keywords,
        root: Root<'_>,
    ) -> Result<Option<Vec<Break>>, TooComplex> {
        // serde reads a flattened option that does not fit as `None`, which would drop what it held.
        let has_field = |key: &Value| {
            key.as_str().is_some_and(|key| old.get("properties").is_some_and(|all| all.get(key).is_some()))
        };
        if listed(new, ABSENT).iter().any(has_field) {
            return Ok(None);
        }
        if let Some(named) = new.get(NORMALIZED) {
            // A flattened value has its parent's fields beside it.
            let beside =
                if old.contains_key(NORMALIZED) { self.objects(old, new, root)? } else { Vec::new() };
            return Ok(self.versioned(old, named)?.map(|found| [found, beside].concat()));
        }
        let mut found = match (json_type(old), json_type(new)) {
            (_, None) => Vec::new(),
            (Some("integer"), Some("integer" | "number")) | (Some("number"), Some("number")) => {
                numbers(old, new)
            }
            (was, now) if was != now || old.contains_key(NORMALIZED) => return Ok(None),
            (_, Some("string")) => strings(old, new),
            (_, Some("array")) => self.arrays(old, new, root)?,
            (_, Some("object")) => self.objects(old, new, root)?,
            _ => Vec::new(),
        };
        if new.contains_key("const") && old.get("const") != new.get("const") {
            return Ok(None);
        }
        const OPAQUE: [&str; 9] = [
            "not",
            "contains",
            "multipleOf",
            "uniqueItems",
            "exclusiveMinimum",
            "exclusiveMaximum",
            "if",
            "dependentRequired",
            "x-unresolved",
        ];
        for keyword in OPAQUE.into_iter().filter(|keyword| new.contains_key(*keyword)) {
            if old.get(keyword) != new.get(keyword) {
                found.extend(here(format!("the constraint `{keyword}` is new or changed")));
            }
        }
        Ok(Some(found))
    }

    fn versioned(&mut self, old: &Keywords, new: &Value) -> Result<Option<Vec<Break>>, TooComplex> {
        let version_in =
            |named: &Value, key: &str| named[key].as_u64().and_then(|number| u32::try_from(number).ok());
        let name = new["name"].as_str().unwrap_or_default();
        let (Some(family), Some(version)) =
            (self.registry.family(Kind::Value, name), version_in(new, "version"))
        else {
            return Ok((old.get(NORMALIZED) == Some(new)).then(Vec::new));
        };
        if let Some(old) = old.get(NORMALIZED) {
            // Whether the current version reads each older one is that value's own check.
            let reaches = |stored: u32| version == family.current.version || family.has_path(stored, version);
            let reads = family.names.contains(old["name"].as_str().unwrap_or_default())
                && version_in(old, "version").is_some_and(|stored| stored <= version && reaches(stored));
            return Ok(reads.then(Vec::new));
        }
        if json_type(old) == Some("null") {
            return Ok(None);
        }
        let Some(unmarked) = version_in(new, "unmarked") else {
            return Ok(Some(here(format!(
                "it was stored without a marker, and `{name}` has several versions; say which with `unmarked = ..`"
            ))));
        };
        // With no type for that version, a JSON upcaster takes whatever there is.
        let Some(entry) = family.types.get(&unmarked) else { return Ok(Some(Vec::new())) };
        let recorded = refined::of_type(entry);
        let shape = if self.is_refined { refined::best(recorded).clone() } else { refined::plain(recorded) };
        let body = if entry.wrapped { &shape["properties"][WRAPPER] } else { &shape };
        let root = Root { id: &format!("{name}@{unmarked}"), schema: &shape };
        self.schemas(&Value::Object(old.clone()), body, root).map(Some)
    }

    fn arrays(&mut self, old: &Keywords, new: &Keywords, root: Root<'_>) -> Found {
        let mut found = narrower_count(old, new, "minItems", "maxItems", None, "the number of items");
        let fixed = listed(old, "prefixItems").len().max(listed(new, "prefixItems").len());
        let most = old.get("maxItems").and_then(Value::as_u64).unwrap_or(u64::MAX);
        // One more than the fixed positions stands for all the rest.
        for index in (0..=fixed).take_while(|index| (*index as u64) < most) {
            let step = if index < fixed { format!("[{index}]") } else { "[*]".to_owned() };
            found.extend(under(&step, self.schemas(item(old, index), item(new, index), root)?));
        }
        Ok(found)
    }

    fn objects(&mut self, old: &Keywords, new: &Keywords, root: Root<'_>) -> Found {
        let mut found =
            narrower_count(old, new, "minProperties", "maxProperties", None, "the number of entries");
        let (old_fields, new_fields) = (named(old, "properties"), named(new, "properties"));
        let reads = |new_name: &str, new_schema: &Value, old_name: &str| {
            let aliases = new_schema.get(FIELD_ALIASES).and_then(Value::as_array);
            new_name == old_name
                || aliases.is_some_and(|aliases| aliases.iter().any(|alias| alias == old_name))
        };
        let is_required =
            |object: &Keywords, name: &str| listed(object, "required").iter().any(|key| key == name);

        for (name, was) in &old_fields {
            let field = new_fields.iter().find(|(new_name, schema)| reads(new_name, schema, name));
            if self.notes_fields_as_keys && field.is_none() {
                found.extend(under(".<key>", here(FIELDS_AS_KEYS.to_owned())));
            }
            match field.map(|(_, schema)| *schema).or_else(|| other_keys(new)) {
                Some(now) => found.extend(under(&format!(".{name}"), self.schemas(was, now, root)?)),
                None => found.extend(under(&format!(".{name}"), here(REMOVED.to_owned()))),
            }
        }
        for (name, now) in &new_fields {
            let step = format!(".{name}");
            let before = old_fields.iter().find(|(old_name, _)| reads(name, now, old_name));
            let change = match before {
                Some(_)
                    if old_fields.iter().filter(|(old_name, _)| reads(name, now, old_name)).count() > 1 =>
                {
                    Some("two stored fields would be read into this one")
                }
                None if is_required(new, name) => Some("the field is new and required"),
                Some((old_name, _))
                    if is_required(new, name)
                        && !is_required(old, old_name)
                        && listed(old, WRITTEN).iter().all(|key| key != old_name) =>
                {
                    Some("the field may be absent, but is now required")
                }
                _ => None,
            };
            found.extend(change.into_iter().flat_map(|change| under(&step, here(change.to_owned()))));
            let ignored = old.get(IGNORED).and_then(|ignored| ignored.get(name));
            if let (None, Some(was)) = (before, ignored.or(other_keys(old))) {
                found.extend(under(&step, self.schemas(was, now, root)?));
            }
        }
        found.extend(self.map_entries(old, new, root)?);
        Ok(found)
    }

    fn map_entries(&mut self, old: &Keywords, new: &Keywords, root: Root<'_>) -> Found {
        let mut found = Vec::new();
        let new_patterns = named(new, "patternProperties");
        let patterns = named(old, "patternProperties").into_iter().map(|(pattern, was)| (Some(pattern), was));
        for (pattern, was) in patterns.chain(other_keys(old).map(|was| (None, was))) {
            let covers = |now: &str| pattern == Some(now) || (pattern == Some(r"^\d+$") && now == r"^-?\d+$");
            let same = new_patterns.iter().find(|(now, _)| covers(now)).map(|(_, schema)| *schema);
            match same.or_else(|| other_keys(new)) {
                Some(now) => found.extend(under(".*", self.schemas(was, now, root)?)),
                None => found.extend(here("keys that it may have are no longer read".to_owned())),
            }
        }
        if let Some(now) = new.get("propertyNames") {
            let any_text = serde_json::json!({ "type": "string" });
            found.extend(under(
                ".<key>",
                self.schemas(old.get("propertyNames").unwrap_or(&any_text), now, root)?,
            ));
        }
        if found.is_empty() && is_closed(new) && !is_closed(old) {
            found.extend(here("unknown keys are no longer accepted".to_owned()));
        }
        Ok(found)
    }
}

fn json_type(keywords: &Keywords) -> Option<&str> {
    keywords.get("type")?.as_str()
}

fn listed<'a>(keywords: &'a Keywords, keyword: &str) -> &'a [Value] {
    keywords.get(keyword).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

fn named<'a>(keywords: &'a Keywords, keyword: &str) -> Vec<(&'a str, &'a Value)> {
    let entries = keywords.get(keyword).and_then(Value::as_object).into_iter().flatten();
    entries.map(|(name, schema)| (name.as_str(), schema)).collect()
}

fn item(array: &Keywords, index: usize) -> &Value {
    listed(array, "prefixItems").get(index).or(array.get("items")).unwrap_or(&Value::Bool(true))
}

fn rule_for_other_keys(object: &Keywords) -> Option<&Value> {
    object.get("additionalProperties").or(object.get("unevaluatedProperties"))
}

/// The schema of a map's values. A struct has none: it ignores other keys, and so drops them.
fn other_keys(object: &Keywords) -> Option<&Value> {
    rule_for_other_keys(object).filter(|rule| **rule != false)
}

fn is_closed(object: &Keywords) -> bool {
    rule_for_other_keys(object).is_some_and(|rule| rule == false)
}

fn describe(alternative: &Keywords) -> String {
    if let Some(named) = alternative.get(NORMALIZED) {
        return format!("`{}` version {}", named["name"].as_str().unwrap_or_default(), named["version"]);
    }
    let name = json_type(alternative).unwrap_or("any JSON");
    match alternative.get("format").and_then(Value::as_str) {
        _ if alternative.contains_key("const") => format!("a fixed set of {name}s"),
        Some(format) => format!("{name} ({format})"),
        None => name.to_owned(),
    }
}

fn numbers(old: &Keywords, new: &Keywords) -> Vec<Break> {
    let range = |keywords: &Keywords| {
        let number = |keyword: &str| keywords.get("const").or(keywords.get(keyword)).and_then(Value::as_f64);
        let (lowest, highest) = format_range(keywords);
        (number("minimum").unwrap_or(lowest).max(lowest), number("maximum").unwrap_or(highest).min(highest))
    };
    let (was, mut now) = (range(old), range(new));
    if (json_type(old), json_type(new)) == (Some("integer"), Some("number")) {
        // Beyond this, a float rounds whole numbers.
        let exact =
            2_f64.powi(if new.get("format").is_some_and(|format| format == "float") { 24 } else { 53 });
        now = (now.0.max(-exact), now.1.min(exact));
    }
    if now.0 <= was.0 && was.1 <= now.1 {
        return Vec::new();
    }
    here(if describe(old) == describe(new) {
        "the range was narrowed".to_owned()
    } else {
        format!("the type was narrowed from {} to {}", describe(old), describe(new))
    })
}

fn strings(old: &Keywords, new: &Keywords) -> Vec<Break> {
    let exact = old.get("const").and_then(Value::as_str).map(|text| text.chars().count() as u64);
    let mut found = narrower_count(old, new, "minLength", "maxLength", exact, "the length");
    let accepts = |shape: &Keywords, text: &str| {
        !shape.contains_key(ACCEPTS) || listed(shape, ACCEPTS).iter().any(|one| one == text)
    };
    if let Some(text) = SAMPLE_TEXTS.iter().find(|text| accepts(old, text) && !accepts(new, text)) {
        found.extend(here(format!("text such as {text:?} is no longer accepted")));
    }
    if new.contains_key(NUMERIC) {
        found.extend(numbers(old, new));
    }
    for keyword in ["pattern", "format"] {
        if let Some(now) = new.get(keyword).filter(|now| old.get(keyword) != Some(now)) {
            found.extend(here(format!("the text must now have the {keyword} {now}")));
        }
    }
    found
}

fn narrower_count(
    old: &Keywords,
    new: &Keywords,
    min: &str,
    max: &str,
    exact: Option<u64>,
    what: &str,
) -> Vec<Break> {
    let range = |keywords: &Keywords| {
        let count = |keyword: &str| keywords.get(keyword).and_then(Value::as_u64);
        (count(min).unwrap_or(0), count(max).unwrap_or(u64::MAX))
    };
    let (was, now) = (exact.map_or(range(old), |count| (count, count)), range(new));
    if now.0 <= was.0 && was.1 <= now.1 {
        Vec::new()
    } else {
        here(format!("{what} that it accepts was narrowed or changed"))
    }
}
