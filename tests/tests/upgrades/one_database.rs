//! A rolling deploy and a rollback.

use super::service::Service;
use crate::program::Release::{self, Format2, New};

with_each_old_release![
    the_old_release_works_through_a_migration_and_starts_again_after_it,
    each_release_retries_and_skips_what_the_other_has_parked,
];
eventstore_tests::old_release_tests![each_release_fires_the_timers_that_the_other_has_set];

async fn the_old_release_works_through_a_migration_and_starts_again_after_it(old: Release) {
    let service = Service::new().await;
    let old_loop = service.run(old).await;
    service.ok(old, "append a 1 5").await;
    service.until_delivered(&[("a", 1..=5)]).await;

    // The old loop is the only one, and has its statements prepared from before the migration.
    tokio::join!(service.ok(old, "append b 1 50"), service.ok(New, "append a 6 10"));
    service.until_delivered(&[("a", 1..=10), ("b", 1..=50)]).await;

    let new_loop = service.run(New).await;
    tokio::join!(service.ok(old, "append a 11 100"), service.ok(New, "append b 51 100"));
    service.until_delivered(&[("a", 1..=100), ("b", 1..=100)]).await;
    old_loop.stop().await;
    service.ok(old, "append a 101 105").await;
    service.until_delivered(&[("a", 1..=105), ("b", 1..=100)]).await;
    new_loop.stop().await;

    service.ok(New, "append a 106 110").await;
    service.call(old, "append b 101 105").env("MIGRATE", "false").ok().await;
    service.ok(old, "run --until-idle").await;
    service.until_delivered(&[("a", 1..=110), ("b", 1..=105)]).await;
    service.assert_sound(old).await;

    service.ok(New, "run --until-idle").await;
    service.until_delivered(&[("a", 1..=110), ("b", 1..=105)]).await;
    service.assert_sound(New).await;
}

/// In the second round it is the new release that creates the tables.
async fn each_release_retries_and_skips_what_the_other_has_parked(old: Release) {
    for (parks, mends) in [(old, New), (New, old)] {
        let service = Service::new().await;
        for stream in ["a", "b", "c"] {
            service.ok(parks, &format!("append {stream} 1 3")).await;
        }
        service.call(parks, "run --until-idle").env("FAIL_ON", "a,b").ok().await;
        service.ok(mends, "run --until-idle").await;
        service.until_delivered(&[("c", 1..=3)]).await;
        assert_eq!(service.call(mends, "parked").list().await.len(), 2);

        service.ok(mends, "retry delivery order/a").await;
        service.ok(mends, "skip delivery order/b --yes").await;
        service.ok(mends, "run --until-idle").await;
        service.until_delivered(&[("a", 1..=3), ("b", 2..=3), ("c", 1..=3)]).await;
        service.assert_sound(parks).await;
    }
}

async fn each_release_fires_the_timers_that_the_other_has_set() {
    for (sets, fires) in [(Format2, New), (New, Format2)] {
        let service = Service::new().await;
        service.ok(sets, "schedule a 1").await;
        for release in [fires, sets] {
            service.ok(release, "run --until-idle").await;
            service.until_delivered(&[("a", 1..=1)]).await;
            service.assert_sound(release).await;
        }
    }
}
