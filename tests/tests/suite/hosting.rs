//! PostgreSQL as it is hosted: restored elsewhere, and behind a pooler.

use std::process::{Command, Stdio};
use std::time::Duration;

use eventstore::AnyEvent;
use eventstore_tests::{Database, Running, Server, assert_error, server_tests, until};
use sqlx::postgres::PgPoolOptions;
use sqlx::{Executor, Postgres};

use crate::events::Noted;
use crate::postgres::support::{Act, Fixture, MINUTE};

server_tests![
    a_dump_with_a_backlog_restores_into_a_new_cluster,
    a_repair_waits_for_a_batch_whatever_the_roles_lock_timeout,
    two_applications_that_find_one_store_are_told_so,
    a_store_further_down_the_search_path_is_migrated_where_it_is,
    a_store_moves_to_another_server_by_logical_replication,
    nothing_depends_on_a_connections_state_or_on_listening,
];

async fn a_dump_with_a_backlog_restores_into_a_new_cluster() {
    let old = Fixture::new(&["each"]).await;
    // The old cluster's transaction ids are far ahead of any that the new one will hand out.
    old.sql("do $$ begin for i in 1..5000 loop perform pg_current_xact_id(); commit; end loop; end $$").await;
    old.script.on(7, Act::FailForGood);
    for round in 0..3 {
        old.note(round * 1100..round * 1100 + 1100, 10).await;
        old.settle().await;
    }
    // Part of the backlog has its positions, and part has none yet.
    old.note(3300..3400, 10).await;
    old.read_all().after(3399).await.unwrap();
    old.note(3400..3500, 10).await;

    let (cluster, programs) = (Server::postgres(), Server::postgres_programs());
    let mut dump =
        Command::new(programs.join("pg_dump")).arg(&old.db.url).stdout(Stdio::piped()).spawn().unwrap();
    let mut restore = Command::new(programs.join("psql"));
    restore
        .args(["--quiet", "--set", "ON_ERROR_STOP=1", &cluster.url])
        .stdin(dump.stdout.take().unwrap())
        .stdout(Stdio::null());
    assert!(restore.status().unwrap().success() && dump.wait().unwrap().success());

    let db = Database::<Postgres>::at(&cluster.url).await;
    let store = old.builder_on(db.pool.clone()).open().await.unwrap();
    let mut new = old;
    (new.db, new.store) = (db, store);
    new.script.mend(7);
    new.admin().retry_all("each").await.unwrap();
    for round in 0..3 {
        new.note(3500 + round * 1100..4600 + round * 1100, 10).await;
        new.settle().await;
    }
    new.assert_effects("each", 0..6800, 10).await;
}

/// What a pooler in transaction mode does to its clients, apart from handling prepared statements.
async fn nothing_depends_on_a_connections_state_or_on_listening() {
    let f = Fixture::new(&["each"]).await;
    let forgetful = || {
        let pool = PgPoolOptions::new().max_connections(4).max_lifetime(Duration::from_millis(300)).after_release(|conn, _| {
            Box::pin(async {
                conn.execute("reset all; unlisten *; discard temp; discard sequences; select pg_advisory_unlock_all()").await.map(|_| true)
            })
        });
        f.builder_on(pool.connect_lazy(&f.db.url).unwrap()).listen(false).open()
    };
    let (writer, loops) =
        (forgetful().await.unwrap(), [forgetful().await.unwrap(), forgetful().await.unwrap()]);
    let loops = loops.each_ref().map(Running::start);
    for round in 0..100 {
        let events: Vec<Noted> = (0..3).map(|step| Noted { n: round * 3 + step }).collect();
        let mut tx = writer.begin().await.unwrap();
        writer
            .append_all(&mut tx, "s0", &events.iter().map(|event| event as &dyn AnyEvent).collect::<Vec<_>>())
            .await
            .unwrap();
        tx.commit().await.unwrap();
    }
    f.until_effects("each", 300).await;
    let listeners =
        "select count(*) from pg_stat_activity where datname = current_database() and query ilike 'listen%'";
    assert_eq!(f.number(listeners).await, 0);
    for running in loops {
        running.stop().await;
    }
    assert_eq!(f.effects("each").await, Vec::from_iter(0..300));
}

async fn a_repair_waits_for_a_batch_whatever_the_roles_lock_timeout() {
    let (f, gate) = (Fixture::new(&["each"]).await, std::sync::Arc::new(tokio::sync::Semaphore::new(0)));
    f.script.on(1, Act::Await(gate.clone()));
    f.note([1], 1).await;
    let running = Running::start(&f);
    until("the batch is under way", async || f.script.calls(1) == 1).await;

    let impatient = format!("{}?options=-c%20lock_timeout%3D20%20-c%20statement_timeout%3D300", f.db.url);
    let operator = f.builder_on(sqlx::PgPool::connect(&impatient).await.unwrap()).open().await.unwrap();
    let pause = tokio::spawn(async move { operator.admin().pause("each").await });
    let waited = "select count(*) from pg_stat_activity
                  where datname = current_database() and wait_event_type = 'Lock' and now() - query_start > '500ms'";
    until("it has waited past both limits", async || pause.is_finished() || f.number(waited).await == 1)
        .await;
    gate.add_permits(1);
    pause.await.unwrap().unwrap();
    running.stop().await;
}

