//! Carries a stored document through its upcasters.

use serde::de::Error as _;
use serde_json::{Error, Result, Value};

use super::error::NormalizeErrorKind;
use super::{constraints, json_text, scope};
use crate::BoxError;
use crate::registry::{Erased, Family, Registry, Step, TypeEntry};
#[cfg(feature = "_store")]
use crate::registry::{Part, Split, SplitterEntry};
use crate::text::{LINK_HINT, shorten, with_causes};

/// A document changes form only where a step needs it to, so typed chains never touch JSON.
pub(crate) enum Document<'a> {
    Text(&'a str),
    Json(Value),
    Typed(&'static TypeEntry, Erased),
}

impl Document<'_> {
    fn into_typed(self, entry: &'static TypeEntry) -> Result<Erased> {
        let value = match self {
            #[cfg(feature = "_store")]
            Self::Text(text) => (entry.from_text)(text)?,
            #[cfg(not(feature = "_store"))]
            Self::Text(text) => (entry.from_json)(json_text::parse_exact(text)?)?,
            Self::Json(json) => (entry.from_json)(json)?,
            Self::Typed(_, value) => value,
        };
        constraints::enforce(entry, &*value)?;
        Ok(value)
    }

    fn into_json(self) -> Result<Value> {
        match self {
            Self::Text(text) => json_text::parse_exact(text),
            Self::Json(json) => Ok(json),
            Self::Typed(entry, value) => json_text::parse_exact(&(entry.to_text)(&*value)?),
        }
    }
}

pub(crate) fn family_of(entry: &TypeEntry) -> Result<&'static Family> {
    let registry = Registry::linked().map_err(Error::custom)?;
    registry.family_of(entry).ok_or_else(|| Error::custom(format!("`{}` is not registered", entry.name)))
}

/// Reads what was stored as `name` at `version` as the type of `target`.
pub(crate) fn read(
    target: &'static TypeEntry,
    name: &str,
    version: u32,
    document: Document<'_>,
) -> Result<Erased> {
    upcast(target, name, version, document).inspect_err(|_| scope::blame(name, version))
}

/// The short way for a family without JSON steps. It checks no constraint and explains no failure.
#[cfg(feature = "_store")]
#[inline]
pub(crate) fn read_typed(
    family: &Family,
    target: &TypeEntry,
    mut version: u32,
    text: &str,
) -> Option<Erased> {
    let mut value = (family.types.get(&version)?.from_text)(text).ok()?;
    while version != target.version {
        let upcaster = family.upcasters.get(&version).filter(|upcaster| upcaster.to <= target.version)?;
        let Step::Typed { run, .. } = upcaster.step else { return None };
        (value, version) = (run(value).ok()?, upcaster.to);
    }
    Some(value)
}

fn upcast(target: &'static TypeEntry, name: &str, stored: u32, document: Document<'_>) -> Result<Erased> {
    let family = family_of(target)?;
    if name != target.name && !family.names.contains(name) {
        let message = format!(
            "expected `{}`, found {:?}; if it was renamed, add the old name to `aliases`",
            target.name,
            shorten(name, 200)
        );
        return Err(scope::fail(NormalizeErrorKind::WrongName, message));
    }
    if stored > family.current.version {
        return Err(scope::fail_as_future(name, stored, family.current.version));
    }

    let (document, last_json_step) = advance(family, document, stored, target.version, target)?;
    typed(document, target, last_json_step)
}

fn typed(document: Document<'_>, entry: &'static TypeEntry, produced_by: Option<&str>) -> Result<Erased> {
    document.into_typed(entry).map_err(|error| match produced_by {
        Some(function) => Error::custom(format!(
            "upcaster `{function}` returned JSON that is not version {}: {error}",
            entry.version
        )),
        None => error,
    })
}

/// Carries a document to version `to`. Also gives the upcaster that made it, if that worked on JSON.
fn advance<'a>(
    family: &Family,
    mut document: Document<'a>,
    mut version: u32,
    to: u32,
    target: &TypeEntry,
) -> Result<(Document<'a>, Option<&'static str>)> {
    let mut last_json_step: Option<&str> = None;
    while version != to {
        let next = family.upcasters.get(&version).filter(|upcaster| upcaster.to <= to);
        let Some(upcaster) = next else { return Err(no_path(family, version, target)) };
        let failed = |cause: BoxError| step_failed(upcaster.function, upcaster.from, upcaster.to, cause);
        document = match upcaster.step {
            Step::Typed { old, run } => {
                let old = typed(document, old(), last_json_step.take())?;
                Document::Typed((upcaster.of)(), run(old).map_err(failed)?)
            }
            Step::Json(run) => {
                last_json_step = Some(upcaster.function);
                Document::Json(run(document.into_json()?).map_err(failed)?)
            }
        };
        version = upcaster.to;
    }
    Ok((document, last_json_step))
}

/// Carries a document to the splitter's version, and splits it.
#[cfg(feature = "_store")]
pub(super) fn split(
    splitter: &SplitterEntry,
    version: u32,
    document: Document<'_>,
) -> Result<Vec<Box<dyn Part>>> {
    let (of, from) = ((splitter.of)(), splitter.from);
    let (document, last_json_step) = advance(family_of(of)?, document, version, from, of)?;
    let parts = match splitter.split {
        Split::Typed(run) => run(typed(document, of, last_json_step)?),
        Split::Json(run) => run(document.into_json()?),
    };
    parts.map_err(|cause| {
        let message = format!(
            "upcaster `{}` (splitting version {from}) failed: {}",
            splitter.function,
            with_causes(&*cause)
        );
        scope::fail_because(NormalizeErrorKind::Upcaster { from, to: from }, message, Some(cause))
    })
}

pub(crate) fn step_failed(function: &str, from: u32, to: u32, cause: BoxError) -> Error {
    let message = format!("upcaster `{function}` (version {from} to {to}) failed: {}", with_causes(&*cause));
    scope::fail_because(NormalizeErrorKind::Upcaster { from, to }, message, Some(cause))
}

fn no_path(family: &Family, version: u32, target: &TypeEntry) -> Error {
    let message = if let Some(splitter) = family.splitter_for(version) {
        format!("`{}` splits it; read it with `decode_all`", splitter.function)
    } else if family.has_path(version, family.current.version) {
        format!(
            "`{}` is version {}, and no upcaster leads there; read it as `{}`",
            target.rust_name, target.version, family.current.rust_name
        )
    } else {
        format!("no upcaster starts from version {version}; write `#[upcast(from = {version})]`. {LINK_HINT}")
    };
    scope::fail(NormalizeErrorKind::NoUpcaster, message)
}
