//! Personal values, and their erasure within one service.

use eventstore::admin::{HeldIn, IncidentKind};
use eventstore::{EventSet, Normalizer, Personal, Recorded, StreamKey, SubjectErased, json};
use eventstore_tests::{PATIENCE, assert_error, until};
use futures_util::{StreamExt, TryStreamExt};

use super::support::{Fixture, MINUTE, Store};
use crate::guests::*;

super::tests![
    an_erasure_counts_from_its_commit_in_every_process_and_for_later_events,
    values_nest_and_each_goes_with_its_own_subject,
    upcasters_timers_and_snapshots_keep_nothing_in_the_clear,
    a_subscriber_hears_of_an_erasure_and_can_erase,
    errors_that_quote_a_value_go_with_it,
    a_damaged_or_moved_value_or_a_missing_key_is_an_error,
    a_follower_that_has_read_ahead_forgets,
    master_keys_wrap_and_rotate,
    erasures_are_exported_and_applied_to_a_restored_key,
    no_copy_of_a_destroyed_key_is_left,
    all_that_is_held_about_a_subject_is_exported,
    clear_fields_are_blanked_unless_the_event_would_no_longer_read,
    bad_subjects_and_forged_forms_are_refused,
    blanking_reaches_the_timers_of_the_stream,
    status_counts_the_keys_that_no_master_key_wraps,
    an_erasure_spares_the_snapshots_of_other_subjects,
    snapshots_and_erasures_of_format_2_count,
    a_load_between_two_erasures_of_one_transaction_saves_no_wrong_snapshot,
    blanking_takes_an_event_by_its_present_name_and_needs_one_connection,
];

const ANN: &str = "Annabelle";
const BOB: &str = "Bobbington";

async fn stored(store: &Store) -> Vec<Recorded> {
    store.read("guest", "rooms").await.unwrap()
}

async fn all<E: EventSet>(store: &Store) -> Vec<E> {
    stored(store).await.iter().map(|event| event.decode().unwrap()).collect()
}

async fn names(store: &Store) -> Vec<String> {
    all::<Came>(store).await.into_iter().map(|event| event.name.into_inner().unwrap_or("?".to_owned())).collect()
}

async fn with_ann_and_bob(only: &[&'static str]) -> Fixture {
    let f = Fixture::new(only).await;
    f.add("rooms", &came("a", ANN)).await;
    f.add("rooms", &came("b", BOB)).await;
    f
}

async fn erase(f: &Fixture, subject: &str) {
    assert!(f.admin().erase(subject, None).await.unwrap());
}

async fn an_erasure_counts_from_its_commit_in_every_process_and_for_later_events() {
    let f = with_ann_and_bob(&[]).await;
    let other = f.another(|builder| builder).await;
    assert!(!f.db.holds(ANN).await && !format!("{:?}{:?}", stored(&f).await, all::<Came>(&f).await).contains(ANN));
    for commits in [false, true] {
        let mut tx = f.begin().await.unwrap();
        assert!(f.erase(&mut tx, "a").await.unwrap() && !f.erase(&mut tx, "a").await.unwrap());
        assert_eq!(names(&other).await, [ANN, BOB]);
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    erase(&f, "never seen").await;
    f.add("rooms", &came("a", ANN)).await;
    f.add("rooms", &came("never seen", ANN)).await;
    assert_eq!(names(&other).await, ["?", BOB, "?", "?"]);
    assert_eq!(all::<Came>(&other).await[0], Came { room: 7, name: Personal::erased("a") });
    assert_eq!(f.number("select count(key) from eventstore_keys").await, 1);
}

async fn values_nest_and_each_goes_with_its_own_subject() {
    let f = Fixture::new(&[]).await;
    let member = |subject, child| Personal::new(subject, Member { age: Some(u128::MAX), child });
    let mut event = Grouped { members: vec![member("a", Personal::new("c", Some(ANN.to_owned()))), member("b", Personal::new("d", None))] };
    f.add("rooms", &event).await;
    assert_eq!(all::<Grouped>(&f).await, [event.clone()]);
    erase(&f, "c").await;
    event.members[0] = member("a", Personal::erased("c"));
    assert_eq!(all::<Grouped>(&f).await, [event.clone()]);
    erase(&f, "b").await;
    event.members[1] = Personal::erased("b");
    assert_eq!(all::<Grouped>(&f).await, [event]);
}

async fn upcasters_timers_and_snapshots_keep_nothing_in_the_clear() {
    let f = Fixture::new(&[]).await;
    f.add("rooms", &CameV1 { name: came("a", ANN).name }).await;
    let mut tx = f.begin().await.unwrap();
    for (subject, name, minutes) in [("b", BOB, 1), ("a", ANN, 2), ("a", ANN, 9)] {
        f.schedule(&mut tx, "rooms", &came(subject, name)).after(MINUTE * minutes).await.unwrap();
    }
    tx.commit().await.unwrap();
    f.clock.advance(MINUTE * 2);
    f.settle().await;
    assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, ["ANNABELLE", BOB, ANN]);
    until("the snapshot is saved", async || f.number("select count(*) from eventstore_snapshots").await == 1).await;
    assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, ["ANNABELLE", BOB, ANN]);
    assert!(!f.db.holds(ANN).await && !f.db.holds(BOB).await);

    erase(&f, "a").await;
    assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, ["?", BOB, "?"]);
    f.clock.advance(MINUTE * 9);
    f.settle().await;
    assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, ["?", BOB, "?", "?"]);
}

