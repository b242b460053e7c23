//! The keys for one page or one append, and what they do to its JSON.

use std::collections::{BTreeSet, HashMap};

use super::cipher::Key;
use super::wrapping;
use crate::db::keys::{self, KeyRow, Lock, Subject};
use crate::db::{Conn, Schema};
use crate::personal::envelope::{self, Content, Envelope};
use crate::runtime::Core;
use crate::text::shorten;
use crate::{Error, Result};

/// Each level makes the stored value a third larger.
const MOST_NESTED: usize = 8;

pub(super) enum State {
    Live(Key),
    Erased,
    /// With the reason.
    Unusable(String),
}

#[derive(Default)]
pub(crate) struct Keyring(pub(super) HashMap<Subject, State>);

pub(crate) fn is_subject(id: &str) -> bool {
    (1..=255).contains(&id.len()) && !id.contains('\0')
}

/// The subjects that stored text has values of.
pub(crate) fn subjects_in(text: &str) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    if envelope::is_marked(text) {
        add_subjects(text, MOST_NESTED, &mut found);
    }
    found.retain(|id| is_subject(id));
    found
}

fn add_subjects(text: &str, levels: usize, found: &mut BTreeSet<String>) {
    for Envelope { subject, content, .. } in envelope::find(text).flatten() {
        match content {
            Content::Clear(value) if levels > 1 => add_subjects(value, levels - 1, found),
            Content::Sealed(_, inside) => found.extend(inside),
            Content::Clear(_) => {}
            Content::Erased => continue,
        }
        found.insert(subject);
    }
}

/// The same for text that is about to be stored, or why it cannot be.
pub(crate) fn subjects_to_seal(text: &str) -> Result<BTreeSet<String>, String> {
    let mut found = BTreeSet::new();
    if envelope::may_be_marked(text) {
        check(text, MOST_NESTED, &mut found)?;
    }
    Ok(found)
}

fn check(text: &str, levels: usize, found: &mut BTreeSet<String>) -> Result<(), String> {
    for envelope in envelope::find(text) {
        let Envelope { subject, content, .. } = envelope?;
        match content {
            _ if !is_subject(&subject) => return Err(format!("the subject {:?} is not valid; use 1 to 255 bytes without NUL", shorten(&subject, 40))),
            _ if levels == 0 => return Err(format!("personal values nest deeper than {MOST_NESTED} levels; flatten them")),
            Content::Sealed(..) => return Err("a personal value is encrypted already, with a key that belongs to some store; decode its event first".to_owned()),
            Content::Erased => {}
            Content::Clear(value) => {
                check(value, levels - 1, found)?;
                found.insert(subject);
            }
        }
    }
    Ok(())
}

impl Keyring {
    pub(crate) async fn fetch(
        core: &Core,
        conn: &mut Conn,
        schema: Option<&Schema>,
        subjects: &[Subject],
        lock: Lock,
    ) -> sqlx::Result<Self> {
        let mut keyring = Self::default();
        if !subjects.is_empty() {
            keyring.add(core, keys::fetch(conn, schema, subjects, lock).await?);
        }
        Ok(keyring)
    }

    /// `subjects` are sorted, so that two transactions which create the same keys do not deadlock.
    pub(crate) async fn fetch_or_create(
        core: &Core,
        conn: &mut Conn,
        schema: Option<&Schema>,
        mut subjects: Vec<Subject>,
    ) -> Result<Self> {
        let mut keyring = Self::fetch(core, conn, schema, &subjects, Lock::None).await?;
        subjects.retain(|subject| !keyring.0.contains_key(subject));
        if !subjects.is_empty() {
            let new = subjects.iter().map(|subject| Ok((subject.clone(), wrapping::create(core, subject)?)));
            keyring.add(core, keys::create(conn, schema, &new.collect::<Result<Vec<_>>>()?).await?);
            subjects.retain(|subject| !keyring.0.contains_key(subject));
            keyring.0.extend(Self::fetch(core, conn, schema, &subjects, Lock::None).await?.0);
        }
        Ok(keyring)
    }

    pub(super) fn add(&mut self, core: &Core, rows: Vec<KeyRow>) {
        for KeyRow { subject, key, erased_at } in rows {
            let state = match (erased_at, key) {
                (Some(_), _) => State::Erased,
                (None, key) => wrapping::unwrap(core, &subject, &key.unwrap_or_default())
                    .map_or_else(State::Unusable, State::Live),
            };
            self.0.insert(subject, state);
        }
    }

    /// `None` if the subject is erased.
    pub(super) fn key(&self, source: &str, id: &str) -> Result<Option<&Key>, String> {
        match self.0.get(&Subject::new(source, id)) {
            Some(State::Live(key)) => Ok(Some(key)),
            Some(State::Erased) => Ok(None),
            Some(State::Unusable(reason)) => Err(reason.clone()),
            None => Err(format!(
                "the key of the subject {id:?} is missing, and no erasure is recorded; restore `eventstore_keys`, or erase the subject"
            )),
        }
    }

    pub(super) fn seal(&self, source: &str, text: &str) -> Result<String> {
        envelope::replace(text, |Envelope { subject, content, .. }| {
            let Content::Clear(value) = content else { return Ok(content.write(subject)) };
            let Some(key) = self.key(source, subject).map_err(Error::Storage)? else {
                return Ok(Content::Erased.write(subject));
            };
            let value = self.seal(source, value)?;
            let sealed = key.seal(&["value", subject], value.as_bytes())?;
            Ok(Content::Sealed(sealed, Vec::from_iter(subjects_in(&value))).write(subject))
        })
    }

    /// The text with each value in the clear or erased.
    pub(crate) fn open(&self, source: &str, text: &str) -> Result<String, String> {
        self.open_levels(source, text, MOST_NESTED)
    }

    fn open_levels(&self, source: &str, text: &str, levels: usize) -> Result<String, String> {
        envelope::replace(text, |Envelope { subject, content, .. }| {
            let damaged = || {
                format!(
                    "a value of the subject {subject:?} is damaged, or its key is not the one that it was stored with"
                )
            };
            let value = match (content, self.key(source, subject)) {
                (Content::Erased, _) | (_, Ok(None)) => return Ok(Content::Erased.write(subject)),
                _ if levels == 0 => return Err(damaged()),
                // The inbox of a format-1 program stores what it gets.
                (Content::Clear(value), _) => (*value).to_owned(),
                (Content::Sealed(sealed, _), Ok(Some(key))) => key
                    .open(&["value", subject], sealed)
                    .and_then(|bytes| String::from_utf8(bytes).ok())
                    .ok_or_else(damaged)?,
                (Content::Sealed(..), Err(reason)) => return Err(reason),
            };
            Ok(Content::Clear(&self.open_levels(source, &value, levels - 1)?).write(subject))
        })
    }

    pub(crate) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Whether the subject has a key, or has been erased.
    pub(crate) fn has(&self, subject: &Subject) -> bool {
        self.0.contains_key(subject)
    }

    pub(crate) fn is_erased(&self, subject: &Subject) -> bool {
        matches!(self.0.get(subject), Some(State::Erased))
    }
}
