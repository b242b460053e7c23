//! Plain fields that an upcaster wraps in `Personal`.

use eventstore::{Personal, StreamKey};
use eventstore_tests::until;

use super::support::{Fixture, MINUTE, Store};
use crate::members::*;

super::tests![
    a_handler_that_never_decodes_a_newer_event_is_parked_for_its_own_error,
    a_wrapped_field_reads_as_erased_and_is_listed,
    parts_and_nested_values_read_as_erased,
    snapshots_and_errors_keep_no_wrapped_value,
    status_tells_of_the_stored_text_and_one_call_blanks_it,
    a_field_that_cannot_be_blanked_is_named_and_stays_in_the_status,
    a_snapshot_of_format_2_is_not_trusted_after_an_erasure,
    an_upcaster_that_panics_fails_only_its_own_event,
];

const ANN: &str = "Annabelle";
const BOB: &str = "Bobbington";

async fn names(store: &Store) -> Vec<String> {
    let events = store.read("member", "club").await.unwrap();
    let all = events.iter().flat_map(|event| event.decode_all::<Joined>().unwrap());
    all.map(|event| event.name.into_inner().unwrap_or("?".to_owned())).collect()
}

async fn with_old_ann_and_bob(only: &[&'static str]) -> Fixture {
    let f = Fixture::new(only).await;
    f.add("club", &joined_v1("a", ANN)).await;
    f.add("club", &joined_v1("b", BOB)).await;
    f
}

/// As the release before the card's second version stored it.
async fn add_old_card(f: &Fixture, id: &str) {
    f.add("cards", &Carded { card: Card { diet: Personal::erased(id) } }).await;
    let card = f.normalizer().to_json(&CardV1 { id: id.to_owned(), diet: Diet::Kosher }).unwrap();
    f.sql(format!(r#"update eventstore_events set payload = '{{"card":{card}}}' where stream_id = 'cards'"#))
        .await;
}

async fn a_wrapped_field_reads_as_erased_and_is_listed() {
    let f = with_old_ann_and_bob(&[]).await;
    f.add("club", &joined("a", ANN)).await;
    let held = f.admin().held_about("a").await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|one| one.payload.to_string().contains(ANN))), [true, true]);

    f.admin().erase("a", None).await.unwrap();
    assert_eq!(names(&f).await, ["?", BOB, "?"]);
    let held = f.admin().held_about("a").await.unwrap();
    assert_eq!(Vec::from_iter(held.iter().map(|one| one.clear_fields.clone())), [["/born", "/name"]]);
}

async fn parts_and_nested_values_read_as_erased() {
    let f = Fixture::new(&[]).await;
    f.add(
        "club",
        &FamilyJoined { members: vec![("a".to_owned(), ANN.to_owned()), ("b".to_owned(), BOB.to_owned())] },
    )
    .await;
    add_old_card(&f, "a").await;
    let diet = async || {
        f.read("member", "cards").await.unwrap()[0].decode::<Carded>().unwrap().card.diet.into_inner()
    };
    assert_eq!((names(&f).await, diet().await), (vec![ANN.to_owned(), BOB.to_owned()], Some(Diet::Kosher)));
    let held = eventstore::json!(f.admin().held_about("a").await.unwrap()).to_string();
    assert!(held.contains(ANN) && held.contains("Kosher") && !held.contains(BOB), "{held}");
    f.admin().erase("a", None).await.unwrap();
    assert_eq!((names(&f).await, diet().await), (vec!["?".to_owned(), BOB.to_owned()], None));
}

async fn snapshots_and_errors_keep_no_wrapped_value() {
    let f = with_old_ann_and_bob(&["office"]).await;
    f.settle().await;
    assert_eq!(f.load::<Roll>("club").await.unwrap().state.0, [ANN, BOB]);
    until("the snapshot is saved", async || f.number("select count(*) from eventstore_snapshots").await == 1)
        .await;
    assert!(f.the_waiting_one().await.reason.contains(ANN));

    f.admin().erase("a", None).await.unwrap();
    assert_eq!(f.load::<Roll>("club").await.unwrap().state.0, ["?", BOB]);
    assert!(!f.the_waiting_one().await.reason.contains(ANN));
    f.clock.advance(MINUTE);
    f.settle().await;
    assert!(f.the_waiting_one().await.reason.contains(BOB));
}