async fn a_subscriber_hears_of_an_erasure_and_can_erase() {
    let f = with_ann_and_bob(&["desk"]).await;
    f.settle().await;
    assert_eq!(f.effects("desk").await, [9, 10]);
    let wish = f.add("post", &Wrote { subject: 'a', text: "Forget me.".to_owned(), to: vec![] }).await;
    f.settle().await;
    assert_eq!((f.effects("desk").await, names(&f).await), (vec![10], vec!["?".to_owned(), BOB.to_owned()]));
    let erasure = f.read("_subject", "a").await.unwrap().remove(0);
    assert_eq!((erasure.decode::<SubjectErased>().unwrap().subject.as_str(), erasure.causation_id()), ("a", Some(wish.id.as_str())));
    f.replay("desk").await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("desk").await, [10, 10]);
}

async fn errors_that_quote_a_value_go_with_it() {
    let f = Fixture::new(&["quoting", "quoting.bulk", "quoting.reactor"]).await;
    f.add("rooms", &came("a", ANN)).await;
    f.add("skipped", &came("a", ANN)).await;
    f.add("other", &came("b", BOB)).await;
    f.add("post", &Wrote { subject: 'x', text: String::new(), to: vec![] }).await;
    for _ in 0..3 {
        f.settle().await;
        f.clock.advance(MINUTE);
    }
    f.admin().skip("quoting", &StreamKey::new("guest", "skipped"), 1).await.unwrap();
    f.settle().await;
    let quotes = async |name| format!("{:?}{:?}", f.waiting().await, f.admin().skipped(9).await.unwrap()).matches(name).count();
    assert_eq!((quotes(ANN).await, quotes(BOB).await), (7, 3));
    assert!(!f.db.holds(ANN).await && !format!("{:?}", f.status().await.unwrap()).contains(ANN));

    erase(&f, "a").await;
    assert_eq!((quotes(ANN).await, quotes(BOB).await, quotes("has been erased").await), (0, 3, 7));
    f.admin().retry_all("quoting.bulk").await.unwrap();
    f.settle().await;
    assert_eq!(f.admin().waiting(Some("quoting.bulk"), 9).await.unwrap().len(), 1);
}

