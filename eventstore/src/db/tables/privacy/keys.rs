//! The subjects' keys, and the record of their erasure.

use sqlx::Result;

use super::remains::overwrite_freed_space;
use crate::db::Conn;
use crate::db::row::row_struct;
use crate::db::sql::{Column, Schema, Statement, args, sql};

row_struct! {
    /// A person, as one service knows them. The source is empty for this service.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
    struct Subject {
        source: String,
        id: String,
    }
}

impl Subject {
    pub(crate) fn new(source: &str, id: &str) -> Self {
        Self { source: source.to_owned(), id: id.to_owned() }
    }
}

row_struct! {
    struct KeyRow {
        subject: Subject,
        key: Option<String>,
        erased_at: Option<i64>,
    }
}

fn columns<'a, T>(rows: &'a [T], subject: impl Fn(&'a T) -> &'a Subject) -> Vec<Column<'a>> {
    vec![
        Column::texts(rows, |row| subject(row).source.as_str()),
        Column::texts(rows, |row| subject(row).id.as_str()),
    ]
}

/// With `holds`, an erasure of one of them waits for this transaction.
pub(crate) async fn fetch(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subjects: &[Subject],
    holds: bool,
) -> Result<Vec<KeyRow>> {
    // The usual case of an append. PostgreSQL would plan the statement for a list anew each time.
    if let ([subject], false) = (subjects, holds) {
        let fetch = sql!(
            "select source, subject, key, erased_at from eventstore_keys where source = $1 and subject = $2"
        );
        return conn.all(Statement(fetch, schema), args![&subject.source, &subject.id]).await;
    }
    macro_rules! fetch {
        ($lock:literal) => {
            sql!(concat!(
                "select k.source, k.subject, k.key, k.erased_at
                 from {given $1: source text, subject text} cross join {pg: lateral (select * from} eventstore_keys k
                 where k.source = given.source and k.subject = given.subject {pg: limit 1 ", $lock, ") k}"
            ))
        };
    }
    let fetch = if holds { fetch!("for share") } else { fetch!("") };
    conn.all(Statement(fetch, schema), args![columns(subjects, |subject| subject)]).await
}

/// Gives those that were stored. Another transaction was quicker with the rest.
pub(crate) async fn create(
    conn: &mut Conn,
    schema: Option<&Schema>,
    keys: &[(Subject, String)],
) -> Result<Vec<KeyRow>> {
    let create = sql!(
        "insert into eventstore_keys (source, subject, key)
         select source, subject, key from {given $1: source text, subject text, key text} where true order by ord
         on conflict do nothing returning source, subject, key, erased_at"
    );
    // A page that splits would leave copies of its keys behind.
    overwrite_freed_space(conn).await?;
    let mut table = columns(keys, |(subject, _)| subject);
    table.push(Column::texts(keys, |(_, key)| key.as_str()));
    conn.all(Statement(create, schema), args![table]).await
}

/// Destroys the key, and with it the shared one. Gives `false` if the subject had been erased before.
pub(crate) async fn destroy(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &Subject,
    now: i64,
) -> Result<bool> {
    // Erasures take turns, so that two which name the same subjects do not deadlock.
    let wait = sql!(
        "insert into eventstore_keys as known (source, subject) values ('', '')
         on conflict (source, subject) do update set generation = known.generation"
    );
    let destroy = sql!(
        "insert into eventstore_keys as known (source, subject, erased_at) values ($1, $2, $3)
         on conflict (source, subject) do update set key = null, erased_at = $3 where known.erased_at is null or known.key is not null"
    );
    overwrite_freed_space(conn).await?;
    conn.execute(Statement(wait, schema), &[]).await?;
    if conn.execute(Statement(destroy, schema), args![&subject.source, &subject.id, now]).await? == 0 {
        return Ok(false);
    }
    destroy_shared(conn, schema).await.map(|()| true)
}

/// It also stops the snapshots that are about to be saved.
pub(crate) async fn destroy_shared(conn: &mut Conn, schema: Option<&Schema>) -> Result<()> {
    let destroy = sql!(
        "insert into eventstore_keys (source, subject, generation) values ('', '', $1)
         on conflict (source, subject) do update set key = null, generation = $1"
    );
    // Not counted, so that one of a transaction that rolled back never comes again.
    let generation = uuid::Uuid::now_v7().as_u64_pair().1.cast_signed();
    conn.execute(Statement(destroy, schema), args![generation]).await.map(drop)
}

/// The shared key, which is `new` if there was none. `None` if there has been an erasure since `generation`.
pub(crate) async fn shared(conn: &mut Conn, new: &str, generation: Option<i64>) -> Result<Option<String>> {
    let present = sql!(
        "select key from eventstore_keys where source = '' and subject = '' and generation = coalesce($1, generation)"
    );
    let fill = sql!(
        "insert into eventstore_keys as known (source, subject, key) select '', '', $2 where coalesce($1, 0) = 0
             or exists (select 1 from eventstore_keys where source = '' and subject = '')
         on conflict (source, subject) do update set key = coalesce(known.key, $2) where known.generation = coalesce($1, known.generation)
         returning key"
    );
    match conn.optional::<Option<String>>(present, args![generation]).await?.flatten() {
        Some(key) => Ok(Some(key)),
        None => {
            overwrite_freed_space(conn).await?;
            conn.optional(fill, args![generation, new]).await
        }
    }
}

/// The next rows, in order. With `only_erased`, those of erased subjects, and else those with a key.
pub(crate) async fn page(
    conn: &mut Conn,
    after: Option<&Subject>,
    only_erased: bool,
    limit: u32,
) -> Result<Vec<KeyRow>> {
    let page = sql!(
        "select source, subject, key, erased_at from eventstore_keys
         where (source, subject) >= ($1, $2) and ($3 or (source, subject) <> ($1, $2))
         and case when $4 then erased_at is not null else key is not null end order by source, subject limit $5"
    );
    let (source, id) = after.map_or(("", ""), |subject| (&subject.source, &subject.id));
    conn.all(page, args![source, id, after.is_none(), only_erased, limit]).await
}

/// For each subject, its present key and the next. One that has changed meanwhile, as by an erasure, is left alone.
pub(crate) async fn replace(conn: &mut Conn, keys: &[(Subject, String, String)]) -> Result<u64> {
    let replace = sql!(
        "update eventstore_keys as k set key = given.next from {given $1: source text, subject text, present text, next text}
         where k.source = given.source and k.subject = given.subject and k.key = given.present"
    );
    let mut table = columns(keys, |(subject, ..)| subject);
    table.extend([
        Column::texts(keys, |(_, present, _)| present.as_str()),
        Column::texts(keys, |(.., next)| next.as_str()),
    ]);
    conn.execute(replace, args![table]).await
}

/// Whether this service has had personal data from that one.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn any_from(conn: &mut Conn, source: &str) -> Result<bool> {
    conn.one(sql!("select exists (select 1 from eventstore_keys where source = $1)"), args![source]).await
}
