//! Event payloads, whose name and version are columns and not a marker.

use super::chain::{self, Document};
use super::scope::{self, Direction, Quick};
use super::stored::{Stored, other_type};
use super::{NormalizeErrorKind, Normalizer, check, constraints, json_text};
use crate::registry::{Erased, Event, Family, TypeEntry};
use crate::{Error, Result};

impl Normalizer {
    /// The payload of `event`, proven to read back.
    pub(crate) fn write_event<E: Event>(&self, event: &E) -> Result<String> {
        let blame = |_: &serde_json::Error| scope::blame(E::NAME, E::VERSION);
        let payload = self.scope(true).explain(Direction::Write, || {
            check::check(&Stored(event)).inspect_err(blame)?;
            scope::with(|scope| scope.enforce = false);
            let payload = serde_json::to_string(&Stored(event)).inspect_err(blame)?;
            scope::with(|scope| scope.enforce = true);
            constraints::enforce_on_text(E::entry(), &payload).inspect_err(blame)?;
            Ok(payload)
        })?;
        match self.read_event::<E>(E::NAME, E::VERSION, &payload) {
            Ok(_) => Ok(payload),
            // A producer need not have the services of those who read.
            Err(Error::Normalize(error)) if error.kind() == NormalizeErrorKind::MissingService => Ok(payload),
            Err(Error::Normalize(mut error)) => {
                error.0.kind = NormalizeErrorKind::Unwritable;
                error.0.verb = "write";
                error.0.message = format!("it would not read back: {}", error.0.message);
                Err(error.into())
            }
            Err(other) => Err(other),
        }
    }

    /// Constraints are not checked here: what is stored stays readable.
    #[inline]
    pub(crate) fn read_event<E: Event>(&self, name: &str, version: u32, payload: &str) -> Result<E> {
        if version == E::VERSION && name == E::NAME {
            let _quick = Quick::enter(&self.services);
            if let Ok(Stored(event)) = serde_json::from_str(payload) {
                return Ok(event);
            }
        }
        // Not `unerase`, whose result would cost one more move of the event.
        match self.read_erased(E::entry(), name, version, payload)?.downcast() {
            Ok(event) => Ok(*event),
            Err(_) => Err(Error::Registry { problems: vec![other_type().to_string()] }),
        }
    }

    pub(crate) fn read_erased(
        &self,
        target: &'static TypeEntry,
        name: &str,
        version: u32,
        payload: &str,
    ) -> Result<Erased> {
        let quick = Quick::enter(&self.services);
        let first_pass = match self.registry.family_of(target) {
            Some(family) if family.is_all_typed && name == target.name => {
                chain::read_typed(family, target, version, payload)
            }
            _ => chain::read(target, name, version, Document::Text(payload)).ok(),
        };
        drop(quick);
        first_pass.map_or_else(|| self.read_exactly(target, name, version, payload), Ok)
    }

    /// The events that a stored one reads as, with their payloads. `None` if that is only itself.
    pub(crate) fn split_event(
        &self,
        family: &Family,
        version: u32,
        payload: &str,
    ) -> Result<Option<Vec<(&'static TypeEntry, String)>>> {
        let name = family.current.name;
        if family.current.is_retired {
            return Ok(Some(Vec::new()));
        } else if version > family.current.version {
            return Err(Error::FutureVersion {
                name: name.to_owned(),
                version,
                newest: family.current.version,
                path: "$".to_owned(),
            });
        }
        let Some(splitter) = family.splitter_for(version) else {
            // A version that nothing reads would else be passed over by those who take only its parts.
            return if family.reads(version) {
                Ok(None)
            } else {
                self.read_erased(family.current, name, version, payload).map(|_| None)
            };
        };
        let parts = self.scope(false).explain(Direction::Read, || {
            let split = json_text::parse_exact(payload)
                .and_then(|json| chain::split(splitter, version, Document::Json(json)));
            split.inspect_err(|_| scope::blame(name, version))
        })?;
        let mut all = Vec::new();
        for part in parts {
            let (entry, payload) = part.write(self)?;
            let own = self.registry.family_of(entry).filter(|family| family.has_parts());
            match own.map(|family| self.split_event(family, entry.version, &payload)).transpose()?.flatten() {
                Some(further) => all.extend(further),
                None => all.push((entry, payload)),
            }
        }
        Ok(Some(all))
    }

    #[cold]
    fn read_exactly(
        &self,
        target: &'static TypeEntry,
        name: &str,
        version: u32,
        payload: &str,
    ) -> Result<Erased> {
        self.scope(false).explain(Direction::Read, || {
            let json = json_text::parse_exact(payload).inspect_err(|_| scope::blame(name, version))?;
            chain::read(target, name, version, Document::Json(json))
        })
    }
}