async fn a_damaged_or_moved_value_or_a_missing_key_is_an_error() {
    for (damage, says) in [
        (r#"update eventstore_events set payload = replace(payload, '"sealed":"', '"sealed":"AAAA') where sequence = 1"#, "is damaged"),
        (r#"update eventstore_events set payload = replace(payload, '"a"', '"b"') where sequence = 1"#, "is damaged"),
        ("update eventstore_keys set key = 'x' where subject = 'a'", "is damaged"),
        ("update eventstore_keys set key = null where subject = 'a'", "is damaged"),
        ("delete from eventstore_keys where subject = 'a'", "is missing"),
    ] {
        let f = with_ann_and_bob(&["desk"]).await;
        f.sql(damage).await;
        let events = stored(&f).await;
        assert_error(events[0].decode::<Came>(), &[says]);
        assert_eq!(events[1].decode::<Came>().unwrap(), came("b", BOB));
        assert_error(f.load::<Register>("rooms").await, &[says]);
        f.settle().await;
        assert!(f.effects("desk").await.is_empty() && format!("{:?}", f.the_waiting_one().await).contains(says));
    }
}

async fn a_follower_that_has_read_ahead_forgets() {
    let f = with_ann_and_bob(&[]).await;
    let mut follower = f.read_all().follow();
    let mut next = async || tokio::time::timeout(PATIENCE, follower.next()).await.unwrap().unwrap().unwrap().decode::<Came>().unwrap();
    assert_eq!(next().await, came("a", ANN));
    erase(&f, "b").await;
    // What is in hand is good for a stated time, which is the thing to wait for.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert_eq!(next().await.name, Personal::erased("b"));
}

async fn master_keys_wrap_and_rotate() {
    let f = with_ann_and_bob(&[]).await;
    let with = async |keys: &[u8]| f.another(|builder| builder.master_keys(keys.iter().map(|byte| [*byte; 32]))).await;
    let first = with(&[1]).await;
    assert_eq!(names(&first).await, [ANN, BOB]);
    assert_eq!((first.admin().rewrap_keys().await.unwrap(), first.admin().rewrap_keys().await.unwrap()), (2, 0));
    let second = with(&[2]).await;
    for store in [&f.store, &second] {
        assert_error(stored(store).await[0].decode::<Came>(), &["master_keys"]);
        assert_error(store.admin().rewrap_keys().await, &["master_keys"]);
        assert_error(store.append(&mut store.begin().await.unwrap(), "rooms", &came("a", ANN)).await, &["master_keys"]);
    }
    erase(&f, "a").await;
    assert_eq!(with(&[2, 1]).await.admin().rewrap_keys().await.unwrap(), 1);
    assert_eq!(names(&second).await, ["?", BOB]);
}

async fn erasures_are_exported_and_applied_to_a_restored_key() {
    let f = with_ann_and_bob(&[]).await;
    let key: String = sqlx::query_scalar("select key from eventstore_keys where subject = 'a'").fetch_one(&f.db.pool).await.unwrap();
    assert!(f.db.holds(&key).await);
    erase(&f, "a").await;
    assert!(!f.db.holds(&key).await);
    f.admin().erase("b", Some("shop")).await.unwrap();
    let erasures: Vec<_> = f.admin().erasures().try_collect().await.unwrap();
    assert_eq!(Vec::from_iter(erasures.iter().map(|one| (one.subject.as_str(), one.source.as_deref()))), [("a", None), ("b", Some("shop"))]);

    f.sql(format!("update eventstore_keys set key = '{key}', erased_at = null where subject = 'a'")).await;
    assert_eq!(names(&f).await, [ANN, BOB]);
    for erasure in erasures {
        f.admin().erase(&erasure.subject, erasure.source.as_deref()).await.unwrap();
    }
    assert_eq!(names(&f).await, ["?", BOB]);
}

async fn no_copy_of_a_destroyed_key_is_left() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    for n in 0..200 {
        f.append(&mut tx, "rooms", &came(&(n * 37 % 200).to_string(), ANN)).await.unwrap();
    }
    tx.commit().await.unwrap();
    let keys: Vec<(String, String)> = sqlx::query_as("select subject, key from eventstore_keys order by subject limit 12").fetch_all(&f.db.pool).await.unwrap();
    for (subject, key) in keys {
        erase(&f, &subject).await;
        assert!(!f.db.holds(&key).await, "{subject}");
    }
}

async fn all_that_is_held_about_a_subject_is_exported() {
    let f = with_ann_and_bob(&[]).await;
    let parent = Personal::new("b", Member { age: Some(987_654), child: Personal::new("a", Some(ANN.to_owned())) });
    f.add("trip", &Grouped { members: vec![parent] }).await;
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, "later", &came("a", ANN)).after(MINUTE).await.unwrap();
    tx.commit().await.unwrap();
    let held = f.admin().held_about("a").await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|one| one.place)), [HeldIn::Timer, HeldIn::Event, HeldIn::Event]);
    let text = json!(held).to_string();
    assert!(text.matches(ANN).count() == 3 && !text.contains(BOB) && !text.contains("987654,"), "{text}");
    erase(&f, "a").await;
    assert!(f.admin().held_about("a").await.unwrap().is_empty());
}

