//! The schema guard in a store, and old and new releases side by side.

use super::support::*;

super::tests![
    a_change_that_orphans_stored_data_is_refused_with_its_field_and_its_remedy,
    harmless_edits_pass_and_the_old_release_still_starts,
    a_change_can_be_accepted_by_its_token,
    a_shape_without_stored_events_may_change_until_a_rollback_writes_some,
    a_release_that_has_written_events_starts_again_after_a_rollback,
    a_waiting_timer_is_stored_data,
    an_old_release_drops_a_timer_whose_unless_event_has_a_new_name,
    stored_versions_without_an_upcaster_are_refused,
    an_old_release_makes_a_newer_event_wait_until_the_upgrade,
    an_old_release_does_not_pass_over_an_event_that_a_newer_one_takes,
];

async fn a_change_that_orphans_stored_data_is_refused_with_its_field_and_its_remedy() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    let parts = [
        "`order.placed` version 1 (`Placed`, tests/releases/careless.rs:",
        "$.to.city: the field was removed or renamed",
        "$.to.town: the field is new and required",
        "`version = 2`",
        "`#[upcast(from = 1)]`",
    ];
    // Twice: a refusal must not record the shape.
    service.run(CARELESS, "append a 1").await.exits(1, &parts);
    service.run(CARELESS, "run --until-idle").await.exits(3, &parts);
    service.ok(FIRST, "run --until-idle").await;
    assert_eq!(service.delivered().await, [100]);
}

async fn harmless_edits_pass_and_the_old_release_still_starts() {
    let service = Service::new().await;
    for release in [FIRST, HARMLESS, FIRST, HARMLESS] {
        service.ok(release, "append a 1").await;
    }
    service.ok(HARMLESS, "verify").await.exits(0, &["Read 4 event(s): 0 failed"]);
    service.ok(FIRST, "run --until-idle").await;
    assert_eq!(service.delivered().await, [100, 200, 100, 200]);
}

fn token(refusal: &Ran) -> String {
    refusal.err.split_once("accept_schema_change(\"").unwrap().1.split('"').next().unwrap().to_owned()
}

async fn a_change_can_be_accepted_by_its_token() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    let token = token(&service.run(CARELESS, "append a 1").await);
    output(service.command(CARELESS, "append a 1").env("ACCEPT", "order.placed@1:00000000"), "").await.exits(1, &[]);
    output(service.command(CARELESS, "append a 1").env("ACCEPT", &token), "").await.exits(0, &[]);
    service.ok(CARELESS, "append a 1").await;
    service.run(CARELESS, "verify").await.exits(1, &["order/a", "$.to", "missing field `town`", "Read 3 event(s): 1 failed"]);
    // The token is for that change alone.
    output(service.command(HARMLESS, "append a 1").env("ACCEPT", &token), "").await.exits(1, &["$.to.town"]);
}

async fn a_shape_without_stored_events_may_change_until_a_rollback_writes_some() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 0").await;
    service.ok(CARELESS, "append a 0").await;
    service.ok(FIRST, "append a 1").await;
    service.run(CARELESS, "append a 0").await.exits(1, &["$.to.city"]);
}

async fn stored_versions_without_an_upcaster_are_refused() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    let refusal = service.run(FORGETFUL, "append a 1").await.exits(1, &["stored as version 1", "#[upcast(from = 1)]", "use that_crate as _;"]);
    service.ok(SECOND, "append a 1").await;
    output(service.command(FORGETFUL, "append a 0").env("ACCEPT", token(&refusal)), "").await.exits(0, &[]);
}

async fn an_old_release_makes_a_newer_event_wait_until_the_upgrade() {
    let service = Service::new().await;
    for (release, stream) in [(FIRST, "a"), (SECOND, "a"), (FIRST, "a"), (FIRST, "b")] {
        service.ok(release, &format!("append {stream} 1")).await;
    }
    for _ in 0..3 {
        service.ok(FIRST, "run --until-idle").await;
    }
    assert_eq!(service.delivered().await, [100, 100]);
    let waiting = service.ok(STANDALONE, "parked --json").await.json();
    assert_eq!((&waiting[0]["state"], &waiting[0]["attempts"]), (&"awaiting_upgrade".into(), &0.into()));
    assert!(waiting[0]["reason"].as_str().unwrap().contains("version 2 is newer than this program"));

    service.ok(SECOND, "run --until-idle").await;
    assert_eq!(service.delivered().await, [100, 100, 450, 100]);
    service.ok(STANDALONE, "status").await;
}

async fn a_release_that_has_written_events_starts_again_after_a_rollback() {
    let service = Service::new().await;
    for (release, count) in [(FIRST, 0), (CARELESS, 1), (FIRST, 0), (CARELESS, 0)] {
        service.ok(release, &format!("append a {count}")).await;
    }
    service.ok(CARELESS, "verify").await;
}

async fn an_old_release_does_not_pass_over_an_event_that_a_newer_one_takes() {
    let service = Service::new().await;
    for (release, stream) in [(FIRST, "a"), (RENAMING, "a"), (FIRST, "a"), (FIRST, "b")] {
        service.ok(release, &format!("append {stream} 1")).await;
    }
    // The second run finds the stream waiting, and must leave it so.
    for _ in 0..2 {
        service.ok(FIRST, "run --until-idle").await;
        assert_eq!(service.delivered().await, [100, 100]);
        service.ok(STANDALONE, "parked").await.exits(0, &["a newer release of this subscriber"]);
    }
    service.ok(RENAMING, "run --until-idle").await;
    assert_eq!(service.delivered().await, [100, 100, 700, 100]);
}

async fn a_waiting_timer_is_stored_data() {
    let service = Service::new().await;
    service.ok(FIRST, "schedule a").await;
    service.run(CARELESS, "append a 0").await.exits(1, &["$.to.city"]);
    service.run(FORGETFUL, "append a 0").await.exits(1, &["stored as version 1"]);
    service.run(CARELESS, "verify").await.exits(1, &["the timer", "missing field `town`"]);
    service.ok(SECOND, "verify").await.exits(0, &["Read 1 event(s): 0 failed"]);
}

async fn an_old_release_drops_a_timer_whose_unless_event_has_a_new_name() {
    let service = Service::new().await;
    service.ok(FIRST, "deadline paid").await;
    service.ok(FIRST, "deadline unpaid").await;
    service.ok(RENAMING, "append paid 1").await;
    service.run(FIRST, "run --until-idle").await;
    let tips = sqlx::query_scalar::<_, String>("select stream_id from eventstore_events where name = 'order.tipped'");
    assert_eq!(tips.fetch_all(&service.0.pool).await.unwrap(), ["unpaid"]);
}
