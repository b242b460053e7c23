//! The identity of a stream.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::db::row::{FromRow, Row};
use crate::db::sql::Column;
use crate::text::stable_hash;

/// Streams are hashed into this many slots, and slots are dealt out to lanes. It is stored, so fixed.
pub(crate) const SLOTS: u32 = 256;

/// One stream: its type, its id and, if it was imported, the service that it came from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct StreamKey {
    pub(crate) stream_type: String,
    pub(crate) stream_id: String,
    #[serde(serialize_with = "null_if_local")]
    pub(crate) source: String,
}

fn null_if_local<S: Serializer>(source: &str, serializer: S) -> Result<S::Ok, S::Error> {
    Some(source).filter(|source| !source.is_empty()).serialize(serializer)
}

impl StreamKey {
    /// One of this service's own streams.
    pub fn new(stream_type: impl Into<String>, stream_id: impl Into<String>) -> Self {
        Self { stream_type: stream_type.into(), stream_id: stream_id.into(), source: String::new() }
    }

    /// The stream of the same type and id that was imported from `service`.
    #[must_use]
    pub fn imported_from(self, service: impl Into<String>) -> Self {
        Self { source: service.into(), ..self }
    }

    /// Its type, such as `order`.
    pub fn stream_type(&self) -> &str {
        &self.stream_type
    }

    /// Its id, such as `order-42`.
    pub fn stream_id(&self) -> &str {
        &self.stream_id
    }

    /// The service that it was imported from.
    pub fn source(&self) -> Option<&str> {
        Some(self.source.as_str()).filter(|source| !source.is_empty())
    }

    /// The columns `stream_type`, `stream_id` and `source` of a `{given ..}` table.
    pub(in crate::db) fn columns<'a, T>(rows: &'a [T], key: impl Fn(&'a T) -> &'a Self) -> Vec<Column<'a>> {
        vec![
            Column::texts(rows, |row| key(row).stream_type.as_str()),
            Column::texts(rows, |row| key(row).stream_id.as_str()),
            Column::texts(rows, |row| key(row).source.as_str()),
        ]
    }

    /// The same, and a fourth column for the numbers.
    pub(in crate::db) fn places<'a>(places: &'a [(&'a Self, i64)]) -> Vec<Column<'a>> {
        let mut table = Self::columns(places, |(stream, _)| stream);
        table.push(Column::ints(places, |(_, number)| *number));
        table
    }

    /// Whether a stream can have this key at all.
    pub(crate) fn is_storable(&self) -> bool {
        ![&self.stream_type, &self.stream_id, &self.source].iter().any(|part| part.contains('\0'))
    }

    pub(crate) fn slot(&self) -> u32 {
        let hash = stable_hash([&self.stream_type, &self.stream_id, &self.source].map(String::as_bytes));
        // FNV's low bits mix poorly.
        (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 % SLOTS
    }
}

impl fmt::Display for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:?}", self.stream_type.escape_debug(), self.stream_id)?;
        self.source().map_or(Ok(()), |source| write!(f, " from {source:?}"))
    }
}

impl FromRow for StreamKey {
    fn from_row(row: &mut Row) -> sqlx::Result<Self> {
        Ok(Self { stream_type: row.take()?, stream_id: row.take()?, source: row.take()? })
    }
}

/// The SQL condition that the rows with these two aliases are of one stream.
macro_rules! same_stream {
    ($one:literal, $other:literal) => {
        concat!(
            $one,
            ".stream_id = ",
            $other,
            ".stream_id and ",
            $one,
            ".stream_type = ",
            $other,
            ".stream_type and ",
            $one,
            ".source = ",
            $other,
            ".source"
        )
    };
}
pub(in crate::db) use same_stream;
