//! Keeps two services, or two applications, from sharing one store by mistake.

use crate::db::faults::Fault;
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::migrations::{self, Location};
use crate::db::service::{self, Service};
use crate::db::subscribers::RELAY;
use crate::db::{Conn, Purpose, Schema, lanes};
use crate::runtime::Core;
use crate::{Error, Result};

const MAY_BE_SHARED: &str = "where another application may find it too";
const IS_SHARED: &str = "and programs with another search path use it too";

/// Records the service's name, or refuses another one. Gives the name on the wire.
pub(crate) async fn claim_name(conn: &mut Conn, name: &str, renamed_from: Option<&str>) -> Result<String> {
    if let Some(stored) = service::get(conn).await?.filter(|stored| answers_to(stored, name)) {
        return Ok(stored.source);
    }
    let mut tx = conn.begin(Purpose::Maintenance).await?;
    migrations::lock(&mut *tx).await?;
    let source = match (service::get(&mut *tx).await?, renamed_from) {
        (Some(stored), _) if answers_to(&stored, name) => return Ok(stored.source),
        (Some(stored), Some(old)) if answers_to(&stored, old) => Some(stored.source),
        (Some(stored), _) => return Err(belongs_to(&stored.name, name)),
        // Format 1 recorded no name.
        (None, old) => old.map(str::to_owned),
    };
    // A CloudEvent is known by its source and its id, so a source that was ever used must stay.
    let has_published = !lanes::of(&mut *tx, RELAY).await?.is_empty();
    let source = source.filter(|_| has_published).unwrap_or_else(|| name.to_owned());
    service::set(&mut *tx, &Service { name: name.to_owned(), source: source.clone() }).await?;
    tx.commit().await?;
    Ok(source)
}

/// Refuses as [`claim_name`] does, and records nothing.
pub(crate) async fn check_name(conn: &mut Conn, name: &str, renamed_from: Option<&str>) -> Result<()> {
    let is_own =
        |stored: &Service| [name].into_iter().chain(renamed_from).any(|name| answers_to(stored, name));
    match service::get(conn).await? {
        Some(stored) if !is_own(&stored) => Err(belongs_to(&stored.name, name)),
        _ => Ok(()),
    }
}

fn belongs_to(owner: &str, name: &str) -> Error {
    Error::Configuration(format!(
        "this database belongs to the service {owner:?}, and this program calls itself {name:?}. \
         Under a second name, other services would handle its events again. Keep `.service({owner:?})`, \
         also after a restore; or, to rename it, add `.renamed_from({owner:?})`. \
         Another service needs a database of its own, or on PostgreSQL a `.schema(..)`"
    ))
}

/// The first name stays valid, for a rolling deploy and a rollback.
fn answers_to(stored: &Service, name: &str) -> bool {
    stored.name == name || stored.source == name
}

/// Reports a store that was found further down the search path, where it may be another application's.
pub(crate) async fn check_search_path(core: &Core, conn: &mut Conn) -> Result<()> {
    match report_search_path(core, conn).await {
        // A program that can only read mixes nothing up.
        Err(error) if matches!(error.fault(), Some(Fault::ReadOnly | Fault::Denied)) => Ok(()),
        outcome => outcome,
    }
}

async fn report_search_path(core: &Core, conn: &mut Conn) -> Result<()> {
    let Location { store: Some(store), first: Some(first) } = migrations::locate(conn).await? else {
        return Ok(());
    };
    core.found_in.get_or_init(|| Schema::new(&store));
    let is_intended = store == first || core.schema.is_some();
    let others_use_it = service::note_search_path(conn, if is_intended { &store } else { &first }).await?;
    if is_intended {
        if others_use_it && store == first {
            for (subject, warning) in incidents::take_schema_warnings(conn).await? {
                let message = warning.replace(MAY_BE_SHARED, IS_SHARED);
                incidents::raise(
                    conn,
                    &Report::about(IncidentKind::SharedSchema, &subject, message, core.now()),
                )
                .await?;
            }
        }
        return Ok(());
    }
    let (kind, sharing) = match others_use_it {
        true => (IncidentKind::SharedSchema, IS_SHARED),
        false => (IncidentKind::SchemaNotFirst, MAY_BE_SHARED),
    };
    let message = format!(
        "a program whose search path begins with {first:?} uses the store in the schema {store:?}, {sharing}. \
         If it is that program's store, add `.schema({store:?})` to its builder; for one of its own, `.schema({first:?})`"
    );
    incidents::raise(conn, &Report::about(kind, &first, message, core.now())).await?;
    Ok(())
}