async fn clear_fields_are_blanked_unless_the_event_would_no_longer_read() {
    let (f, stream) = (Fixture::new(&[]).await, StreamKey::new("guest", "rooms"));
    let wrote = |text: &str, name: &str| Wrote { subject: 's', text: text.to_owned(), to: vec![json!({ "name": name, "n": 1 }); 2] };
    f.add("rooms", &wrote(ANN, ANN)).await;
    let admin = f.admin();
    assert_error(admin.blank(&stream, None, &["/text", "/subject"]).await, &["would no longer read", "nothing was blanked"]);
    assert_error(admin.blank(&stream, None, &["/text", "/txet"]).await, &["has the field \"/txet\""]);
    assert_error(admin.blank(&stream, None, &["text"]).await, &["no JSON pointer"]);
    assert!(f.db.holds(ANN).await && admin.incidents(9).await.unwrap().is_empty());

    assert_eq!(admin.blank(&stream, Some("guest.wrote"), &["/text", "/to/*/name"]).await.unwrap(), 1);
    assert_eq!(all::<Wrote>(&f).await, [wrote("", "")]);
    assert!(!f.db.holds(ANN).await);
    assert_eq!(admin.incidents(9).await.unwrap()[0].kind, IncidentKind::Blanked);
}

async fn bad_subjects_and_forged_forms_are_refused() {
    let f = with_ann_and_bob(&[]).await;
    let (erasure, sealed): (SubjectErased, _) = (serde_json::from_value(json!({ "subject": "a" })).unwrap(), stored(&f).await[0].payload().parse().unwrap());
    let mut tx = f.begin().await.unwrap();
    assert_error(f.append(&mut tx, "rooms", &came("", ANN)).await, &["the subject \"\" is not valid"]);
    assert_error(f.erase(&mut tx, "").await, &["subject"]);
    assert_error(f.append(&mut tx, "a", &erasure).await, &["call `erase`"]);
    assert_error(f.append(&mut tx, "rooms", &Wrote { subject: 's', text: String::new(), to: vec![sealed] }).await, &["encrypted already"]);
    assert_error(Normalizer::new().unwrap().normalize(&came("a", ANN)), &["Personal"]);
}

async fn blanking_reaches_the_timers_of_the_stream() {
    let f = Fixture::new(&[]).await;
    let wrote = |text: &str| Wrote { subject: 's', text: text.to_owned(), to: vec![] };
    f.add("rooms", &wrote(ANN)).await;
    let mut tx = f.begin().await.unwrap();
    for (stream, text) in [("rooms", ANN), ("only a timer", ANN), ("other", BOB)] {
        f.schedule(&mut tx, stream, &wrote(text)).after(MINUTE).await.unwrap();
    }
    tx.commit().await.unwrap();
    for (stream, count) in [("rooms", 2), ("only a timer", 1)] {
        assert_eq!(f.admin().blank(&StreamKey::new("guest", stream), None, &["/text"]).await.unwrap(), count);
    }
    f.clock.advance(MINUTE);
    f.settle().await;
    assert_eq!(all::<Wrote>(&f).await, [wrote(""), wrote("")]);
    assert!(!f.db.holds(ANN).await && f.db.holds(BOB).await);
}

async fn finding(store: &Store, code: &str) -> Option<String> {
    store.status().await.unwrap().findings.into_iter().find(|finding| finding.code == code).map(|finding| finding.message)
}

async fn status_counts_the_keys_that_no_master_key_wraps() {
    let f = with_ann_and_bob(&[]).await;
    assert_eq!(finding(&f, "unwrapped_keys").await, None);
    let guarded = f.another(|builder| builder.master_keys([[1; 32]])).await;
    let warning = finding(&guarded, "unwrapped_keys").await.unwrap();
    assert!(warning.starts_with("2 key(s)") && warning.contains("rewrap-keys"), "{warning}");
    guarded.admin().rewrap_keys().await.unwrap();
    assert_eq!(guarded.status().await.unwrap().warnings, [""; 0]);

    // The first process still runs without the master key.
    f.add("rooms", &came("c", "Cy")).await;
    for store in [&f.store, &guarded] {
        assert!(finding(store, "unwrapped_keys").await.unwrap().starts_with("1 key(s)"));
    }
    assert!(finding(&f, "no_master_key").await.unwrap().contains("master_keys"));
}

