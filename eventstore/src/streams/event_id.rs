//! An event's id.

use std::fmt;
use std::sync::{LazyLock, Mutex, PoisonError};

use serde::Serialize;
use sqlx::encode::IsNull;
use sqlx::{Database, Encode, Type};
use uuid::{ContextV7, Timestamp, Uuid};

/// The idempotency key of an event: a UUIDv7, or whatever text a producer in another language chose.
///
/// sqlx binds it as text.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct EventId(pub(crate) String);

impl EventId {
    pub(crate) fn generate(micros: i64) -> Self {
        static CONTEXT: LazyLock<Mutex<(i64, ContextV7)>> =
            LazyLock::new(|| Mutex::new((0, ContextV7::new())));
        let micros = micros.max(0);
        let mut context = CONTEXT.lock().unwrap_or_else(PoisonError::into_inner);
        // The context keeps ids rising. A step of more than a second back is another clock, not jitter.
        if std::mem::replace(&mut context.0, micros) - micros > 1_000_000 {
            context.1 = ContextV7::new();
        }
        let time =
            Timestamp::from_unix(&context.1, (micros / 1_000_000) as u64, (micros % 1_000_000) as u32 * 1000);
        drop(context);
        Self(Uuid::new_v7(time).to_string())
    }

    /// The first part of a split event keeps the id. A UUID stays one.
    pub(crate) fn of_part(self, index: u32) -> Self {
        match (index, self.to_uuid()) {
            (0, _) => self,
            // Only the last 32 bits change, which in a UUIDv7 are random.
            (_, Some(uuid)) => Self(
                Uuid::from_u128(uuid.as_u128() ^ u128::from(index.wrapping_mul(0x9e37_79b1))).to_string(),
            ),
            (_, None) => Self(format!("{self}#{index}")),
        }
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The id as a UUID. Every id that this library made is one.
    pub fn to_uuid(&self) -> Option<Uuid> {
        self.0.parse().ok()
    }
}

impl From<EventId> for String {
    fn from(id: EventId) -> Self {
        id.0
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl<DB: Database> Type<DB> for EventId
where
    String: Type<DB>,
{
    fn type_info() -> DB::TypeInfo {
        String::type_info()
    }
}

impl<'q, DB: Database> Encode<'q, DB> for EventId
where
    String: Encode<'q, DB>,
{
    fn encode_by_ref(&self, buffer: &mut DB::ArgumentBuffer) -> Result<IsNull, crate::BoxError> {
        self.0.encode_by_ref(buffer)
    }
}
