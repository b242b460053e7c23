//! The subjects' keys, and the record of their erasure.

use sqlx::Result;

use super::remains::overwrite_freed_space;
use crate::db::row::row_struct;
use crate::db::sql::{Column, Schema, Statement, args, sql};
use crate::db::{Conn, Dialect};
use crate::personal::key_id;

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

/// Whether an erasure of a subject whose key was read waits for the reader's transaction.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lock {
    None,
    /// For a transaction that is about to commit, and may hold the same keys already.
    Brief,
    /// For a batch, which first lets the erasures go that wait for these keys. PostgreSQL grants a shared row lock
    /// at once while others have it, so busy lanes would else keep an erasure waiting for their whole backlog.
    Queued,
}

pub(crate) async fn fetch(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subjects: &[Subject],
    lock: Lock,
) -> Result<Vec<KeyRow>> {
    // The usual case of an append. PostgreSQL would plan the statement for a list anew each time.
    if let ([subject], Lock::None) = (subjects, lock) {
        let fetch = sql!(
            "select source, subject, key, erased_at from eventstore_keys where source = $1 and subject = $2"
        );
        return conn.all(Statement(fetch, schema), args![&subject.source, &subject.id]).await;
    }
    macro_rules! fetch {
        ($lock:literal, $condition:literal) => {
            sql!(concat!(
                "select k.source, k.subject, k.key, k.erased_at
                 from {given $1: source text, subject text} cross join {pg: lateral (select * from} eventstore_keys k
                 where k.source = given.source and k.subject = given.subject {pg: limit 1 ", $lock, ") k ", $condition, "}"
            ))
        };
    }
    let fetch = match lock {
        Lock::None => fetch!("", ""),
        Lock::Brief => fetch!("for share", ""),
        Lock::Queued => fetch!("for share", "where (select eventstore_give_way_to_erasures($2::text[]))"),
    };
    conn.all(Statement(fetch, schema), args![columns(subjects, |subject| subject)]).await
}

/// Keeps every erasure waiting for this transaction, which has values of subjects that have no row to lock.
pub(crate) async fn hold_off_erasures(conn: &mut Conn) -> Result<()> {
    let hold = sql!(
        "select 1 {pg: from pg_advisory_xact_lock_shared(1702259572, 'eventstore_keys'::regclass::oid::integer)}"
    );
    conn.execute(hold, &[]).await.map(drop)
}

/// The keys that the subject has had after its first, the oldest first.
pub(crate) async fn readmissions(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &Subject,
) -> Result<Vec<KeyRow>> {
    let later = sql!(
        "select source, subject, key, erased_at from eventstore_keys where source = $1 and subject between $2 and $3 order by subject"
    );
    let [first, last] = [0, i64::MAX].map(|time| key_id::of_readmission(&subject.id, time));
    let mut rows: Vec<KeyRow> =
        conn.all(Statement(later, schema), args![&subject.source, &first, &last]).await?;
    rows.retain(|row| key_id::subject_of(&row.subject.id) == subject.id);
    Ok(rows)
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
    // This locks the row without writing it, since each later statement would pass over every version of it.
    let wait = sql!(
        "insert into eventstore_keys as known (source, subject) values ('', '')
         on conflict (source, subject) do update set generation = known.generation where false"
    );
    // Only if it has to wait, since a transaction can hold only so many of these locks. See `Lock::Queued`.
    let queue = sql!(
        "select 1 {pg: , pg_advisory_xact_lock(1702259580, hashtext(subject)) is null from eventstore_keys
         where source = $1 and subject = $2
         and not exists (select from eventstore_keys where source = $1 and subject = $2 for no key update skip locked)}"
    );
    let destroy = sql!(
        "insert into eventstore_keys as known (source, subject, erased_at) values ($1, $2, $3)
         on conflict (source, subject) do update set key = null, erased_at = $3 where known.erased_at is null or known.key is not null"
    );
    overwrite_freed_space(conn).await?;
    conn.execute(Statement(wait, schema), &[]).await?;
    conn.execute(Statement(queue, schema), args![&subject.source, &subject.id]).await?;
    if conn.execute(Statement(destroy, schema), args![&subject.source, &subject.id, now]).await? == 0 {
        return Ok(false);
    }
    destroy_shared(conn, schema).await.map(|()| true)
}

