//! The schema guard in a store. An earlier release is stood in for by editing what this one has recorded.

use eventstore::{Error, NormalizeErrorKind, Value};
use eventstore_tests::assert_error;

use super::support::Fixture;
use crate::library::{Added, Lent};

super::tests![
    an_append_is_held_to_the_limit_of_a_personal_value,
    a_narrowed_variant_is_refused_once_the_wider_one_was_recorded,
    what_format_2_has_recorded_and_saved_stays_valid,
    a_new_name_is_recorded_although_its_shape_is_known,
];

async fn an_append_is_held_to_the_limit_of_a_personal_value() {
    let f = Fixture::new(&[]).await;
    f.add(&Lent::to("Annie")).await.unwrap();
    let error = assert_error(f.add(&Lent::to("Annabel")).await, &["$.to", "longer than 5"]);
    assert!(!error.to_string().contains("Annabel"));
    assert!(matches!(error, Error::Normalize(error) if error.kind() == NormalizeErrorKind::Constraint));
}

async fn a_narrowed_variant_is_refused_once_the_wider_one_was_recorded() {
    let f = Fixture::new(&[]).await;
    f.add(&Lent::to("Ann")).await.unwrap();
    f.sql("update eventstore_schemas set shape = replace(shape, '\"int32\"', '\"int64\"')").await;
    let refusal = assert_error(f.open_again().await, &["$.fee.amount: the type was narrowed"]).to_string();
    let token = refusal.split_once("accept_schema_change(\"").unwrap().1.split('"').next().unwrap();
    eventstore::EventStore::builder(f.db.pool.clone()).only([""; 0]).accept_schema_change(token).open().await.unwrap();
    f.open_again().await.unwrap();
}

async fn what_format_2_has_recorded_and_saved_stays_valid() {
    let f = Fixture::new(&[]).await;
    f.add(&Lent::to("Ann")).await.unwrap();
    f.titles().await;
    let saved = "select coalesce(max(fingerprint), 0) from eventstore_snapshots";
    eventstore_tests::until("a snapshot is saved", async || f.titles().await.is_empty() && f.number(saved).await != 0).await;
    assert_eq!(f.number(saved).await, 1_655_519_955_157_839_623, "commit 3742114 gives this fingerprint");

    // Format 2 has recorded this release, and then a later one with a new field, from which the service is rolled back.
    f.sql("delete from eventstore_schemas where shape like '%x-refined%'").await;
    let lent = "select shape from eventstore_schemas where name = 'shelf.lent'";
    let mut later: Value = sqlx::query_scalar::<_, String>(lent).fetch_one(&f.db.pool).await.unwrap().parse().unwrap();
    later["properties"]["due"] = true.into();
    f.sql(&format!("insert into eventstore_schemas (kind, name, version, shape, state) values ('event', 'shelf.lent', 1, '{later}', 'active')")).await;
    for _ in 0..2 {
        f.open_again().await.unwrap();
        assert_eq!(f.number("select count(*) from eventstore_schemas where name = 'shelf.lent'").await, 3);
    }
}

async fn a_new_name_is_recorded_although_its_shape_is_known() {
    let f = Fixture::new(&[]).await;
    f.add(&Added { title: "Emma".into() }).await.unwrap();
    f.sql("update eventstore_schemas set name = 'shelf.put' where name = 'shelf.added'").await;
    f.open_again().await.unwrap();
    // A release that drops the alias is held to this record alone.
    assert_eq!(f.number("select count(*) from eventstore_schemas where name = 'shelf.added'").await, 1);
}
