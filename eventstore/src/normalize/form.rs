//! Custom normalizers: a type that stands in for another in storage.

#![allow(missing_docs, reason = "public only for generated code")]

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::Display;
use std::hash::Hash;
use std::marker::PhantomData;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use crate::BoxError;

/// A custom normalizer: `Self` is how a `T` is stored.
///
/// Name it on a field with `#[normalize(with = Form)]`, or register it for every field of type `T`
/// with `#[normalize(name = "..", of = T)]`. Both reach into options, boxes, lists, sets and maps.
pub trait StoredForm<T>: Sized {
    /// The form to write.
    fn from_value(value: &T) -> Result<Self, BoxError>;
    /// The value that was read.
    fn into_value(self) -> Result<T, BoxError>;
}

/// The form behind `#[normalize(as_string)]`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct AsString<T>(String, #[serde(skip)] PhantomData<T>);

impl<T: Display + FromStr<Err: Display>> StoredForm<T> for AsString<T> {
    fn from_value(value: &T) -> Result<Self, BoxError> {
        Ok(Self(value.to_string(), PhantomData))
    }

    fn into_value(self) -> Result<T, BoxError> {
        self.0.parse().map_err(|error: T::Err| error.to_string().into())
    }
}

impl<T: FromStr> JsonSchema for AsString<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "AsString".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        super::json_schema::parsed_text(|text| text.parse::<T>().is_ok())
    }
}

/// Implemented by `of = Self`. The orphan rule allows it because `F` is the user's own type.
pub trait HasForm<F> {}

/// Without this check, a missing impl would quietly fall back to plain serde.
pub const fn is_form_of<F: StoredForm<T>, T>() {}

/// The form was named on the field.
#[derive(Debug)]
pub struct Named;
/// The form is inferred from the one `HasForm` impl.
#[derive(Debug)]
pub struct Registered;

/// `Self` with each innermost value replaced by its form `F`.
///
/// `Nesting` is inferred. It keeps the impl for a bare value apart from those for containers.
#[diagnostic::on_unimplemented(
    message = "`{F}` is not a stored form of `{Self}`",
    label = "implement `eventstore::StoredForm` for it; `as_string` needs `Display` and `FromStr`"
)]
pub trait Through<How, F, Nesting>: Sized {
    type Form;
    fn to_form(&self) -> Result<Self::Form, BoxError>;
    fn from_form(form: Self::Form) -> Result<Self, BoxError>;
}

#[derive(Debug)]
pub struct Bare;
#[derive(Debug)]
pub struct Inside<Nesting>(PhantomData<Nesting>);

macro_rules! bare {
    ($how:ty $(, $bound:path)?) => {
        impl<T $(: $bound)?, F: StoredForm<T>> Through<$how, F, Bare> for T {
            type Form = F;

            fn to_form(&self) -> Result<F, BoxError> {
                F::from_value(self)
            }

            fn from_form(form: F) -> Result<T, BoxError> {
                form.into_value()
            }
        }
    };
}

bare!(Named);
bare!(Registered, HasForm<F>);

impl<How, F, N, T: Through<How, F, N>> Through<How, F, Inside<N>> for Option<T> {
    type Form = Option<T::Form>;

    fn to_form(&self) -> Result<Self::Form, BoxError> {
        self.as_ref().map(T::to_form).transpose()
    }

    fn from_form(form: Self::Form) -> Result<Self, BoxError> {
        form.map(T::from_form).transpose()
    }
}

impl<How, F, N, T: Through<How, F, N>> Through<How, F, Inside<N>> for Box<T> {
    type Form = T::Form;

    fn to_form(&self) -> Result<Self::Form, BoxError> {
        T::to_form(self)
    }

    fn from_form(form: Self::Form) -> Result<Self, BoxError> {
        T::from_form(form).map(Box::new)
    }
}

macro_rules! lists {
    ($($list:ident: $($bound:ident)*;)*) => {$(
        impl<How, F, N, T: Through<How, F, N> $(+ $bound)*> Through<How, F, Inside<N>> for $list<T> {
            type Form = Vec<T::Form>;

            fn to_form(&self) -> Result<Self::Form, BoxError> {
                self.iter().map(T::to_form).collect()
            }

            fn from_form(form: Self::Form) -> Result<Self, BoxError> {
                form.into_iter().map(T::from_form).collect()
            }
        }
    )*};
}

lists! { Vec:; VecDeque:; BTreeSet: Ord; HashSet: Eq Hash; }

macro_rules! maps {
    ($($map:ident: $($bound:ident)*;)*) => {$(
        impl<How, F, N, K: Clone $(+ $bound)*, T: Through<How, F, N>> Through<How, F, Inside<N>> for $map<K, T> {
            type Form = $map<K, T::Form>;

            fn to_form(&self) -> Result<Self::Form, BoxError> {
                self.iter().map(|(key, value)| Ok((key.clone(), value.to_form()?))).collect()
            }

            fn from_form(form: Self::Form) -> Result<Self, BoxError> {
                form.into_iter().map(|(key, value)| Ok((key, T::from_form(value)?))).collect()
            }
        }
    )*};
}

maps! { BTreeMap: Ord; HashMap: Eq Hash; }
