//! `import` of files without sequences, and what becomes of such events.

use std::time::Duration;

use eventstore::{StreamKey, Value, json};
use eventstore_tests::assert_error;

use super::support::{Fixture, line, lines};
use crate::library::{Added, Lent};

super::tests![
    a_file_without_sequences_is_imported_once,
    an_id_is_another_event_when_it_has_another_source,
    importing_again_revives_nothing_that_was_blanked_or_erased,
    importing_again_after_a_prune_repeats_nothing,
    a_json_array_is_imported_however_it_is_laid_out,
    a_bad_array_is_named_and_nothing_is_imported,
    imported_events_are_renamed_split_and_retired_as_any_other,
];

fn added(id: usize) -> Value {
    line(&id.to_string(), "shelf.added", json!({ "title": format!("book {id}") }))
}

fn lent() -> Value {
    line("loan", "shelf.lent", serde_json::to_value(Lent::to("Annie")).unwrap())
}

const EVENTS: &str = "select count(*) from eventstore_events";

async fn a_file_without_sequences_is_imported_once() {
    let f = Fixture::new(&[]).await;
    // It has more events than one batch, and repeats its first at the end.
    let mut events = Vec::from_iter((0..600).chain([0]).map(added));
    events[1]["eventstoreimported"] = true.into();
    assert_eq!(f.import(&lines(&events), &[]).await.unwrap(), "Imported 600 event(s). Skipped 1 that the store already has.\n");
    f.add(&Added { title: "own".into() }).await.unwrap();
    events.push(added(600));
    assert_eq!(f.import(&lines(&events), &[]).await.unwrap(), "Imported 1 event(s). Skipped 601 that the store already has.\n");
    assert_eq!(f.titles().await[598..], ["book 599", "own", "book 600"]);

    let mut exported: Vec<Value> = f.command(&["export"]).await.unwrap().lines().map(|line| line.parse().unwrap()).collect();
    let moved = Fixture::new(&[]).await;
    moved.import(&lines(&exported), &[]).await.unwrap();
    exported.iter_mut().for_each(|event| drop(event.as_object_mut().unwrap().remove("streamsequence")));
    for store in [&f, &moved] {
        store.import(&(lines(&events) + &lines(&exported)), &[]).await.unwrap();
        assert_eq!(store.number(EVENTS).await, 602);
    }
}

async fn an_id_is_another_event_when_it_has_another_source() {
    let f = Fixture::new(&[]).await;
    let from = |source: &str| {
        let mut event = added(1);
        event["source"] = source.into();
        event
    };
    f.import(&lines(&[from("north"), from("south")]), &[]).await.unwrap();
    f.import(&lines(&[from("south"), from("east")]), &[]).await.unwrap();
    assert_eq!(f.number(EVENTS).await, 3);
}

async fn importing_again_revives_nothing_that_was_blanked_or_erased() {
    let (f, file) = (Fixture::new(&[]).await, lines(&[added(1), lent()]));
    f.import(&file, &[]).await.unwrap();
    f.store.admin().blank(&StreamKey::new("shelf", "s"), None, &["/title"]).await.unwrap();
    f.command(&["erase", "reader-1", "--yes"]).await.unwrap();
    f.import(&file, &[]).await.unwrap();
    assert_eq!(f.titles().await, [""]);
    let stored = f.store.read("shelf", "s").await.unwrap();
    assert_eq!((stored.len(), stored[1].decode::<Lent>().unwrap().to.get()), (2, None));
}

