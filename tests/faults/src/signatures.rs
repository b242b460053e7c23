//! The bank's personal data: each transfer is signed, and now and then a signer is erased.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use eventstore::{Backend, Context, EventStore, HandlerResult, Personal, event, subscriber};
use futures_util::TryStreamExt;

/// Runs in the consumer, which therefore keeps copies.
pub const SIGNATURES: &str = "signatures";
/// The writers list in `erased` whom they have erased. They sign nothing while `unsigned_run` has a row.
pub const TABLES: &str = "create table erased (token bigint); create table unsigned_run (token bigint)";
const SIGNERS: i64 = 101;

#[event(stream = "signature", name = "given")]
struct Signed {
    by: Personal<String>,
}

fn name_of(subject: &str) -> String {
    format!("Signer {subject}")
}

/// Gives the signer if it has erased them.
pub async fn sign<DB: Backend>(
    store: &EventStore<DB>,
    tx: &mut DB::Connection,
    token: i64,
) -> eventstore::Result<Option<i64>> {
    let subject: String = (token % SIGNERS).to_string();
    store.append(tx, &subject, &Signed { by: Personal::new(&subject, name_of(&subject)) }).await?;
    // Half of them stay, however long the run.
    let is_erased: bool = token % SIGNERS % 2 == 0 && token % 5 == 0 && store.erase(tx, &subject).await?;
    Ok(is_erased.then_some(token % SIGNERS))
}

#[derive(Default)]
struct Signatures;

#[subscriber(name = "signatures")]
impl<DB> Signatures {
    async fn on_signed(&self, _: Signed, _: &mut Context<'_, DB>) -> HandlerResult {
        Ok(())
    }
}

/// The signers whose names this store no longer gives, and those whose names it does. Every signature must read.
pub async fn read_all<DB: Backend>(pool: sqlx::Pool<DB>) -> Result<[HashSet<i64>; 2]> {
    let store: EventStore<DB> = EventStore::builder(pool).only([]).migrate(false).open().await?;
    let (mut events, mut signers) = (store.read_all().stream(), [HashSet::new(), HashSet::new()]);
    while let Some(event) = events.try_next().await? {
        for Signed { by } in event.decode_all()? {
            ensure!(by.get().is_none_or(|name| *name == name_of(by.subject())), "{by:?} has another's name");
            ensure!(!event.payload().contains("Signer"), "{by:?} is stored in the clear");
            signers[usize::from(by.get().is_some())].insert(by.subject().parse()?);
        }
    }
    Ok(signers)
}
