//! Writing an aggregate's state, and making sure that it comes back as it was.

#![allow(missing_docs, reason = "public only for generated code")]
#![cfg_attr(not(feature = "_store"), allow(dead_code, reason = "only a store takes snapshots"))]

use std::sync::OnceLock;

use schemars::{Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::compare::{Sameness, in_any_order};
use crate::normalize::json_text::parse_exact;
use crate::normalize::tree::HAS_UNREAD_FIELD;
use crate::{Normalizer, Result};

#[diagnostic::on_unimplemented(
    message = "`snapshot_every` needs a state that can be stored, and `{Self}` is none",
    label = "derive `Serialize` and `Deserialize` for it, or give it `#[normalize]`; it must also be `Send`"
)]
pub trait Storable: Sized + 'static {
    fn write(&self, normalizer: &Normalizer) -> Result<String>;
    fn read(normalizer: &Normalizer, text: &str, measures: bool) -> Result<Self>;
}

#[diagnostic::do_not_recommend]
impl<A: Serialize + DeserializeOwned + Send + 'static> Storable for A {
    fn write(&self, normalizer: &Normalizer) -> Result<String> {
        normalizer.to_clear_json(self)
    }

    fn read(normalizer: &Normalizer, text: &str, measures: bool) -> Result<Self> {
        // Only a tree notices fields that are not read, and only text keeps the order of a map.
        match measures.then(|| parse_exact(text)) {
            Some(Ok(json)) => normalizer.denormalize(json),
            _ => normalizer.from_json(text),
        }
    }
}

pub struct Snapshots<A> {
    pub every: u32,
    pub name: &'static str,
    /// Of the fold's text and its `revision`.
    pub hash: u64,
    pub fingerprint: &'static OnceLock<i64>,
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    pub write: fn(&A, &Normalizer) -> Result<String>,
    pub read: fn(&Normalizer, &str, bool) -> Result<A>,
    pub whole: fn(&A, &A) -> Sameness,
    /// Gives the first field that the fold names and that differs.
    pub fields: fn(&A, &A) -> Option<&'static str>,
}

impl<A> Snapshots<A> {
    pub(crate) fn restore(&self, normalizer: &Normalizer, text: &str) -> Result<A, String> {
        (self.read)(normalizer, text, false).map_err(|error| error.to_string())
    }

    /// The state as text that is proven to read back, or else what is lost on the way.
    pub(crate) fn save(&self, normalizer: &Normalizer, state: &A) -> Result<String, String> {
        // An error may quote the state, and this one is stored.
        let text = (self.write)(state, normalizer).map_err(|_| "it cannot be written as JSON")?;
        let restored = self.restore(normalizer, &text).map_err(|_| "what is written cannot be read")?;
        HAS_UNREAD_FIELD.set(None);
        if (self.whole)(state, &restored) != Sameness::Equal {
            (self.read)(normalizer, &text, true).map_err(|_| "what is written cannot be read")?;
        }
        let unread = HAS_UNREAD_FIELD.take();
        let unread = unread.map(|name| format!("`{name}` seems to have a field that is not stored"));
        self.difference(normalizer, state, &restored).or(unread).map_or(Ok(text), Err)
    }

    pub(crate) fn difference(&self, normalizer: &Normalizer, first: &A, second: &A) -> Option<String> {
        let sameness = (self.whole)(first, second);
        if sameness == Sameness::Equal {
            return None;
        }
        let json = |state: &A| {
            (self.write)(state, normalizer).ok().and_then(|text| parse_exact(&text).ok()).map(in_any_order)
        };
        let field = (self.fields)(first, second).map(|field| format!("its field `{field}` differs"));
        field.or_else(|| {
            (sameness == Sameness::Different || json(first) != json(second)).then(|| "it differs".to_owned())
        })
    }
}
