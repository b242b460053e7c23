//! How generated code writes and reads one field.
//!
//! `(&&Pick::<T>::NEW).codec()` uses method lookup to prefer a registered form over plain serde.

#![allow(missing_docs, reason = "public only for generated code")]

use std::marker::PhantomData;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::form::{Named, Registered, Through};
use crate::BoxError;
use crate::text::with_causes;

#[derive(Debug)]
pub struct Pick<T>(PhantomData<T>);

impl<T> Pick<T> {
    pub const NEW: Self = Self(PhantomData);

    pub fn with<F, N>(&self, _: PhantomData<F>) -> FormCodec<T, Named, F, N>
    where
        T: Through<Named, F, N>,
    {
        FormCodec(PhantomData)
    }
}

/// The type that a `write` or computed function returns.
pub fn returned_by<T: ?Sized, U>(_: impl Fn(&T) -> U) -> Pick<U> {
    Pick::NEW
}

/// The type that a `read` function takes.
pub fn taken_by<U, R>(_: impl Fn(U) -> R) -> Pick<U> {
    Pick::NEW
}

pub trait PickRegistered<T, F, N> {
    fn codec(&self) -> FormCodec<T, Registered, F, N> {
        FormCodec(PhantomData)
    }
}

impl<T: Through<Registered, F, N>, F, N> PickRegistered<T, F, N> for &Pick<T> {}

pub trait PickSerde<T> {
    fn codec(&self) -> SerdeCodec<T> {
        SerdeCodec(PhantomData)
    }
}

impl<T> PickSerde<T> for Pick<T> {}

#[derive(Debug)]
pub struct SerdeCodec<T>(PhantomData<T>);

impl<T> SerdeCodec<T> {
    pub fn write<S: Serializer>(self, value: &T, serializer: S) -> Result<S::Ok, S::Error>
    where
        T: Serialize,
    {
        value.serialize(serializer)
    }

    pub fn read<'de, D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error>
    where
        T: Deserialize<'de>,
    {
        T::deserialize(deserializer)
    }

    pub fn stored(self) -> Pick<T> {
        Pick::NEW
    }
}

#[derive(Debug)]
pub struct FormCodec<T, How, F, N>(PhantomData<(T, How, F, N)>);

impl<T: Through<How, F, N>, How, F, N> FormCodec<T, How, F, N> {
    pub fn write<S: Serializer>(self, value: &T, serializer: S) -> Result<S::Ok, S::Error>
    where
        T::Form: Serialize,
    {
        let form = value.to_form().map_err(|error| serde::ser::Error::custom(with_causes(&*error)))?;
        form.serialize(serializer)
    }

    pub fn read<'de, D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error>
    where
        T::Form: Deserialize<'de>,
    {
        read_through(deserializer, T::from_form)
    }

    pub fn stored(self) -> Pick<T::Form> {
        Pick::NEW
    }
}

/// Reads a `U` and makes the field's value of it.
pub fn read_through<'de, D, U, R, T, M>(deserializer: D, convert: impl FnOnce(U) -> R) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    U: Deserialize<'de>,
    R: Outcome<T, M>,
{
    convert(U::deserialize(deserializer)?)
        .into_result()
        .map_err(|error| serde::de::Error::custom(with_causes(&*error)))
}

/// What a user's function may return where a `T` is wanted: the `T`, or a `Result` of it.
#[diagnostic::on_unimplemented(
    message = "this function must return `{T}` or a `Result` of it",
    label = "it returns `{Self}`"
)]
pub trait Outcome<T, M> {
    fn into_result(self) -> Result<T, BoxError>;
}

#[derive(Debug)]
pub struct Infallible;
#[derive(Debug)]
pub struct Fallible;

impl<T> Outcome<T, Infallible> for T {
    fn into_result(self) -> Result<T, BoxError> {
        Ok(self)
    }
}

impl<T, E: Into<BoxError>> Outcome<T, Fallible> for Result<T, E> {
    fn into_result(self) -> Result<T, BoxError> {
        self.map_err(Into::into)
    }
}
