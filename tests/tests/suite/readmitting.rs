//! A subject that was erased, and comes back under the same id.

use eventstore::{Personal, SubjectErased};
use eventstore_tests::assert_error;
use futures_util::TryStreamExt;

use super::support::{Fixture, MINUTE, Store};
use crate::guests::*;
use crate::members::{Joined, joined_v1};

super::tests![
    an_append_names_the_subjects_whose_values_it_has_not_stored,
    a_readmitted_subject_has_new_values_and_none_of_the_old,
    a_replayed_wish_to_be_forgotten_spares_what_came_after_it,
    an_erasure_that_is_applied_again_spares_what_came_after_it,
    nested_and_scheduled_values_go_under_the_key_of_their_time,
    a_plain_field_from_after_the_readmission_belongs_to_the_new_key,
    a_readmission_rolls_back_and_refuses_bad_ids,
];

async fn names(store: &Store) -> Vec<String> {
    let events = store.read("guest", "rooms").await.unwrap();
    events
        .iter()
        .map(|event| event.decode::<Came>().unwrap().name.into_inner().unwrap_or("?".to_owned()))
        .collect()
}

async fn readmit(f: &Fixture, subject: &str) {
    f.clock.advance(MINUTE);
    let mut tx = f.begin().await.unwrap();
    assert!(f.is_erased(&mut tx, subject).await.unwrap() && f.readmit(&mut tx, subject).await.unwrap());
    assert!(!f.is_erased(&mut tx, subject).await.unwrap() && !f.readmit(&mut tx, subject).await.unwrap());
    tx.commit().await.unwrap();
}

async fn an_append_names_the_subjects_whose_values_it_has_not_stored() {
    let f = Fixture::new(&[]).await;
    f.admin().erase("a", None).await.unwrap();
    let mut tx = f.begin().await.unwrap();
    let appended = f.append_slice(&mut tx, "rooms", &[came("b", "Bob"), came("a", "Ann")]).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!([appended[0].erased_subjects(), appended[1].erased_subjects()], [&[][..], &["a"]]);
    let sign_up = async || {
        f.execute("rooms", |_: &Register| Ok::<_, ()>(vec![came("a", "Ann")])).await.unwrap().remove(0)
    };
    assert_eq!(sign_up().await.erased_subjects(), ["a"]);
    readmit(&f, "a").await;
    assert!(sign_up().await.erased_subjects().is_empty());
    assert_eq!(names(&f).await, ["Bob", "?", "?", "Ann"]);
}

async fn a_readmitted_subject_has_new_values_and_none_of_the_old() {
    let f = Fixture::new(&["desk"]).await;
    f.add("rooms", &came("a", "Ann")).await;
    f.add("club", &joined_v1("a", "Ann")).await;
    f.admin().erase("a", None).await.unwrap();
    for (round, name) in [(1, "Anna"), (2, "Annie")] {
        readmit(&f, "a").await;
        f.add("rooms", &came("a", name)).await;
        let expected = [vec!["?"; round], vec![name]].concat();
        assert_eq!(names(&f.another(|builder| builder).await).await, expected);
        assert_eq!(f.load::<Register>("rooms").await.unwrap().state.0, expected);
        assert_eq!(f.read("member", "club").await.unwrap()[0].decode::<Joined>().unwrap().name.get(), None);
        assert!(eventstore::json!(f.admin().held_about("a").await.unwrap()).to_string().contains(name));
        f.settle().await;
        assert_eq!(f.effects("desk").await, [name.len() as i64]);

        let stored = f.read("guest", "rooms").await.unwrap()[round].decode::<Came>().unwrap();
        assert_eq!((stored.name.subject(), &stored), ("a", &came("a", name)));
        let mut tx = f.begin().await.unwrap();
        assert!(f.erase(&mut tx, "a").await.unwrap() && !f.erase(&mut tx, "a").await.unwrap());
        tx.commit().await.unwrap();
        f.settle().await;
        assert_eq!(
            (f.load::<Register>("rooms").await.unwrap().state.0, f.effects("desk").await),
            (vec!["?".to_owned(); round + 1], vec![])
        );
        assert_eq!(
            f.read("_subject", stored.name.key_id()).await.unwrap()[0]
                .decode::<SubjectErased>()
                .unwrap()
                .subject,
            "a"
        );
    }
}

