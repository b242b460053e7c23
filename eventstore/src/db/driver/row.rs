//! A result row of either database, read from left to right.

use sqlx::Result;

pub trait Cells: Send {
    fn int(&self, index: usize) -> Result<Option<i64>>;
    fn bool(&self, index: usize) -> Result<Option<bool>>;
    fn text(&self, index: usize) -> Result<Option<String>>;
    fn bytes(&self, index: usize) -> Result<Option<Vec<u8>>>;
}

/// Unchecked, so that one integer type serves columns of every width.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
macro_rules! impl_cells {
    ($row:ty) => {
        impl_cells!($row: int -> i64, bool -> bool, text -> String, bytes -> Vec<u8>);
    };
    ($row:ty: $($method:ident -> $type:ty),*) => {
        impl $crate::db::row::Cells for $row {$(
            fn $method(&self, index: usize) -> sqlx::Result<Option<$type>> {
                sqlx::Row::try_get_unchecked(self, index)
            }
        )*}
    };
}
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use impl_cells;

pub struct Row {
    cells: Box<dyn Cells>,
    next: usize,
}

impl Row {
    pub(crate) fn new(cells: impl Cells + 'static) -> Self {
        Self { cells: Box::new(cells), next: 0 }
    }

    pub(crate) fn take<T: FromRow>(&mut self) -> Result<T> {
        T::from_row(self)
    }
}

/// Something made of the next one or more cells.
pub(crate) trait FromRow: Sized + Send {
    fn from_row(row: &mut Row) -> Result<Self>;
}

macro_rules! from_cell {
    ($($type:ty: $method:ident),*) => {$(
        impl FromRow for Option<$type> {
            fn from_row(row: &mut Row) -> Result<Self> {
                row.next += 1;
                row.cells.$method(row.next - 1)
            }
        }

        impl FromRow for $type {
            fn from_row(row: &mut Row) -> Result<Self> {
                row.take::<Option<Self>>()?.ok_or_else(|| sqlx::Error::Decode(Box::new(sqlx::error::UnexpectedNullError)))
            }
        }
    )*};
}

from_cell!(i64: int, bool: bool, String: text, Vec<u8>: bytes);

impl FromRow for u32 {
    fn from_row(row: &mut Row) -> Result<Self> {
        row.take::<i64>()?.try_into().map_err(sqlx::Error::decode)
    }
}

macro_rules! from_cells {
    ($(($($name:ident),*))*) => {$(
        impl<$($name: FromRow),*> FromRow for ($($name,)*) {
            fn from_row(row: &mut Row) -> Result<Self> {
                Ok(($(row.take::<$name>()?,)*))
            }
        }
    )*};
}

from_cells!((A, B)(A, B, C)(A, B, C, D));

/// Declares a struct whose fields are the columns of a query, in order.
macro_rules! row_struct {
    ($(#[$attribute:meta])* struct $name:ident { $($(#[$field_attribute:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$attribute])*
        pub(crate) struct $name { $($(#[$field_attribute])* pub(crate) $field: $type,)* }

        impl $crate::db::row::FromRow for $name {
            fn from_row(row: &mut $crate::db::row::Row) -> sqlx::Result<Self> {
                Ok(Self { $($field: row.take()?,)* })
            }
        }
    };
}
pub(crate) use row_struct;

/// A field that has no column, and is filled in afterwards if at all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Unselected<T>(pub(crate) T);

impl<T: Default + Send> FromRow for Unselected<T> {
    fn from_row(_: &mut Row) -> Result<Self> {
        Ok(Self::default())
    }
}

/// A column that holds JSON.
#[derive(Clone, Debug, Default)]
pub(crate) struct Json<T>(pub(crate) T);

impl<T: serde::de::DeserializeOwned + Default + Send> FromRow for Json<T> {
    fn from_row(row: &mut Row) -> Result<Self> {
        let parsed = row.take::<Option<String>>()?.map(|text| serde_json::from_str(&text));
        Ok(Self(parsed.transpose().map_err(sqlx::Error::decode)?.unwrap_or_default()))
    }
}

pub(crate) fn json_text(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()))
}
