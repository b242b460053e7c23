//! A database knows its service's name.

use eventstore_tests::assert_error;

use super::support::Fixture;

super::tests![a_second_service_name_is_refused, a_rename_is_recorded];

async fn a_second_service_name_is_refused() {
    let f = Fixture::with(&[], |builder| builder.service("orders")).await;
    let open = |name: &str| f.builder_on(f.db.pool.clone()).service(name).open();
    assert_error(open("billing").await, &["\"orders\"", "\"billing\"", ".renamed_from(\"orders\")"]);
    open("orders").await.unwrap();
    f.another(|without_a_name| without_a_name).await;
}

async fn a_rename_is_recorded() {
    let f = Fixture::with(&[], |builder| builder.service("odrers")).await;
    let named = |name: &str| f.builder_on(f.db.pool.clone()).service(name);
    assert_error(named("orders").renamed_from("billing").open().await, &["belongs to the service \"odrers\""]);
    for _ in 0..2 {
        named("orders").renamed_from("odrers").open().await.unwrap();
    }
    named("orders").open().await.unwrap();
    // Nothing was ever published under it, so the first name is gone for good.
    assert_error(named("odrers").open().await, &["belongs to the service \"orders\""]);
}
