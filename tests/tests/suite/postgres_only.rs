//! What only a database with concurrent writers and a network can do.

use std::sync::Arc;
use std::time::Duration;

use eventstore::{Context, EventStore, HandlerResult, Retry, SubscriberSettings, subscriber};
use eventstore_tests::{Database, Proxy, Running, Server, server_tests, until};
use sqlx::{PgPool, Postgres};
use tokio::sync::{Barrier, Semaphore};

use crate::events::*;
use crate::postgres::support::{Act, Fixture, MINUTE};

server_tests![
    an_open_transaction_delays_no_later_event_and_its_own_arrives_when_it_commits,
    a_stream_keeps_its_order_when_the_business_write_comes_first,
    many_writers_with_rollbacks_and_two_loops_lose_and_reverse_nothing,
    stricter_isolation_works_or_gives_a_retryable_error,
    a_database_whose_default_is_serializable_works,
    tables_follow_the_search_path,
    handlers_get_the_databases_own_planner_settings,
    status_does_not_read_the_space_that_a_backlog_has_left,
    lanes_run_at_the_same_time,
    a_deadlock_between_lanes_uses_up_no_attempt,
    a_terminated_backend_uses_up_no_attempt,
    a_restart_of_the_database_uses_up_no_attempt,
    a_lost_reply_to_a_commit_doubles_nothing,
    an_event_that_always_ends_its_connection_holds_up_its_stream_alone,
    another_process_is_woken_by_a_notification,
    polling_catches_up_when_the_listening_connection_dies_silently,
    a_handler_that_blocks_its_thread_until_its_session_ends_is_found,
    a_commit_that_waits_for_a_lock_holds_up_its_stream_alone,
    a_cancelled_savepoint_doubles_no_other_handlers_writes,
];

async fn an_open_transaction_delays_no_later_event_and_its_own_arrives_when_it_commits() {
    let f = Fixture::new(&["each"]).await;
    let running = Running::start(&f);
    let mut slow = f.begin().await.unwrap();
    f.append(&mut slow, "slow", &Noted { n: -1 }).await.unwrap();
    // Enough for the sequencer to want to raise its floor past the open transaction's id, twice.
    for round in 0..4 {
        f.note(round * 1100..round * 1100 + 1100, 50).await;
        f.until_effects("each", (round as usize + 1) * 1100).await;
    }
    slow.commit().await.unwrap();
    f.until_effects("each", 4401).await;
    running.stop().await;
    assert_eq!(f.effects("each").await, Vec::from_iter((0..4400).chain([-1])));
}

async fn a_stream_keeps_its_order_when_the_business_write_comes_first() {
    let f = Fixture::new(&["each"]).await;
    let mut first = f.begin().await.unwrap();
    sqlx::query("insert into effects (who) values ('business')").execute(&mut *first).await.unwrap();
    f.add("s", &Noted { n: 1 }).await;
    f.append(&mut first, "s", &Noted { n: 2 }).await.unwrap();
    first.commit().await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("each").await, [1, 2]);
}

async fn many_writers_with_rollbacks_and_two_loops_lose_and_reverse_nothing() {
    let f = Fixture::new(&["each"]).await;
    let loops = [
        Running::start(&f.another(|builder| builder).await),
        Running::start(&f.another(|builder| builder).await),
    ];
    let writers = (0..10).map(|seed| {
        let (store, mut random) = (f.store.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for n in 0..400 {
                let mut tx = store.begin().await.unwrap();
                store.append(&mut tx, &format!("s{}", random.u8(0..6)), &Noted { n }).await.unwrap();
                if n % 4 == 0 { tx.rollback().await } else { tx.commit().await }.unwrap();
            }
        })
    });
    futures_util::future::try_join_all(writers).await.unwrap();
    f.until_effects("each", 3000).await;
    for running in loops {
        running.stop().await;
    }
    let in_order = "select count(*) from (select sequence, row_number() over (partition by stream_id order by id) from effects) e
                    where sequence = row_number";
    assert_eq!((f.number(in_order).await, f.effects("each").await.len()), (3000, 3000));
}

