//! Opening the files that format 1 wrote. `scripts/format-1-fixtures` says what is in them.

use eventstore::Value;
use eventstore_tests::TestBackend;

use super::Db;
use super::service::{Service, Stream, fixture};
use crate::exchange::Exchange;
use crate::program::Release::{Format1, New};

super::tests![the_backlog_is_handled_once_and_parked_streams_are_retried];
eventstore_tests::old_release_tests![everything_reads_as_format_1_reads_it, the_lock_file_passes_unchanged];

mod with_servers {
    use super::*;

    eventstore_tests::server_tests![the_quarantine_is_retried_and_the_producer_fills_the_hole];
}

/// What the depot has delivered once its backlog is done. The first event of `skipped` stays skipped.
const AFTER_THE_BACKLOG: [Stream; 5] =
    [("handled", 1..=3), ("old", 1..=4), ("skipped", 2..=3), ("backlog", 1..=6), ("shop/whole", 1..=3)];
const PARKED: [Stream; 3] = [("parked-1", 1..=3), ("parked-2", 1..=2), ("shop/parked-1", 1..=2)];

/// A later release may list more fields.
#[track_caller]
fn assert_has_fields_of(new: &Value, old: &Value) {
    for (field, value) in old.as_object().unwrap() {
        assert_eq!(&new[field], value, "`{field}` of {old}");
    }
}

async fn everything_reads_as_format_1_reads_it() {
    let (untouched, migrated) = (Service::from_fixture("depot").await, Service::from_fixture("depot").await);
    if Db::IS_POSTGRES {
        assert_eq!(migrated.number("select count(*) from eventstore_pending").await, 3);
    }
    migrated.ok(New, "migrate").await;
    for (service, release) in [(&untouched, Format1), (&migrated, New)] {
        let verified = &service.call(release, "verify").list().await[0];
        assert_eq!((&verified["read"], &verified["failed"]), (&27.into(), &0.into()));
    }
    let listings =
        [("tail -n 100", 27), ("parked", 3), ("skipped", 1), ("holes", 2), ("quarantine", 1), ("quarantine show 1", 1)];
    for (listing, count) in listings {
        let (old, new) = (untouched.call(Format1, listing).list().await, migrated.call(New, listing).list().await);
        assert_eq!((old.len(), new.len()), (count, count), "{listing}");
        new.iter().zip(&old).for_each(|(new, old)| assert_has_fields_of(new, old));
    }
    let body = migrated.call(New, "quarantine show 1").list().await[0]["body"].clone();
    let message: Value = serde_json::from_str(body.as_str().unwrap()).unwrap();
    assert_eq!(message["data"]["note"], "x".repeat(2000));
}

async fn the_backlog_is_handled_once_and_parked_streams_are_retried() {
    let (depot, held_back) = (Service::from_fixture("depot").await, [("shop/hole", 1..=1)]);
    for _ in 0..2 {
        depot.ok(New, "run --until-idle").await;
        depot.until_delivered(&[&AFTER_THE_BACKLOG[..], &held_back].concat()).await;
    }
    assert_eq!(depot.call(New, "parked").list().await.len(), PARKED.len());

    depot.ok(New, "retry delivery --all").await;
    depot.ok(New, "append new 1 2").await;
    depot.ok(New, "append parked-2 3 3").await;
    depot.ok(New, "run --until-idle").await;
    let retried = [("parked-1", 1..=3), ("parked-2", 1..=3), ("shop/parked-1", 1..=2), ("new", 1..=2)];
    depot.until_delivered(&[&AFTER_THE_BACKLOG[..], &held_back, &retried].concat()).await;
    assert_eq!(depot.call(New, "show order/parked-2").list().await[2]["sequence"], 3);
    assert!(depot.call(New, "parked").list().await.is_empty());
    depot.ok(New, "verify").await;
}

async fn the_quarantine_is_retried_and_the_producer_fills_the_hole() {
    let exchange = Exchange::new();
    let depot = Service::from_fixture("depot").await.named("depot", &exchange);
    let shop = Service::from_fixture("shop").await.named("shop", &exchange);

    // The shop is down, so only the retry can bring the large event.
    let depot_loop = depot.run(New).await;
    depot.ok(New, "retry delivery --all").await;
    depot.ok(New, "quarantine retry 1").await;
    let before = [&AFTER_THE_BACKLOG[..], &PARKED, &[("shop/large", 1..=2)]].concat();
    depot.until_delivered(&[&before[..], &[("shop/hole", 1..=1)]].concat()).await;
    assert_eq!(depot.call(New, "holes").list().await[0]["held"], 2);

    let shop_loop = shop.run(New).await;
    shop.ok(New, "append hole 5 5").await;
    depot.until_delivered(&[&before[..], &[("shop/hole", 1..=5), ("shop/unpublished", 1..=2)]].concat()).await;
    // The shop has the same subscriber, so it catches up on the depot's backlog.
    let own = [("whole", 1..=3), ("parked-1", 1..=2), ("hole", 1..=5), ("large", 1..=2), ("unpublished", 1..=2)];
    let imported = [
        ("depot/handled", 1..=3),
        ("depot/old", 1..=4),
        ("depot/parked-1", 1..=3),
        ("depot/parked-2", 1..=2),
        ("depot/skipped", 1..=3),
        ("depot/backlog", 1..=6),
    ];
    shop.until_delivered(&[&own[..], &imported].concat()).await;
    for service in [&depot, &shop] {
        service.assert_sound(New).await;
    }
    depot_loop.stop().await;
    shop_loop.stop().await;
    exchange.delete().await;
}

async fn the_lock_file_passes_unchanged() {
    let folder = tempfile::tempdir().unwrap();
    let (original, copy) = (fixture("schemas.lock.json"), folder.path().join("schemas.lock.json"));
    std::fs::copy(&original, &copy).unwrap();
    // The two programs are crates of different names.
    let read = |path: &std::path::Path| std::fs::read_to_string(path).unwrap().replace("format_1_peer.", "peer.").parse::<eventstore::Value>().unwrap();
    New.command("lock check").arg(&copy).ok().await;
    assert_eq!(read(&copy), read(&original));

    // An update would record any shape that this release describes differently. It may only add details.
    New.command("lock update").arg(&copy).ok().await;
    let updated = read(&copy);
    for kind in ["events", "values"] {
        for (name, versions) in read(&original)[kind].as_object().unwrap() {
            for (version, shapes) in versions.as_object().unwrap() {
                let now = updated[kind][name][version].as_array().unwrap();
                assert_eq!(now[0], shapes[0]);
                assert!(now.iter().all(|shape| without_details(shape) == shapes[0]), "{now:#?}");
            }
        }
    }
    Format1.command("lock check").arg(&copy).ok().await;
}

fn without_details(shape: &eventstore::Value) -> eventstore::Value {
    use eventstore::Value::{Array, Object};
    match shape {
        Object(keywords) => {
            let kept = keywords.iter().filter(|(key, _)| !["x-details", "x-written"].contains(&key.as_str()));
            let kept: serde_json::Map<_, _> = kept.map(|(key, value)| (key.clone(), without_details(value))).collect();
            if kept.is_empty() && !keywords.is_empty() { true.into() } else { kept.into() }
        }
        Array(items) => items.iter().map(without_details).collect(),
        other => other.clone(),
    }
}
