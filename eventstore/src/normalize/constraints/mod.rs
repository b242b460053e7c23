//! Enforces declared lengths, ranges and patterns.

mod compile;
mod pattern;
#[cfg(test)]
mod tests;
mod validate;
mod values;

use std::any::Any;

use compile::Validator;
use serde_json::{Error, Result, Value};
use validate::Violation;

use super::error::NormalizeErrorKind;
use super::scope::{self, Scope};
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
    validator.validate(&written).map_err(violated)
}

fn validator(entry: &'static TypeEntry) -> Result<Option<&'static Validator>> {
    if !scope::with(|scope| scope.enforce) {
        return Ok(None);
    }
    let built = entry.validator.get_or_init(|| build(entry));
    let built = built.as_ref().map_err(serde::de::Error::custom)?;
    Ok(built.as_deref().and_then(|validator| validator.downcast_ref()))
}

fn build(entry: &'static TypeEntry) -> std::result::Result<Option<Box<dyn Any + Send + Sync>>, String> {
    let schema = json_schema::written_body(entry);
    if !keywords::declares_constraints(&schema) {
        return Ok(None);
    }
    match Validator::compile(schema) {
        Ok(validator) => Ok(Some(Box::new(validator))),
        Err(error) => Err(format!(
            "the constraints declared on `{}` ({}) are not valid: {error}",
            entry.rust_name, entry.location
        )),
    }
}

fn violated(Violation { path, message }: Violation) -> Error {
    scope::with(|scope| scope.path.extend(path.into_iter().rev()));
    scope::fail(NormalizeErrorKind::Constraint, message)
}