async fn two_applications_that_find_one_store_are_told_so() {
    let a = Fixture::new(&["each"]).await;
    a.note([1], 1).await;
    a.sql("create schema app_b").await;
    let url = format!("{}?options=-c%20search_path%3Dapp_b,public", a.db.url);
    let open_b = async || a.builder_on(sqlx::PgPool::connect(&url).await.unwrap());
    let merged = open_b().await.open().await.unwrap();
    assert_eq!(merged.read_all().await.unwrap().len(), 1);
    let problems = merged.status().await.unwrap().problems.concat();
    assert!(problems.contains(".schema(\"app_b\")") && problems.contains("\"public\""), "{problems}");

    let own = open_b().await.schema("app_b").open().await.unwrap();
    assert!(own.read_all().await.unwrap().is_empty() && own.status().await.unwrap().is_healthy());
    assert_eq!(a.read_all().await.unwrap().len(), 1);
    assert_error(
        a.builder_on(a.db.pool.clone()).schema("app_b").open().await,
        &["first on the `search_path`"],
    );
}

async fn a_store_further_down_the_search_path_is_migrated_where_it_is() {
    let db = Database::<Postgres>::new().await;
    sqlx::raw_sql(include_str!("../../../migrations/postgres/0001_initial.sql"))
        .execute(&db.pool)
        .await
        .unwrap();
    sqlx::raw_sql("create schema app").execute(&db.pool).await.unwrap();
    let db = Database::<Postgres>::at(&format!("{}?options=-c%20search_path%3Dapp,public", db.url)).await;
    let f = Fixture::on(db, &["each"], |builder| builder).await;
    assert_eq!(
        f.number("select count(*) from pg_tables where schemaname = 'app' and tablename like 'eventstore%'")
            .await,
        0
    );
    let status = f.status().await.unwrap();
    assert!(status.is_healthy() && status.warnings.concat().contains(".schema(\"public\")"), "{status:?}");

    let read_only = format!("{}%20-c%20default_transaction_read_only%3Don", f.db.url);
    f.builder_on(sqlx::PgPool::connect(&read_only).await.unwrap()).open().await.unwrap();
    let owner = sqlx::PgPool::connect(f.db.url.split('?').next().unwrap()).await.unwrap();
    assert!(!f.builder_on(owner).open().await.unwrap().status().await.unwrap().is_healthy());

    f.admin().acknowledge(None).await.unwrap();
    let status = f.another(|builder| builder.schema("public")).await.status().await.unwrap();
    assert!(status.is_healthy() && status.warnings.is_empty(), "{status:?}");
}

/// The steps of the runbook.
async fn a_store_moves_to_another_server_by_logical_replication() {
    let source = Server::postgres();
    sqlx::raw_sql("alter system set wal_level = logical")
        .execute(&Database::<Postgres>::at(&source.url).await.pool)
        .await
        .unwrap();
    source.kill();
    source.start();
    let mut f = Fixture::on(Database::at(&source.url).await, &["each"], |builder| builder).await;
    for round in 0..3 {
        f.note(round * 1100..round * 1100 + 1100, 2).await;
        f.settle().await;
    }
    f.clock.advance(10 * MINUTE);
    assert_eq!(f.admin().prune("order", MINUTE).await.unwrap().deleted, 3300);

    let target = Database::<Postgres>::new().await;
    let copy_schema =
        r#"set -o pipefail; "$0/pg_dump" --schema-only "$1" | "$0/psql" --quiet --set ON_ERROR_STOP=1 "$2""#;
    let copied = Command::new("bash")
        .args(["-c", copy_schema])
        .arg(Server::postgres_programs())
        .args([&source.url, &target.url])
        .stdout(Stdio::null())
        .status();
    assert!(copied.unwrap().success());
    f.sql("create publication move for all tables").await;
    let old = std::mem::replace(&mut f.db, target);
    f.sql(format!("create subscription move connection '{}' publication move", old.url)).await;
    f.note(3300..3305, 2).await;
    let is_copied = "select count(*) from eventstore_pending where not exists (select from pg_subscription_rel where srsubstate <> 'r')";
    until("the new server has everything", async || f.number(is_copied).await == 5).await;
    f.sql("drop subscription move").await;

    // The application's own counters are its own to set.
    f.sql("select setval('effects_id_seq', 10000)").await;
    f.store = f.another(|builder| builder).await;
    f.note(3305..3310, 2).await;
    f.settle().await;
    f.assert_effects("each", 0..3310, 2).await;
    assert!(f.status().await.unwrap().is_healthy());
}