async fn importing_again_after_a_prune_repeats_nothing() {
    let f = Fixture::new(&[]).await;
    let dated = |id: usize, year: u32| {
        let mut event = added(id);
        event["time"] = format!("{year}-01-01T00:00:00Z").into();
        event
    };
    f.import(&lines(&[dated(1, 2001)]), &[]).await.unwrap();
    assert_eq!(f.store.admin().prune("shelf", Duration::from_secs(60)).await.unwrap().deleted, 1);
    for doubtful in [dated(1, 2001), added(1)] {
        assert_error(f.import(&lines(&[doubtful]), &[]).await, &["line 1 ", "was pruned", "--pruned"]);
    }
    assert_eq!(f.number(EVENTS).await, 0);
    f.import(&lines(&[dated(2, 2002)]), &[]).await.unwrap();
    f.import(&lines(&[dated(2, 2002), added(3)]), &["--pruned"]).await.unwrap();
    assert_eq!(f.number(EVENTS).await, 2);
}

async fn a_json_array_is_imported_however_it_is_laid_out() {
    let awkward = line("awkward", "shelf.added", json!({ "title": "a \\\" ], [{ \\" }));
    let batch = json!([added(1), awkward, lent()]);
    let per_line = format!("[]\n{}\n{}\n{}", json!([batch[0]]), batch[1], json!([batch[2]]));
    for text in [batch.to_string(), format!("\u{feff}\r\n {batch:#}\n"), per_line] {
        let f = Fixture::new(&[]).await;
        assert_eq!(f.import(&text, &[]).await.unwrap(), "Imported 3 event(s).\n");
        assert_eq!(f.titles().await, ["book 1", "a \\\" ], [{ \\"]);
        assert!(!f.db.holds("Annie").await);
        assert_eq!(f.command(&["export", "--personal"]).await.unwrap().lines().count(), 3);
    }
    // The limit on a line's length holds for each event of an array, and not for the whole.
    let large = Value::from_iter((0..8).map(|id| line(&id.to_string(), "shelf.added", json!({ "title": "x".repeat(500_000) }))));
    assert_eq!(Fixture::new(&[]).await.import(&large.to_string(), &[]).await.unwrap(), "Imported 8 event(s).\n");
}

async fn a_bad_array_is_named_and_nothing_is_imported() {
    let (f, good) = (Fixture::new(&[]).await, added(1));
    for (text, cause) in [
        (format!("[{good},\n{{}}]"), "`specversion` is missing"),
        (format!("[{good},\n7]"), "not a CloudEvent"),
        (format!("[{good},\n]"), "not a CloudEvent"),
        (format!("[{good},\n{good} {good}]"), "not a CloudEvent"),
        (format!("[{good},\n{good}"), "ends inside the array"),
        (format!("[{good},\n\"{}\"]", "x".repeat(4 << 20)), "longer than"),
    ] {
        assert_error(f.import(&text, &[]).await, &["item 2 of the array, on line 2 ", cause]);
    }
    assert_eq!(f.number(EVENTS).await, 0);
}

async fn imported_events_are_renamed_split_and_retired_as_any_other() {
    let file = lines(&[
        line("1", "shelf.put", json!({ "title": "a" })),
        line("2", "shelf.filled", json!({ "titles": ["b", "c"] })),
        line("3", "shelf.dusted", json!(null)),
    ]);
    let f = Fixture::new(&["catalogue", "newsletter"]).await;
    f.import(&file, &["--as-history"]).await.unwrap();
    f.store.run_until_idle().await.unwrap();
    assert_eq!(f.seen.take(), ["a of 3", "b of 3", "c of 3"]);

    // Blanking the whole reaches its parts, also past a snapshot and in a replay.
    eventstore_tests::until("a snapshot is saved", async || f.titles().await.len() == 3 && f.number("select count(*) from eventstore_snapshots").await > 0).await;
    f.store.admin().blank(&StreamKey::new("shelf", "s"), Some("shelf.filled"), &["/titles/*"]).await.unwrap();
    assert_eq!(f.titles().await, ["a", "", ""]);
    f.import(&file, &[]).await.unwrap();
    f.store.replay("catalogue").await.unwrap();
    f.store.run_until_idle().await.unwrap();
    assert_eq!(f.seen.take(), ["a of 3", " of 3", " of 3"]);
}
