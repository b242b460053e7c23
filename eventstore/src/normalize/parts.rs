//! Events that read as none, one or several.

use super::scope::Direction;
use super::stored::Stored;
use super::{Normalizer, check};
use crate::Result;
use crate::registry::{Event, EventSet, MemberVisitor, Part, TypeEntry};

/// Writes a part without checking its constraints, since what was stored stays readable.
struct Unchecked<'a>(&'a Normalizer);

impl MemberVisitor for Unchecked<'_> {
    type Output = Result<(&'static TypeEntry, String)>;

    fn visit<E: Event>(self, event: &E) -> Self::Output {
        let write = || {
            check::check(&Stored(event))?;
            (E::entry().to_text)(event)
        };
        Ok((E::entry(), self.0.scope(false).explain(Direction::Write, write)?))
    }
}

impl<E: EventSet> Part for E {
    fn write(&self, normalizer: &Normalizer) -> Result<(&'static TypeEntry, String)> {
        self.visit_member(Unchecked(normalizer))
    }
}

#[doc(hidden)]
pub fn parts<E: EventSet>(events: Vec<E>) -> Vec<Box<dyn Part>> {
    events.into_iter().map(|event| Box::new(event) as Box<dyn Part>).collect()
}