/// The generation that a PostgreSQL transaction gives the shared key, from an expression for its id.
macro_rules! generation_of {
    ($transaction:literal) => {
        concat!("hashtextextended(", $transaction, "::text || ' ' || date_part('epoch', now())::text, 0)")
    };
}
pub(in crate::db) use generation_of;

/// It also stops the snapshots that are about to be saved. A generation is not counted, so that one of a
/// transaction that rolled back never comes again.
pub(crate) async fn destroy_shared(conn: &mut Conn, schema: Option<&Schema>) -> Result<()> {
    match conn.dialect() {
        Dialect::Postgres => {
            // Once for each transaction. The lock is the one of `hold_off_erasures`.
            let destroy = sql!(postgres: concat!(
                "insert into eventstore_keys as known (source, subject, generation) values ('', '', ", generation_of!("pg_current_xact_id()"), ")
                 on conflict (source, subject) do update set key = null, generation = excluded.generation
                 where known.key is not null or known.generation <> excluded.generation
                 returning pg_advisory_xact_lock(1702259572, known.tableoid::integer) is null"
            ));
            conn.execute(Statement(destroy, schema), &[]).await.map(drop)
        }
        Dialect::Sqlite => {
            let destroy = sql!(
                "insert into eventstore_keys (source, subject, generation) values ('', '', $1)
                 on conflict (source, subject) do update set key = null, generation = $1"
            );
            let generation = uuid::Uuid::now_v7().as_u64_pair().1.cast_signed();
            conn.execute(Statement(destroy, schema), args![generation]).await.map(drop)
        }
    }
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

row_struct! {
    #[derive(Clone, Copy)]
    struct KeyCounts {
        rows: i64,
        wrapped: i64,
        unwrapped: i64,
        /// Erased subjects that lack the mark.
        unmarked_erasures: i64,
    }
}

/// It reads the whole table.
pub(crate) async fn count(conn: &mut Conn, mark: i64) -> Result<KeyCounts> {
    let count = sql!(
        "select count(*), count(*) filter (where key like 'wrapped:%'), count(*) filter (where key not like 'wrapped:%'),
                count(*) filter (where erased_at is not null and generation <> $1) from eventstore_keys"
    );
    conn.one(count, args![mark]).await
}

/// An erased subject's `generation` is a positive mark once its clear text is blanked, and the negative of that meanwhile.
/// So a subject that is erased after this call does not get the mark.
pub(crate) async fn begin_marking(conn: &mut Conn, mark: i64) -> Result<()> {
    let begin = sql!(
        "update eventstore_keys set generation = $2 where erased_at is not null and generation not in ($1, $2)"
    );
    conn.execute(begin, args![mark, -mark]).await.map(drop)
}

pub(crate) async fn end_marking(conn: &mut Conn, mark: i64, unfinished: &[Subject]) -> Result<()> {
    let unmark = sql!(
        "update eventstore_keys as k set generation = 0 from {given $1: source text, subject text}
         where k.source = given.source and k.subject = given.subject"
    );
    let end =
        sql!("update eventstore_keys set generation = $1 where erased_at is not null and generation = $2");
    conn.execute(unmark, args![columns(unfinished, |subject| subject)]).await?;
    conn.execute(end, args![mark, -mark]).await.map(drop)
}

/// Whether this service has had personal data from that one.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn any_from(conn: &mut Conn, source: &str) -> Result<bool> {
    conn.one(sql!("select exists (select 1 from eventstore_keys where source = $1)"), args![source]).await
}