async fn stricter_isolation_works_or_gives_a_retryable_error() {
    let f = Fixture::new(&[]).await;
    for (begin, id) in
        [("begin isolation level repeatable read", "r"), ("begin isolation level serializable", "s")]
    {
        for expected in [None, Some(0), Some(1)] {
            let mut tx = f.pool().begin_with(begin).await.unwrap();
            sqlx::query("select count(*) from effects").execute(&mut *tx).await.unwrap();
            f.add(id, &Opened).await;
            let append = f.append(&mut tx, id, &Opened);
            let error = if let Some(sequence) = expected {
                append.expect_sequence(sequence).await
            } else {
                append.await
            }
            .unwrap_err();
            assert!(
                error.is_retryable()
                    || (expected.is_some() && matches!(error, eventstore::Error::Conflict { .. })),
                "{error}"
            );
        }
        let mut tx = f.pool().begin_with(begin).await.unwrap();
        assert_eq!(f.append(&mut tx, id, &Opened).await.unwrap().sequence, 4);
        tx.commit().await.unwrap();
    }
}

async fn a_database_whose_default_is_serializable_works() {
    let db = Database::<Postgres>::new().await;
    let alter = format!(
        "alter database {} set default_transaction_isolation = serializable",
        db.url.rsplit('/').next().unwrap()
    );
    sqlx::raw_sql(sqlx::AssertSqlSafe(alter)).execute(&db.pool).await.unwrap();
    let f = Fixture::on(Database::at(&db.url).await, &["each"], |builder| builder).await;
    let loops = [Running::start(&f), Running::start(&f.another(|builder| builder).await)];
    let write = async |stream: i64| {
        for n in (stream..200).step_by(4) {
            let attempt = async || {
                let mut tx = f.begin().await?;
                f.append(&mut tx, &format!("s{stream}"), &Noted { n }).await?;
                Ok::<_, eventstore::Error>(tx.commit().await?)
            };
            while let Err(error) = attempt().await {
                assert!(error.is_retryable(), "{error}");
            }
        }
    };
    futures_util::future::join_all((0..4).map(write)).await;
    f.until_effects("each", 200).await;
    for running in loops {
        running.stop().await;
    }
    f.assert_effects("each", 0..200, 4).await;
}

async fn tables_follow_the_search_path() {
    let db = Database::<Postgres>::new().await;
    sqlx::raw_sql("create schema one; create schema two").execute(&db.pool).await.unwrap();
    for (schema, n) in [("one", 1), ("two", 2)] {
        let url = format!("{}?options=-c%20search_path%3D{schema}", db.url);
        let f = Fixture::on(Database::at(&url).await, &["each"], |builder| builder).await;
        f.note([n], 1).await;
        f.settle().await;
        assert_eq!(f.effects("each").await, [n]);
        assert_eq!(f.number("select count(*) from pg_tables where schemaname = 'public'").await, 0);
    }
}

/// Each of two events takes its own lock, waits until the other has, and then wants the other's.
struct Crossing(Barrier, bool);

#[subscriber(name = "crossing", lanes = 64)]
impl Crossing {
    async fn on_noted(&self, event: Noted, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        let first_time: bool =
            sqlx::query_scalar("select nextval('calls') <= 2").fetch_one(cx.conn()).await?;
        if first_time {
            sqlx::query("select pg_advisory_xact_lock($1)").bind(event.n).execute(cx.conn()).await?;
            self.0.wait().await;
        }
        if first_time && self.1 {
            // Through anyhow, which hides the error's type.
            let other =
                sqlx::query("select pg_advisory_xact_lock($1)").bind(1 - event.n).execute(cx.conn()).await;
            other.map_err(anyhow::Error::from)?;
        }
        sqlx::query("insert into effects (who, n) values ('crossing', $1)")
            .bind(i64::from(cx.attempt()))
            .execute(cx.conn())
            .await?;
        Ok(())
    }
}