async fn an_erasure_spares_the_snapshots_of_other_subjects() {
    let f = Fixture::new(&[]).await;
    let load = async |stream: &str| f.load::<Register>(stream).await.unwrap().state.0;
    let until_saved = async |sequences: i64| {
        until("the snapshots are saved", async || f.number("select cast(coalesce(sum(sequence), 0) as bigint) from eventstore_snapshots").await == sequences).await;
    };
    for (stream, subject, name) in [("ann", "a", ANN), ("ann", "c", "Cy"), ("bob", "b", BOB), ("bob", "c", "Cy")] {
        f.add(stream, &came(subject, name)).await;
    }
    assert_eq!([load("ann").await, load("bob").await], [[ANN, "Cy"], [BOB, "Cy"]]);
    until_saved(4).await;
    // The next snapshot is folded from this one, and must know its subjects too.
    f.add("bob", &came("d", "Di")).await;
    f.add("bob", &came("d", "Di")).await;
    load("bob").await;
    until_saved(6).await;
    // Only the snapshot has the rooms' events in a form that reads.
    f.sql(r#"update eventstore_events set payload = replace(payload, '"room":7', '"room":-7') where stream_id = 'bob'"#).await;

    for subject in ["a", "never seen"] {
        erase(&f, subject).await;
        for _ in 0..2 {
            assert_eq!((load("ann").await, load("bob").await.len()), (vec!["?".to_owned(), "Cy".to_owned()], 4));
        }
    }
    assert!(!f.db.holds(BOB).await);
    f.sql(r#"update eventstore_events set payload = replace(payload, '"room":-7', '"room":7')"#).await;
    erase(&f, "b").await;
    assert_eq!(load("bob").await, ["?", "Cy", "Di", "Di"]);
}

async fn until_snapshot_at(f: &Fixture, sequence: i64) {
    let saved = "select coalesce(max(sequence), 0) from eventstore_snapshots";
    until("the snapshot is saved", async || f.number(saved).await == sequence).await;
}

async fn snapshots_and_erasures_of_format_2_count() {
    for is_saved_by_format_2 in [false, true] {
        let f = with_ann_and_bob(&[]).await;
        f.load::<Register>("rooms").await.unwrap();
        until_snapshot_at(&f, 2).await;
        if is_saved_by_format_2 {
            f.sql("update eventstore_snapshots set state_hash = null, spare = null").await;
        }
        f.add("rooms", &came("c", "Cy")).await;
        f.add("rooms", &came("c", "Cy")).await;
        f.sql(r#"update eventstore_events set payload = replace(payload, '"room":7', '"room":-7') where sequence <= 2"#).await;
        assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, [ANN, BOB, "Cy", "Cy"]);
        until_snapshot_at(&f, 4).await;
        f.sql(r#"update eventstore_events set payload = replace(payload, '"room":-7', '"room":7')"#).await;

        // This is all that an erasure by format 2 does to the keys.
        f.sql("update eventstore_keys set key = null, erased_at = 1 where subject = 'a'; update eventstore_keys set key = null, generation = 5 where subject = ''").await;
        assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, ["?", BOB, "Cy", "Cy"]);
    }
}

async fn a_load_between_two_erasures_of_one_transaction_saves_no_wrong_snapshot() {
    let f = with_ann_and_bob(&[]).await;
    let mut tx = f.begin().await.unwrap();
    f.erase(&mut tx, "b").await.unwrap();
    let mut undone = sqlx::Acquire::begin(&mut tx).await.unwrap();
    f.erase(&mut undone, "a").await.unwrap();
    assert_eq!(f.load::<Register>("rooms").within(&mut undone).await.unwrap().state.0, ["?", "?"]);
    undone.rollback().await.unwrap();
    tx.commit().await.unwrap();
    until("a snapshot is saved", async || {
        assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, [ANN, "?"]);
        f.number("select count(*) from eventstore_snapshots").await == 1
    })
    .await;
    assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, [ANN, "?"]);
}

async fn blanking_takes_an_event_by_its_present_name_and_needs_one_connection() {
    let f = Fixture::new(&[]).await;
    for _ in 0..2 {
        f.add("rooms", &Wrote { subject: 's', text: ANN.to_owned(), to: vec![] }).await;
    }
    f.sql("update eventstore_events set name = 'guest.scribbled' where sequence = 1").await;
    let small = f.builder_on(f.db.pool_of(1)).open().await.unwrap();
    assert_eq!(small.admin().blank(&StreamKey::new("guest", "rooms"), Some("guest.wrote"), &["/text"]).await.unwrap(), 2);
    small.admin().erase("a", None).await.unwrap();
    assert_eq!((small.admin().blank_erased().await.unwrap().events, small.admin().held_about("a").await.unwrap().len()), (0, 0));
}
