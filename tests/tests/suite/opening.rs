use eventstore::{EventStore, HandlerResult, SubscriberSettings, subscriber};
use eventstore_tests::{Database, TestBackend, assert_error};
use sqlx::AssertSqlSafe;
use sqlx::migrate::Migrator;

use super::Db;
use super::support::{Cx, Fixture};
use crate::events::*;

super::tests![
    the_applications_own_migrations_and_the_librarys_leave_each_other_alone,
    migrations_can_be_applied_with_another_tool,
    a_missing_migration_is_named_and_leaves_the_format_number_alone,
    a_database_newer_than_the_library_is_refused,
    settings_that_cannot_work_are_refused,
    a_subscriber_without_an_instance_is_an_error_when_it_is_run,
    the_registry_lists_what_is_linked,
];

async fn the_applications_own_migrations_and_the_librarys_leave_each_other_alone() {
    let (db, folder) = (Database::<Db>::new().await, tempfile::tempdir().unwrap());
    for n in 1..=2 {
        std::fs::write(folder.path().join(format!("{n}_own.sql")), format!("create table own_{n} (x integer)")).unwrap();
        Migrator::new(folder.path()).await.unwrap().run(&db.pool).await.unwrap();
        EventStore::open(db.pool.clone()).await.unwrap();
    }
    let versions: Vec<i64> = sqlx::query_scalar("select version from _sqlx_migrations order by 1").fetch_all(&db.pool).await.unwrap();
    assert_eq!(versions, [1, 2]);
}

async fn migrations_can_be_applied_with_another_tool() {
    let db = Database::<Db>::new().await;
    let open = || EventStore::builder(db.pool.clone()).migrate(false).open();
    assert_error(open().await, &["no eventstore tables", "migrations/"]);

    let folder = format!("{}/../migrations/{}", env!("CARGO_MANIFEST_DIR"), if Db::IS_POSTGRES { "postgres" } else { "sqlite" });
    Migrator::new(std::path::Path::new(&folder)).await.unwrap().run(&db.pool).await.unwrap();
    open().await.unwrap();
    let f = Fixture::on(db, &["each"], |builder| builder).await;
    f.note([1], 1).await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [1]);
}

async fn a_missing_migration_is_named_and_leaves_the_format_number_alone() {
    let db = Database::<Db>::new().await;
    let folder = format!("migrations/{}", if Db::IS_POSTGRES { "postgres" } else { "sqlite" });
    let first = std::fs::read_to_string(format!("{}/../{folder}/0001_initial.sql", env!("CARGO_MANIFEST_DIR"))).unwrap();
    sqlx::raw_sql(AssertSqlSafe(first)).execute(&db.pool).await.unwrap();
    let refused = EventStore::builder(db.pool.clone()).migrate(false).open().await;
    assert!(!assert_error(refused, &[&format!("apply {folder}/0002_operations.sql")]).to_string().contains("0001"));
    let f = Fixture::on(db, &[], |builder| builder).await;
    assert_eq!(f.number("select cast(max(version) as bigint) from eventstore_migrations").await, 1);
}

async fn a_database_newer_than_the_library_is_refused() {
    let f = Fixture::new(&[]).await;
    sqlx::raw_sql(AssertSqlSafe("insert into eventstore_migrations values (999)")).execute(f.pool()).await.unwrap();
    for migrate in [true, false] {
        assert_error(EventStore::builder(f.pool().clone()).migrate(migrate).open().await, &["version 999", "upgrade eventstore"]);
    }
}

async fn settings_that_cannot_work_are_refused() {
    let db = Database::<Db>::new().await;
    let builder = || EventStore::builder(db.pool.clone());
    assert_error(builder().only(["eahc"]).open().await, &["Did you mean \"each\"?", "use that_crate as _;"]);
    assert_error(builder().subscriber("each", SubscriberSettings::new().lanes(0)).open().await, &["`lanes` must be 1 to 64"]);
    assert_error(builder().max_payload_bytes(0).open().await, &["max_payload_bytes"]);
    assert_error(builder().rabbitmq("amqp://127.0.0.1:1").open().await, &[".service("]);
    assert_error(builder().service("a#").rabbitmq("amqp://127.0.0.1:1").open().await, &["not a valid service name"]);
    let error = assert_error(builder().service("a").rabbitmq("http://me:hunter2@127.0.0.1:1").open().await, &["URL is not valid"]);
    assert!(!format!("{error} {error:?}").contains("hunter2"));
}

struct Needy;

#[subscriber(name = "needy")]
impl Needy {
    async fn on_opened(&self, _: Opened, _: &mut Cx<'_>) -> HandlerResult {
        Ok(())
    }
}

async fn a_subscriber_without_an_instance_is_an_error_when_it_is_run() {
    let f = Fixture::new(&["needy"]).await;
    assert_error(f.run_until_idle().await, &["`needy`", "opening.rs", "`Needy`", ".provide(", "Default"]);
    f.another(|builder| builder.provide(Needy)).await.run_until_idle().await.unwrap();
}

async fn the_registry_lists_what_is_linked() {
    let registry = Fixture::new(&[]).await.registry();
    assert!(registry.streams().is_sorted() && ["guest", "order", "payment"].iter().all(|stream| registry.streams().contains(stream)));
    let priced = registry.events().into_iter().find(|event| event.name == "order.priced").unwrap();
    assert_eq!(priced.versions.iter().map(|one| (one.version, one.rust_name)).collect::<Vec<_>>(), [(1, "PricedV1"), (2, "Priced")]);
    assert_eq!((priced.current_version, priced.upcasters[0].function), (2, "in_cents"));
    assert!(priced.upcasters[0].location.contains("events.rs:"));
    let each: Vec<_> = registry.subscribers().into_iter().filter(|subscriber| subscriber.name == "each").collect();
    assert_eq!(each.iter().map(|one| (one.database, one.events[0])).collect::<Vec<_>>(), [("PostgreSQL", "order.noted"), ("SQLite", "order.noted")]);
}
