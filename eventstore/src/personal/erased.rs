//! The one event that the library declares itself.

use schemars::{Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::registry::{Event, Location, TypeEntry, Versioned};

/// No declared stream type starts with an underscore.
pub(crate) const ERASURES: &str = "_subject";

/// The event by which a handler learns that a subject was erased, so that it can clear its own tables.
///
/// `cx.event().stream().source()` is the service that erased it, or `None` for this one. Only `erase` appends it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubjectErased {
    /// Who was erased. The id of the event's stream is the [id of their key](crate::Personal::key_id),
    /// which is the same unless they had been readmitted.
    #[serde(deserialize_with = "subject_of_key")]
    pub subject: String,
}

fn subject_of_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    String::deserialize(deserializer).map(|key| super::key_id::subject_of(&key).to_owned())
}

impl Event for SubjectErased {
    const STREAM: &'static str = ERASURES;
}

impl Versioned for SubjectErased {
    const NAME: &'static str = "_subject.erased";
    const VERSION: u32 = 1;
    const ALIASES: &'static [&'static str] = &[];
    const STREAM_TYPE: Option<&'static str> = Some(ERASURES);
    const WRAPPED: bool = false;

    fn entry() -> &'static TypeEntry {
        static ENTRY: TypeEntry = TypeEntry::new::<SubjectErased>(
            "SubjectErased",
            Location { file: file!(), line: line!() },
            None,
            0,
            None,
        );
        &ENTRY
    }

    fn write_body<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.serialize(serializer)
    }

    fn read_body<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::deserialize(deserializer)
    }

    fn body_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object", "properties": { "subject": { "type": "string" } }, "required": ["subject"] })
    }
}