async fn an_upcaster_that_panics_fails_only_its_own_event() {
    let f = Fixture::new(&["office"]).await;
    f.add("club", &JoinedV1 { plan: "broken".to_owned(), ..joined_v1("a", ANN) }).await;
    assert_eq!(f.read("member", "club").await.unwrap().len(), 1);
    f.settle().await;
    assert_eq!(f.the_waiting_one().await.stream, StreamKey::new("member", "club"));
}

async fn warning(f: &Fixture) -> Option<String> {
    f.status()
        .await
        .unwrap()
        .findings
        .into_iter()
        .find(|finding| finding.code == "erased_text_stored")
        .map(|finding| finding.message)
}

async fn status_tells_of_the_stored_text_and_one_call_blanks_it() {
    let f = with_old_ann_and_bob(&[]).await;
    f.add(
        "other",
        &FamilyJoined { members: vec![("b".to_owned(), BOB.to_owned()), ("a".to_owned(), ANN.to_owned())] },
    )
    .await;
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, "later", &joined_v1("a", ANN)).after(MINUTE).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(warning(&f).await, None);

    f.admin().erase("a", None).await.unwrap();
    let told = warning(&f).await.unwrap();
    assert!(
        told.contains("`member.joined` version 1")
            && told.contains("blank --erased")
            && !told.contains("guest.came"),
        "{told}"
    );
    for expected in [3, 0] {
        let blanked = f.admin().blank_erased().await.unwrap();
        assert_eq!((blanked.events, blanked.remaining, warning(&f).await), (expected, vec![], None));
    }
    assert!(!f.db.holds(ANN).await && f.admin().held_about("a").await.unwrap().is_empty());
    assert_eq!(f.admin().incidents(9).await.unwrap().len(), 1);
    let events = f.read("member", "club").await.unwrap();
    assert_eq!(events[0].payload(), r#"{"born":"1111-11-11","id":"a","name":"","plan":"gold"}"#);
    assert_eq!((names(&f).await[0].as_str(), events[1].decode::<Joined>().unwrap()), ("?", joined("b", BOB)));
    assert_eq!(f.admin().held_about("b").await.unwrap().len(), 2);

    f.admin().erase("b", None).await.unwrap();
    assert!(warning(&f).await.unwrap().starts_with("1 erased subject(s)"));
}

async fn a_field_that_cannot_be_blanked_is_named_and_stays_in_the_status() {
    let f = with_old_ann_and_bob(&[]).await;
    add_old_card(&f, "a").await;
    for subject in ["a", "b"] {
        f.admin().erase(subject, None).await.unwrap();
    }
    let blanked = f.admin().blank_erased().await.unwrap();
    assert_eq!((blanked.events, blanked.remaining.len()), (2, 1));
    assert!(blanked.remaining[0].starts_with("/card/diet in sequence 1 of member/"), "{blanked:?}");
    assert!(warning(&f).await.unwrap().starts_with("1 erased subject(s)"));
}

async fn a_snapshot_of_format_2_is_not_trusted_after_an_erasure() {
    let f = with_old_ann_and_bob(&[]).await;
    f.load::<Roll>("club").await.unwrap();
    until("the snapshot is saved", async || f.number("select count(*) from eventstore_snapshots").await == 1)
        .await;
    // Format 2 sees no personal value here, and sets no other column.
    f.sql(r#"update eventstore_snapshots set state = '["from the snapshot"]'"#).await;
    assert_eq!(f.load::<Roll>("club").await.unwrap().state.0, ["from the snapshot"]);
    f.admin().erase("a", None).await.unwrap();
    assert_eq!(f.load::<Roll>("club").await.unwrap().state.0, ["?", BOB]);
}

async fn a_handler_that_never_decodes_a_newer_event_is_parked_for_its_own_error() {
    let f = Fixture::new(&["office.raw"]).await;
    f.add("club", &joined_v1("a", "Ann")).await;
    f.sql("update eventstore_events set version = 3").await;
    f.settle().await;
    assert_eq!(f.the_waiting_one().await.state, eventstore::admin::WaitingState::Parked);
}
