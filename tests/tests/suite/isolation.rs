//! Handlers beside each other and beside the application, on PostgreSQL: settings, locks and connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use eventstore::{AnyEvent, HandlerResult, SubscriberSettings, subscriber};
use eventstore_tests::{PATIENCE, Running, server_tests, until};
use tokio::sync::Semaphore;

use crate::events::{Closed, Noted, Opened, Order};
use crate::postgres::support::{Act, Cx, Fixture};

server_tests![
    the_library_does_not_depend_on_a_handlers_search_path,
    tenants_are_apart_with_batches_of_one_or_a_setting_in_each_call,
    a_batch_gives_way_to_the_applications_transaction,
    a_subscriber_whose_lanes_all_hang_leaves_connections_to_the_others,
    a_retry_reads_no_more_of_a_long_stream_than_a_page,
];

#[derive(Default)]
struct Tenant;

#[subscriber(name = "tenant")]
impl Tenant {
    async fn on_closed(&self, event: Closed, cx: &mut Cx<'_>) -> HandlerResult {
        sqlx::raw_sql(sqlx::AssertSqlSafe(event.0)).execute(cx.conn()).await?;
        let id = cx.event().stream_id();
        let order = cx.load::<Order>(id).await?;
        cx.append(id, &Opened).expect_sequence(order.sequence).await?;
        Ok(())
    }
}

async fn the_library_does_not_depend_on_a_handlers_search_path() {
    let f = Fixture::new(&["tenant"]).await;
    f.sql("create schema acme").await;
    for (id, setting) in [("a", "set local search_path = acme"), ("b", "set search_path = acme")] {
        f.add(id, &Closed(setting.into())).await;
    }
    let store = f.builder_on(f.db.pool_of(1)).open().await.unwrap();
    store.run_until_idle().await.unwrap();
    assert!(store.admin().waiting(None, 10).await.unwrap().is_empty());
    assert_eq!(store.read_all().await.unwrap().len(), 4);
}

/// The two ways that the manual gives.
async fn tenants_are_apart_with_batches_of_one_or_a_setting_in_each_call() {
    let record = "insert into effects (who, stream_id) values ('tenant', coalesce(current_setting('app.tenant', true), ''))";
    let set = |tenant: &str| format!("select set_config('app.tenant', '{tenant}', true);");
    for (batch, second) in [(1, String::new()), (500, set(""))] {
        let f = Fixture::with(&["tenant"], |builder| {
            builder.subscriber("tenant", SubscriberSettings::new().batch(batch))
        })
        .await;
        f.add("a", &Closed(set("acme") + record)).await;
        f.add("b", &Closed(second + record)).await;
        f.settle().await;
        let seen: Vec<String> = sqlx::query_scalar("select stream_id from effects order by id")
            .fetch_all(f.pool())
            .await
            .unwrap();
        assert_eq!(seen, ["acme", ""]);
    }
}

/// Locks its event's stream and a row of the application's, and stops before the second event until it is let go.
struct Locker(Arc<Semaphore>, Arc<AtomicUsize>);

#[subscriber(name = "locker")]
impl Locker {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        if event.n == 1 && self.1.fetch_add(1, Ordering::SeqCst) == 0 {
            self.0.acquire().await?.forget();
        }
        sqlx::query("update accounts set changes = changes + 1 where id = $1")
            .bind(event.n)
            .execute(cx.conn())
            .await?;
        cx.append(cx.event().stream_id(), &Opened).await.map_err(anyhow::Error::from)?;
        Ok(())
    }
}

async fn a_batch_gives_way_to_the_applications_transaction() {
    for locks_streams in [true, false] {
        let (gate, calls) = (Arc::new(Semaphore::new(0)), Arc::new(AtomicUsize::new(0)));
        let locker = Locker(Arc::clone(&gate), Arc::clone(&calls));
        let f = Fixture::with(&["locker"], |builder| {
            builder.provide(locker).retry(eventstore::Retry::fixed(PATIENCE, 1))
        })
        .await;
        f.sql("create table accounts (id bigint primary key, changes bigint); insert into accounts values (1, 0), (2, 0)").await;
        f.note([2, 1], 10).await;
        let running = Running::start(&f);
        until("the batch holds the second lock", async || calls.load(Ordering::SeqCst) == 1).await;

        // The application takes them in ascending order. It waits first, so the server would choose it as the victim.
        let store = f.store.clone();
        let application = tokio::spawn(async move {
            let mut tx = store.begin().await?;
            for id in [1, 2] {
                if locks_streams {
                    store.append(&mut tx, &format!("s{id}"), &Opened).await?;
                } else {
                    sqlx::query("update accounts set changes = changes where id = $1")
                        .bind(id)
                        .execute(&mut *tx)
                        .await?;
                }
            }
            Ok::<_, eventstore::Error>(tx.commit().await?)
        });
        let waiters = "select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
        until("the application waits", async || f.number(waiters).await == 1).await;
        gate.add_permits(1);
        application.await.unwrap().unwrap();
        let changes = async || f.number("select cast(sum(changes) as bigint) from accounts").await;
        until("both events are handled", async || changes().await >= 2 || !f.waiting().await.is_empty())
            .await;
        running.stop().await;
        assert_eq!(changes().await, 2);
    }
}

async fn a_subscriber_whose_lanes_all_hang_leaves_connections_to_the_others() {
    let patient = SubscriberSettings::new().lanes(8).timeout(10 * PATIENCE);
    let f = Fixture::with(&["each", "tenant"], |builder| builder.subscriber("each", patient)).await;
    (0..200).for_each(|n| f.script.on(n, Act::Hang));
    f.note(0..200, 200).await;
    let _running = Running::start(&f);
    until("its lanes hang", async || (0..200).map(|n| f.script.calls(n)).sum::<usize>() >= 7).await;
    for id in ["a", "b", "c"] {
        let appended = f.add(id, &Closed("select 1".into())).await;
        f.wait_until_handled("tenant", &appended, PATIENCE).await.unwrap();
    }
}

async fn a_retry_reads_no_more_of_a_long_stream_than_a_page() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(1, Act::Fail);
    let events = Vec::from_iter((0..20_000).map(|n| Noted { n }));
    let mut tx = f.begin().await.unwrap();
    f.append_all(&mut tx, "s0", &Vec::from_iter(events.iter().map(|event| event as &dyn AnyEvent)))
        .await
        .unwrap();
    tx.commit().await.unwrap();
    f.settle().await;

    // The handler's transaction is the one that read the stream, on a connection that has done little else.
    let rows_read = "insert into effects (who, n) select 'read', seq_tup_read + idx_tup_fetch from pg_stat_xact_user_tables
                     where relname = 'eventstore_events'";
    f.script.on(1, Act::Sql(rows_read));
    f.script.on(2, Act::FailForGood);
    f.admin().retry_all("each").await.unwrap();
    f.another(|builder| builder).await.run_until_idle().await.unwrap();
    let read = f.effects("read").await;
    assert!(read.len() == 1 && read[0] < 3000, "{read:?}");
}