async fn cross(deadlock: bool) -> i64 {
    let f =
        Fixture::with(&["crossing"], |builder| builder.provide(Crossing(Barrier::new(2), deadlock))).await;
    f.sql("create sequence calls").await;
    f.note(0..2, 2).await;
    f.settle().await;
    assert_eq!(f.effects("crossing").await, [1, 1]);
    f.number("select last_value from calls").await
}

async fn lanes_run_at_the_same_time() {
    assert_eq!(cross(false).await, 2);
}

async fn a_deadlock_between_lanes_uses_up_no_attempt() {
    assert_eq!(cross(true).await, 3);
}

/// Lets `disturb` loose while a handler is under way, under a policy that would park at the first failure.
async fn survives(db: Database<Postgres>, disturb: impl AsyncFnOnce(&PgPool)) {
    let f = Fixture::on(db, &["each"], |builder| builder.retry(Retry::fixed(MINUTE, 1))).await;
    let gate = Arc::new(Semaphore::new(0));
    f.script.on(3, Act::Await(Arc::clone(&gate)));
    f.note(0..10, 2).await;
    let running = Running::start(&f.another(|builder| builder.retry(Retry::fixed(MINUTE, 1))).await);
    until("the handler is at 3", async || f.script.calls(3) == 1).await;
    disturb(f.pool()).await;
    gate.add_permits(100);
    f.until_effects("each", 10).await;
    f.note(10..20, 2).await;
    f.until_effects("each", 20).await;
    running.stop().await;
    assert_eq!((f.effects("each").await, f.waiting().await.len()), (Vec::from_iter(0..20), 0));
}

async fn a_terminated_backend_uses_up_no_attempt() {
    let terminate = "select pg_terminate_backend(pid, 10000) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()";
    survives(Database::new().await, async |pool| {
        assert!(sqlx::query(terminate).execute(pool).await.unwrap().rows_affected() > 0)
    })
    .await;
}

async fn a_restart_of_the_database_uses_up_no_attempt() {
    let server = Server::postgres();
    let restart = async |_: &PgPool| {
        server.kill();
        server.start();
    };
    survives(Database::at(&server.url).await, restart).await;
}

async fn a_lost_reply_to_a_commit_doubles_nothing() {
    let f = Fixture::new(&["each"]).await;
    let proxy = Proxy::to(&f.db.url).await;
    let settings = SubscriberSettings::new().batch(3).retry(Retry::fixed(MINUTE, 1));
    let far = f
        .builder_on(PgPool::connect(&proxy.url).await.unwrap())
        .subscriber("each", settings)
        .open()
        .await
        .unwrap();
    f.note(0..30, 2).await;
    for _ in 0..5 {
        proxy.cut_before_reply_to(b"COMMIT");
    }
    far.run_until_idle().await.unwrap();
    assert_eq!((f.effects("each").await, proxy.sprung()), (Vec::from_iter(0..30), 5));
}

async fn an_event_that_always_ends_its_connection_holds_up_its_stream_alone() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(4, Act::Sql("select pg_terminate_backend(pg_backend_pid())"));
    f.note(0..9, 3).await;
    f.settle().await;
    f.assert_effects("each", [0, 1, 2, 3, 5, 6, 8], 3).await;
    let waiting = f.the_waiting_one().await;
    assert!(waiting.attempts == 0 && waiting.reason.contains("connection was lost"), "{waiting:?}");
}

async fn another_process_is_woken_by_a_notification() {
    let f = Fixture::new(&["each"]).await;
    let mut listener = sqlx::postgres::PgListener::connect(&f.db.url).await.unwrap();
    listener.listen("eventstore").await.unwrap();
    let running =
        Running::start(&f.another(|builder| builder.poll_interval(Duration::from_secs(3600))).await);
    let listeners =
        "select count(*) from pg_stat_activity where datname = current_database() and query ilike 'listen%'";
    until("the loop listens", async || f.number(listeners).await == 2).await;
    f.note([1], 1).await;
    assert_eq!(
        tokio::time::timeout(eventstore_tests::PATIENCE, listener.recv()).await.unwrap().unwrap().channel(),
        "eventstore"
    );
    f.until_effects("each", 1).await;
    running.stop().await;
}

