//! Keeping other services' personal data under this one's keys, and erasing it when they do.

use super::transport::Message;
use super::wire::cloud_event::Reader;
use crate::db::keys::{Lock, Subject};
use crate::db::{Conn, quarantine};
use crate::import::Arrival;
use crate::personal::envelope;
use crate::runtime::Core;
use crate::vault::{Keyring, messages, seal_imported, subjects_in, subjects_to_seal};
use crate::{Result, SubjectErased, Versioned, erase};

/// With the name of this service.
type Receiver<'a> = (&'a Reader, &'a str);

/// Before they are stored. An erasure counts on arrival, even if it must be held behind a hole.
pub(super) async fn protect(core: &Core, conn: &mut Conn, arrivals: Vec<&mut Arrival>) -> Result<()> {
    let mut texts = Vec::new();
    for Arrival { event, .. } in arrivals {
        if event.name == SubjectErased::NAME {
            erase::destroy(core, conn, None, &Subject::new(&event.stream.source, &event.stream.stream_id))
                .await?;
        }
        texts.push((event.stream.source.as_str(), &mut event.payload));
    }
    seal_imported(core, conn, None, texts).await
}

/// The body, and the source whose keys its personal values go under.
fn with_source<'a>((reader, service): Receiver<'_>, message: &'a Message) -> Option<(&'a str, String)> {
    let body = std::str::from_utf8(&message.body).ok().filter(|body| envelope::may_be_marked(body))?;
    Some((
        body,
        reader.source_of(message).map(|source| if source == service { String::new() } else { source })?,
    ))
}

/// Whether the marker is in the text, also in Base64 at any of its three alignments.
fn may_be_personal(text: &str) -> bool {
    envelope::is_marked(text)
        || ["X19wZXJzb25hbF9f", "9fcGVyc29uYWxfX", "fX3BlcnNvbmFsX1"]
            .iter()
            .any(|encoded| text.contains(encoded))
}

/// Puts the message into the quarantine, with no personal value in the clear.
pub(super) async fn quarantine(
    core: &Core,
    (reader, service): Receiver<'_>,
    conn: &mut Conn,
    message: &Message,
    reason: &str,
) -> Result<()> {
    let is_sealable =
        |(body, _): &(&str, String)| subjects_to_seal(body).is_ok_and(|found| !found.is_empty());
    let (body, outline) = match with_source((reader, service), message).filter(is_sealable) {
        Some((body, source)) => {
            let mut sealed = body.to_owned();
            seal_imported(core, conn, None, vec![(&source, &mut sealed)]).await?;
            (sealed.into_bytes(), envelope::hidden(body))
        }
        // Nothing of it may stay behind, so a repeat counts as another message.
        None if may_be_personal(&String::from_utf8_lossy(&message.body)) => {
            let sealed = messages::seal(core, conn, &message.body).await?;
            let outline = String::from_utf8_lossy(&sealed).into_owned();
            (sealed, outline)
        }
        None => return Ok(quarantine::add(conn, message, None, reason, core.now()).await?),
    };
    Ok(quarantine::add(conn, &Message { body, ..message.clone() }, Some(&outline), reason, core.now())
        .await?)
}

/// A quarantined message as it came. If its values cannot be decrypted it stays as it is, and is refused again.
pub(super) async fn restore(
    core: &Core,
    (reader, service): Receiver<'_>,
    conn: &mut Conn,
    message: Message,
) -> Result<Message> {
    if let Some(Ok(body)) = messages::open(core, conn, &message.body).await? {
        return Ok(Message { body, ..message });
    }
    let Some((body, source)) = with_source((reader, service), &message) else { return Ok(message) };
    let subjects = Vec::from_iter(subjects_in(body).iter().map(|id| Subject::new(&source, id)));
    Ok(match Keyring::fetch(core, conn, None, &subjects, Lock::None).await?.open(&source, body) {
        Ok(opened) => Message { body: opened.into_bytes(), ..message },
        Err(_) => message,
    })
}
