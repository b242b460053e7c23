//! Migrating a database of format 1 that is in use.

use std::collections::BTreeSet;

use eventstore_tests::{TestBackend, until};
use sqlx::Transaction;

use super::Db;
use super::service::Service;
use crate::program::Process;
use crate::program::Release::{Format1, New};

super::tests![without_migrating_the_error_names_the_file_to_apply];
eventstore_tests::old_release_tests![appends_go_on_while_a_large_and_busy_database_is_migrated];

const EVENTS: i64 = 200_000;

async fn without_migrating_the_error_names_the_file_to_apply() {
    let service = Service::from_fixture("shop").await;
    let append = || service.call(New, "append a 1 1").env("MIGRATE", "false");
    let error = append().fails().await;
    assert!(error.contains("0002_operations.sql") && !error.contains("0001_initial.sql"), "{error}");

    let folder = format!("{}/../migrations/{}", env!("CARGO_MANIFEST_DIR"), if Db::IS_POSTGRES { "postgres" } else { "sqlite" });
    let files: BTreeSet<_> = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    for file in files.iter().skip(1) {
        service.sql(&std::fs::read_to_string(file).unwrap()).await;
    }
    append().ok().await;
}

/// One stream of `EVENTS` events, which count as handled. Only the first is really delivered.
async fn large_database() -> Service {
    let service = Service::new().await;
    service.ok(Format1, "append large 1 1").await;
    service.ok(Format1, "run --until-idle").await;
    service
        .sql(&format!(
            "with recursive numbers (n) as (select 2 union all select n + 1 from numbers where n < {EVENTS})
             insert into eventstore_events
                 (sequence, recorded_at, version, slot, event_id, stream_type, stream_id, source, name, payload)
             select n, recorded_at, version, slot, 'made-' || n, stream_type, stream_id, source, name, payload
             from numbers, eventstore_events order by n;
             update eventstore_streams set last_sequence = {EVENTS};
             update eventstore_lanes set position = {EVENTS}"
        ))
        .await;
    if Db::IS_POSTGRES {
        service.sql(&format!("insert into eventstore_log values ({EVENTS}, 2, {EVENTS})")).await;
    }
    service
}

/// An open transaction that has read `table`, and so holds its snapshot and its lock.
async fn reader_of(service: &Service, table: &str) -> Transaction<'static, Db> {
    let begin = if Db::IS_POSTGRES { "begin isolation level repeatable read" } else { "begin" };
    let mut tx = service.db.pool.begin_with(begin).await.unwrap();
    sqlx::raw_sql(sqlx::AssertSqlSafe(format!("select count(*) from {table}"))).execute(&mut *tx).await.unwrap();
    tx
}

async fn open_append(service: &Service) -> Process {
    let mut process = service.call(Format1, "hold open").start();
    assert_eq!(process.read_line().await, "holding");
    process
}

async fn appended(service: &Service) -> i64 {
    service.number("select count(*) from eventstore_events where stream_id = 'busy'").await
}

/// The writer ends at its first append that waits for a lock too long.
async fn assert_appends_go_on(service: &Service, writer: &mut Process) {
    let goal = appended(service).await + 30;
    until("more appends have committed", async || {
        writer.assert_running();
        appended(service).await >= goal
    })
    .await;
}

/// Waits until the migration has queued for a lock in two transactions, so it has given way once.
async fn until_migration_has_retried(service: &Service, migration: &mut Process) {
    let waiting = "select virtualtransaction from pg_locks join pg_stat_activity using (pid)
                   where not granted and datname = current_database() and application_name = 'migration'";
    let mut attempts: BTreeSet<String> = BTreeSet::new();
    until("the migration has tried twice", async || {
        migration.assert_running();
        attempts.extend(sqlx::query_scalar::<_, String>(waiting).fetch_all(&service.db.pool).await.unwrap());
        attempts.len() >= 2
    })
    .await;
}

async fn appends_go_on_while_a_large_and_busy_database_is_migrated() {
    let service = large_database().await;
    let old_loop = service.run(Format1).await;
    let long_reader = reader_of(&service, "eventstore_events").await;
    let start_writer = || service.call(Format1, "append busy 1 1000000").env("LOCK_TIMEOUT_MS", "2000").start();
    let start_migration = || service.call(New, "migrate").env("PGAPPNAME", "migration").start();

    let open = open_append(&service).await;
    let mut writer;
    if Db::IS_POSTGRES {
        writer = start_writer();
        assert_appends_go_on(&service, &mut writer).await;
        let in_the_way = reader_of(&service, "eventstore_quarantine").await;
        let mut migration = start_migration();
        until_migration_has_retried(&service, &mut migration).await;
        assert_appends_go_on(&service, &mut writer).await;
        migration.assert_running();
        in_the_way.commit().await.unwrap();
        assert_appends_go_on(&service, &mut writer).await;
        open.finish().await;
        migration.finish().await;
    } else {
        // SQLite has one writer, so here the open append itself keeps all others waiting.
        open.finish().await;
        writer = start_writer();
        assert_appends_go_on(&service, &mut writer).await;
        start_migration().finish().await;
    }
    assert_appends_go_on(&service, &mut writer).await;
    long_reader.commit().await.unwrap();
    writer.kill().await;

    // This append waits for the stream's lock, so the killed writer's last commit is settled after it.
    service.call(New, "append busy 0 0").env("MIGRATE", "false").ok().await;
    let busy = appended(&service).await;
    let delivered = "select count(*) from deliveries where stream_id = 'busy'";
    until("the old loop has delivered everything", async || service.number(delivered).await >= busy).await;
    old_loop.stop().await;
    service.ok(New, "run --until-idle").await;
    assert_eq!(service.number("select count(*) from deliveries").await, busy + 2);
    assert_eq!(service.call(New, "verify").list().await[0]["read"], EVENTS + busy + 1);
}
