//! Comparing two values of a type that may have none of the usual traits.
//!
//! `(&&&&Pair(a, b)).sameness()` uses method lookup to prefer `PartialEq`, then `Debug`, then `Serialize`.

#![allow(missing_docs, reason = "public only for generated code")]

use std::fmt::Debug;

use serde::Serialize;
use serde_json::Value;

#[derive(Debug)]
pub struct Pair<'a, T>(pub &'a T, pub &'a T);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sameness {
    /// By the type's own word.
    Equal,
    /// As far as can be seen.
    Alike,
    Different,
}

impl Sameness {
    fn alike_if(is_alike: bool) -> Self {
        if is_alike { Self::Alike } else { Self::Different }
    }
}

pub trait ByEquality {
    fn sameness(&self) -> Sameness;
}

impl<T: PartialEq> ByEquality for &&&Pair<'_, T> {
    fn sameness(&self) -> Sameness {
        if self.0 == self.1 { Sameness::Equal } else { Sameness::Different }
    }
}

pub trait ByDebug {
    fn sameness(&self) -> Sameness;
}

impl<T: Debug> ByDebug for &&Pair<'_, T> {
    fn sameness(&self) -> Sameness {
        // Sorted, because a hash map shows its entries in any order.
        let lines = |value: &T| {
            let mut lines: Vec<String> = format!("{value:#?}").lines().map(str::to_owned).collect();
            lines.sort_unstable();
            lines
        };
        Sameness::alike_if(lines(self.0) == lines(self.1))
    }
}

pub trait ByJson {
    fn sameness(&self) -> Sameness;
}

impl<T: Serialize> ByJson for &Pair<'_, T> {
    fn sameness(&self) -> Sameness {
        let [first, second] =
            [self.0, self.1].map(|value| serde_json::to_value(value).ok().map(in_any_order));
        Sameness::alike_if(first == second)
    }
}

pub trait ByNothing {
    fn sameness(&self) -> Sameness {
        Sameness::Alike
    }
}

impl<T> ByNothing for Pair<'_, T> {}

/// With its keys and its lists sorted, because a hash set writes its items in any order.
pub(crate) fn in_any_order(json: Value) -> Value {
    match json {
        Value::Array(items) => {
            let mut items: Vec<Value> = items.into_iter().map(in_any_order).collect();
            items.sort_by_cached_key(Value::to_string);
            items.into()
        }
        Value::Object(mut entries) => {
            entries.sort_keys();
            entries.into_iter().map(|(key, value)| (key, in_any_order(value))).collect()
        }
        leaf => leaf,
    }
}
