//! Enforces declared lengths, ranges and patterns.

use std::any::Any;

use jsonschema::Validator;
use serde_json::{Error, Result, Value};

use super::error::NormalizeErrorKind;
use super::scope::{self, Scope, Segment};
use super::{json_schema, keywords};
use crate::registry::TypeEntry;

/// Checks `value`, of the type of `entry`, if the scope asks for it and the type declares anything.
pub(crate) fn enforce(entry: &'static TypeEntry, value: &dyn Any) -> Result<()> {
    if validator(entry)?.is_none() {
        return Ok(());
    }
    enforce_on_text(entry, &Scope::default().run(|| (entry.to_text)(value))?)
}

pub(crate) fn enforce_on_text(entry: &'static TypeEntry, text: &str) -> Result<()> {
    let Some(validator) = validator(entry)? else { return Ok(()) };
    let written: Value = serde_json::from_str(text)?;
    validator.validate(&written).map_err(|violation| violated(&written, &violation))
}

fn validator(entry: &'static TypeEntry) -> Result<Option<&'static Validator>> {
    if !scope::with(|scope| scope.enforce) {
        return Ok(None);
    }
    let built = entry.validator.get_or_init(|| build(entry));
    built.as_ref().map(Option::as_deref).map_err(serde::de::Error::custom)
}

fn build(entry: &'static TypeEntry) -> std::result::Result<Option<Box<Validator>>, String> {
    let schema = json_schema::written_body(entry);
    if !keywords::declares_constraints(&schema) {
        return Ok(None);
    }
    match jsonschema::options().offline().build(&schema) {
        Ok(validator) => Ok(Some(Box::new(validator))),
        Err(error) => Err(format!(
            "the constraints declared on `{}` ({}) are not valid: {error}",
            entry.rust_name, entry.location
        )),
    }
}

fn violated(written: &Value, violation: &jsonschema::ValidationError<'_>) -> Error {
    use jsonschema::error::ValidationErrorKind::{AnyOf, OneOfNotValid};

    // For an option or an enum, the alternative that got furthest is the one that was meant.
    if let AnyOf { context } | OneOfNotValid { context } = violation.kind() {
        let is_other_variant = |error: &&jsonschema::ValidationError<'_>| {
            ["/const", "/enum", "/required", "/type"]
                .iter()
                .any(|end| error.schema_path().as_str().ends_with(end))
        };
        let meant = context.iter().find(|errors| !errors.iter().any(|error| is_other_variant(&error)));
        if let Some(inner) = meant.and_then(|errors| errors.first()) {
            return violated(written, inner);
        }
    }
    let mut node = written;
    for token in violation.instance_path().as_str().split('/').skip(1) {
        let key = token.replace("~1", "/").replace("~0", "~");
        let segment = match key.parse::<usize>() {
            Ok(index) if node.is_array() => Segment::Index(index),
            _ => Segment::Key(key),
        };
        node = match &segment {
            Segment::Index(index) => &node[index],
            Segment::Key(key) => &node[key],
        };
        scope::with(|scope| scope.path.push(segment));
    }
    // Masked, because the value may be a secret.
    scope::fail(NormalizeErrorKind::Constraint, violation.masked().to_string())
}
