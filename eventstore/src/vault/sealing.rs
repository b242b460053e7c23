//! Encrypting the personal values of payloads that are about to be stored. It costs no query if there are none.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;

use super::keyring::{Keyring, subjects_to_seal};
use crate::db::keys::{self, Subject};
use crate::db::{Conn, Schema};
use crate::personal::envelope::{self, Content, Envelope};
use crate::personal::key_id;
use crate::runtime::Core;
use crate::{Error, Result};

/// Each with the source whose keys its values go under.
type Texts<'a> = Vec<(&'a str, &'a mut String)>;

/// The subjects of each text, and all of them in order.
fn subjects_of(texts: &Texts<'_>) -> Result<(Vec<Vec<Subject>>, Vec<Subject>)> {
    let of_one = |(source, text): &(&str, &mut String)| {
        let ids = subjects_to_seal(text).map_err(Error::InvalidInput)?;
        Ok(Vec::from_iter(ids.iter().map(|id| Subject::new(source, id))))
    };
    let each: Vec<Vec<Subject>> = texts.iter().map(of_one).collect::<Result<_>>()?;
    let all = Vec::from_iter(BTreeSet::from_iter(each.iter().flatten().cloned()));
    Ok((each, all))
}

/// For what the application appends or schedules now. A readmitted subject's values go under its latest key.
/// Gives, for each text, the subjects that are erased and whose values are therefore stored as erased.
pub(crate) async fn seal_all(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    texts: Texts<'_>,
) -> Result<Vec<Vec<String>>> {
    let (each, all) = subjects_of(&texts)?;
    if all.is_empty() {
        return Ok(vec![Vec::new(); each.len()]);
    }
    let (mut keyring, mut later_keys) =
        (Keyring::fetch_or_create(core, conn, schema, all.clone()).await?, HashMap::new());
    for subject in all {
        if !keyring.is_erased(&subject) {
            continue;
        }
        match keys::readmissions(conn, schema, &subject)
            .await?
            .into_iter()
            .rfind(|key| key.erased_at.is_none())
        {
            Some(key) => {
                later_keys.insert(subject.id, key.subject.id.clone());
                keyring.add(core, vec![key]);
            }
            None => tracing::warn!(
                subject = ?subject.id,
                "a value of an erased subject is stored as erased; call `readmit` first if the person has come back"
            ),
        }
    }
    for ((source, text), _) in texts.into_iter().zip(&each).filter(|(_, subjects)| !subjects.is_empty()) {
        if !later_keys.is_empty() {
            *text = with_key_ids(text, &later_keys);
        }
        *text = keyring.seal(source, text)?;
    }
    let erased = |subjects: &Vec<Subject>| {
        let lost = subjects
            .iter()
            .filter(|subject| keyring.is_erased(subject) && !later_keys.contains_key(&subject.id));
        lost.map(|subject| key_id::subject_of(&subject.id).to_owned()).collect()
    };
    Ok(each.iter().map(erased).collect())
}

/// For events that were first stored elsewhere, or earlier. Each value keeps the key id that it came with,
/// so a readmission revives none.
#[cfg(any(feature = "rabbitmq", feature = "cli"))]
pub(crate) async fn seal_imported(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    texts: Texts<'_>,
) -> Result<()> {
    let (each, all) = subjects_of(&texts)?;
    let keyring = Keyring::fetch_or_create(core, conn, schema, all).await?;
    for ((source, text), _) in texts.into_iter().zip(&each).filter(|(_, subjects)| !subjects.is_empty()) {
        *text = keyring.seal(source, text)?;
    }
    Ok(())
}

fn with_key_ids(text: &str, key_ids: &HashMap<String, String>) -> String {
    let Ok(changed) = envelope::replace(text, |Envelope { subject, content, .. }| {
        Ok::<_, Infallible>(match content {
            Content::Clear(value) => {
                Content::Clear(&with_key_ids(value, key_ids)).write(key_ids.get(subject).unwrap_or(subject))
            }
            _ => content.write(subject),
        })
    });
    changed
}