async fn a_replayed_wish_to_be_forgotten_spares_what_came_after_it() {
    let (f, wish) = (Fixture::new(&["desk"]).await, Wrote { subject: 'a', text: String::new(), to: vec![] });
    f.add("rooms", &came("a", "Ann")).await;
    f.add("post", &wish).await;
    f.settle().await;
    readmit(&f, "a").await;
    f.add("rooms", &came("a", "Anna")).await;
    f.replay("desk").await.unwrap();
    f.settle().await;
    // A subscriber that starts afresh knows nothing of its earlier erasure.
    f.admin().remove("desk").await.unwrap();
    f.another(|builder| builder).await.run_until_idle().await.unwrap();
    assert_eq!(names(&f).await, ["?", "Anna"]);
    f.add("post", &wish).await;
    f.settle().await;
    assert_eq!(names(&f).await, ["?", "?"]);
}

async fn an_erasure_that_is_applied_again_spares_what_came_after_it() {
    let f = Fixture::new(&[]).await;
    f.admin().erase("a", None).await.unwrap();
    for name in ["Anna", "Annie"] {
        f.admin().erase("a", None).await.unwrap();
        readmit(&f, "a").await;
        f.add("rooms", &came("a", name)).await;
    }
    let erasures: Vec<_> = f.admin().erasures().try_collect().await.unwrap();
    assert_eq!(erasures.len(), 2);
    for erasure in erasures {
        assert!(!f.admin().reapply_erasure(&erasure.subject, None).await.unwrap());
    }
    assert_eq!(names(&f).await, ["?", "Annie"]);
}

async fn nested_and_scheduled_values_go_under_the_key_of_their_time() {
    let f = Fixture::new(&[]).await;
    let schedule = async |name: &str| {
        let mut tx = f.begin().await.unwrap();
        f.schedule(&mut tx, "rooms", &came("a", name)).after(MINUTE * 5).await.unwrap();
        tx.commit().await.unwrap();
    };
    schedule("Ann").await;
    f.admin().erase("a", None).await.unwrap();
    readmit(&f, "a").await;
    schedule("Anna").await;
    let trip = Grouped {
        members: vec![Personal::new(
            "b",
            Member { age: None, child: Personal::new("a", Some("Anna".to_owned())) },
        )],
    };
    f.add("trip", &trip).await;
    f.clock.advance(MINUTE * 5);
    f.settle().await;
    assert_eq!(names(&f).await, ["?", "Anna"]);
    assert_eq!(f.read("guest", "trip").await.unwrap()[0].decode::<Grouped>().unwrap(), trip);
}

async fn a_readmission_rolls_back_and_refuses_bad_ids() {
    let (f, long) = (Fixture::new(&[]).await, "x".repeat(228));
    for subject in ["a", &long, &long[1..]] {
        f.admin().erase(subject, None).await.unwrap();
    }
    let mut tx = f.begin().await.unwrap();
    assert!(f.readmit(&mut tx, "a").await.unwrap() && !f.readmit(&mut tx, "never seen").await.unwrap());
    assert_error(f.readmit(&mut tx, "").await, &["subject"]);
    assert_error(f.readmit(&mut tx, &long).await, &["more than 227 bytes"]);
    tx.rollback().await.unwrap();
    readmit(&f, &long[1..]).await;
    f.add("rooms", &came("a", "Anna")).await;
    f.add("rooms", &came(&long[1..], "Bob")).await;
    assert_eq!(names(&f).await, ["?", "Bob"]);
}

async fn a_plain_field_from_after_the_readmission_belongs_to_the_new_key() {
    let f = Fixture::new(&[]).await;
    f.add("club", &joined_v1("a", "Ann")).await;
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, "club", &joined_v1("a", "Ann")).after(MINUTE * 5).await.unwrap();
    tx.commit().await.unwrap();
    f.admin().erase("a", None).await.unwrap();
    readmit(&f, "a").await;
    f.clock.advance(MINUTE * 5);
    f.settle().await;
    f.add("club", &joined_v1("a", "Anna")).await;
    let names = async || {
        let events = f.read("member", "club").await.unwrap();
        Vec::from_iter(
            events
                .iter()
                .map(|event| event.decode::<Joined>().unwrap().name.into_inner().unwrap_or_default()),
        )
    };
    assert_eq!(names().await, ["", "", "Anna"]);
    f.admin().blank_erased().await.unwrap();
    assert_eq!(names().await, ["", "", "Anna"]);
    f.admin().erase("a", None).await.unwrap();
    assert_eq!(names().await, ["", "", ""]);
}
