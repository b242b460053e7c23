//! Enforces declared lengths, ranges and patterns.

mod compile;
pub(crate) mod decimals;
pub(crate) mod declared;
mod pattern;
mod placing;
mod settling;
#[cfg(test)]
mod tests;
mod validate;
mod values;

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::OnceLock;

use compile::Validator;
pub(crate) use placing::definition;
use serde_json::{Error, Result, Value};
pub(crate) use settling::{Settled, settle};
use validate::Violation;

use super::error::NormalizeErrorKind;
use super::scope::{self, Scope};
use super::{json_schema, keywords};
use crate::registry::{Registry, TypeEntry};
use crate::text::bullets;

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
    let invalid = |reason: String| {
        format!(
            "the constraints declared on `{}` ({}) are not valid:{reason}",
            entry.rust_name, entry.location
        )
    };
    let (mut schema, Settled { is_enforced, misplaced }) = json_schema::written_body(entry);
    if !misplaced.is_empty() {
        return Err(invalid(bullets(&Vec::from_iter(misplaced))));
    }
    decimals::prepare(&mut schema, || json_schema::read_body(entry));
    if !is_enforced && !keywords::declares_constraints(&schema) {
        return Ok(None);
    }
    let validator = Validator::compile(schema).map_err(|error| invalid(format!(" {error}")))?;
    Ok(Some(Box::new(validator)))
}

/// Fails if a linked type has a limit that fits nothing, which would otherwise show only when that type is written.
pub(crate) fn refuse_misplaced(registry: &Registry) -> crate::Result<()> {
    static PROBLEMS: OnceLock<BTreeSet<String>> = OnceLock::new();
    let entries = registry.families().iter().flat_map(|family| family.types.values());
    let problems = PROBLEMS
        .get_or_init(|| entries.flat_map(|entry| json_schema::written_body(entry).1.misplaced).collect());
    match problems.is_empty() {
        true => Ok(()),
        false => Err(crate::Error::Registry { problems: problems.iter().cloned().collect() }),
    }
}

fn violated(Violation { path, message }: Violation) -> Error {
    scope::with(|scope| scope.path.extend(path.into_iter().rev()));
    scope::fail(NormalizeErrorKind::Constraint, message)
}
