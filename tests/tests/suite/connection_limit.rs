//! A PostgreSQL role that may have fewer connections than its pool wants.

use std::sync::{Arc, Mutex};

use eventstore::SubscriberSettings;
use eventstore_tests::{Database, PATIENCE, Running, until};
use sqlx::postgres::PgPoolOptions;
use sqlx::{PgPool, Postgres};
use tokio::sync::Semaphore;

use crate::postgres::support::{Act, Fixture};

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A pool of ten, for a role that may have `limit` connections.
async fn limited_pool(f: &Fixture, limit: u32) -> PgPool {
    let role = format!("limited_{}", uuid::Uuid::now_v7().simple());
    f.sql(format!(
        "create role {role} login password 'test' connection limit {limit};
         grant all on all tables in schema public to {role}; grant all on all sequences in schema public to {role}"
    ))
    .await;
    let options = (*f.db.pool.connect_options()).clone().username(&role).password("test");
    PgPoolOptions::new().acquire_timeout(2 * PATIENCE).connect_lazy_with(options)
}

/// On one thread, so that the log of every task is caught.
#[tokio::test]
#[ignore = "needs a server: run scripts/test"]
async fn the_loop_goes_on_with_the_connections_that_it_has_and_names_the_limit() {
    let log = Log::default();
    let writer = log.clone();
    let _logging = tracing::subscriber::set_default(
        tracing_subscriber::fmt().with_writer(move || writer.clone()).finish(),
    );
    let f = Fixture::on(Database::<Postgres>::new().await, &["each"], |builder| builder).await;
    let builder =
        f.builder_on(limited_pool(&f, 4).await).subscriber("each", SubscriberSettings::new().lanes(8));
    let gate = Arc::new(Semaphore::new(0));
    (0..64).for_each(|n| f.script.on(n, Act::Await(Arc::clone(&gate))));
    f.note(0..64, 64).await;
    let running = Running::start(&builder.timeout(PATIENCE).open().await.unwrap());
    let log = || String::from_utf8_lossy(&log.0.lock().unwrap()).into_owned();
    until("the log names the limit", async || log().contains("too many connections for role")).await;
    gate.add_permits(1000);
    f.until_effects("each", 64).await;
    running.stop().await;
    assert!(!log().contains("the loop will try again"), "{}", log());
}

#[tokio::test]
#[ignore = "needs a server: run scripts/test"]
async fn a_reactor_keeps_its_lease_while_the_application_has_every_connection_of_the_role() {
    let f = Fixture::on(Database::<Postgres>::new().await, &["reactor"], |builder| builder).await;
    let (pool, gate) = (limited_pool(&f, 6).await, Arc::new(Semaphore::new(0)));
    f.script.on(0, Act::Await(Arc::clone(&gate)));
    f.note([0], 1).await;
    let running = Running::start(&f.builder_on(pool.clone()).timeout(PATIENCE).open().await.unwrap());
    until("it is called", async || f.script.calls(0) == 1).await;
    let mut application = tokio::task::JoinSet::new();
    for _ in 0..10 {
        let pool = pool.clone();
        application.spawn(async move {
            let _connection = pool.acquire().await;
            std::future::pending::<()>().await;
        });
    }
    let expiry = async || f.number("select expires_at from eventstore_leases").await;
    let first = expiry().await;
    until("the lease is renewed", async || expiry().await > first + 3_000_000).await;
    application.shutdown().await;
    gate.add_permits(1);
    running.stop().await;
    assert_eq!(f.script.calls(0), 1);
}
