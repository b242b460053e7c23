//! SQLite has no arrays, so a table travels as a JSON array of rows.

use serde::ser::{Serialize, SerializeSeq, Serializer};

use super::sql::Column;

pub(super) struct Rows<'a>(pub(super) &'a [Column<'a>]);
struct RowAt<'a>(&'a [Column<'a>], usize);

impl Serialize for Rows<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let length = self.0.first().map_or(0, |column| match column {
            Column::Ints(cells) => cells.len(),
            Column::Texts(cells) => cells.len(),
        });
        serializer.collect_seq((0..length).map(|index| RowAt(self.0, index)))
    }
}

impl Serialize for RowAt<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut row = serializer.serialize_seq(None)?;
        for column in self.0 {
            match column {
                Column::Ints(cells) => row.serialize_element(&cells.get(self.1))?,
                Column::Texts(cells) => row.serialize_element(&cells.get(self.1))?,
            }
        }
        row.end()
    }
}