async fn polling_catches_up_when_the_listening_connection_dies_silently() {
    let f = Fixture::new(&["each"]).await;
    let proxy = Proxy::to(&f.db.url).await;
    proxy.silence_after_reply_to(b"listen eventstore");
    let far: EventStore<Postgres> =
        f.builder_on(PgPool::connect(&proxy.url).await.unwrap()).open().await.unwrap();
    let running = Running::start(&far);
    until("the listener is cut off", async || proxy.sprung() == 1).await;
    for n in 0..3 {
        f.note([n], 1).await;
        f.until_effects("each", n as usize + 1).await;
    }
    running.stop().await;
    assert_eq!(f.effects("each").await, [0, 1, 2]);
}

async fn a_handler_that_blocks_its_thread_until_its_session_ends_is_found() {
    let settings = SubscriberSettings::new().timeout(Duration::from_secs(1)).batch(1);
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", settings)).await;
    // The server gives up two seconds after the time-out.
    f.script.on(1, Act::Block(Duration::from_secs(4)));
    f.note(0..3, 3).await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [0, 2]);
    assert!(f.the_waiting_one().await.reason.contains("block its thread"));
}

async fn a_commit_that_waits_for_a_lock_holds_up_its_stream_alone() {
    let settings = SubscriberSettings::new().timeout(Duration::from_secs(1)).batch(1);
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", settings)).await;
    f.sql(
        "create table parent (id integer primary key); insert into parent values (1);
           create table child (id integer references parent deferrable initially deferred)",
    )
    .await;
    let mut holder = f.begin().await.unwrap();
    sqlx::query("select from parent for update").execute(&mut *holder).await.unwrap();
    f.script.on(1, Act::Sql("insert into child values (1)"));
    f.note(0..3, 3).await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [0, 2]);
    let waiting = f.the_waiting_one().await;
    assert!(waiting.attempts == 0 && waiting.reason.contains("lock timeout"), "{waiting:?}");
}

async fn a_cancelled_savepoint_doubles_no_other_handlers_writes() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(4, Act::CancelSavepoint);
    f.note(0..9, 3).await;
    f.settle().await;
    f.assert_effects("each", [0, 1, 2, 3, 5, 6, 8], 3).await;
    assert!(f.the_waiting_one().await.reason.contains("savepoint"));
}

async fn handlers_get_the_databases_own_planner_settings() {
    let f = Fixture::new(&["each"]).await;
    let changed = "insert into effects (who, stream_id) select 'changed', name from pg_settings
                   where category like 'Query Tuning%' and setting <> reset_val or name like '%parallel%' and setting <> reset_val";
    f.script.on(0, Act::Sql(changed));
    f.note([0], 1).await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [0]);
    assert_eq!(f.number("select count(*) from effects where who = 'changed'").await, 0);
}

async fn status_does_not_read_the_space_that_a_backlog_has_left() {
    let f = Fixture::new(&["each"]).await;
    f.sql("insert into eventstore_pending select generate_series(1, 20000); delete from eventstore_pending")
        .await;
    f.note(0..500, 5).await;
    f.sql("analyze eventstore_pending").await;

    let store = f.builder_on(f.db.pool_of(1)).open().await.unwrap();
    let scans = async || -> (i64, i64) {
        let scans = "select seq_scan, seq_scan + idx_scan from pg_stat_xact_user_tables
                     where relid = 'eventstore_pending'::regclass";
        sqlx::query_as(scans).fetch_one(store.pool()).await.unwrap()
    };
    // A session's counts start again about once a second.
    until("a status is counted", async || {
        let (whole_before, before) = scans().await;
        assert_eq!(store.status().await.unwrap().subscriber("each").unwrap().lag, 500);
        let (whole, all) = scans().await;
        assert!(whole <= whole_before, "it read the whole table {} times", whole - whole_before);
        all > before
    })
    .await;
}
