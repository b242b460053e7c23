//! A program whose annotations contradict each other. It is a test binary of its own, since that spoils all else.

#![allow(dead_code)]

use eventstore::{
    Context, Error, EventStore, HandlerResult, Normalizer, Value, aggregate, event, subscriber, upcast,
};
use sqlx::Sqlite;

#[event(stream = "a", name = "twice")]
struct Once;

mod elsewhere {
    #[eventstore::event(stream = "a", name = "twice")]
    struct Again;
}

#[event(stream = "a", name = "holed", version = 1)]
struct HoledV1;

#[event(stream = "a", name = "holed", version = 3)]
struct Holed;

#[upcast(from = 1, of = Holed)]
fn only_to_two(old: Value) -> Value {
    old
}

#[upcast(from = 3, of = Holed)]
fn past_the_end(old: Value) -> Value {
    old
}

#[event(stream = "a", name = "forked", version = 1)]
struct ForkedV1;

#[event(stream = "a", name = "forked", version = 2, aliases = ["a.shared"])]
struct Forked;

#[event(stream = "a", name = "other", aliases = ["a.shared"])]
struct Other;

#[event(stream = "a", name = "mixed")]
struct Mixed;

#[event(stream = "z", name = "foreign")]
struct Foreign;

#[upcast(from = 1)]
fn across(_: Mixed) -> Vec<Foreign> {
    vec![Foreign]
}

#[upcast(from = 1)]
fn left(_: ForkedV1) -> Forked {
    Forked
}

#[upcast(from = 1)]
fn right(_: ForkedV1) -> Forked {
    Forked
}

#[derive(Default)]
struct First;

#[subscriber(name = "same")]
impl First {
    async fn outdated(&self, _: ForkedV1, _: &mut Context<'_, Sqlite>) -> HandlerResult {
        Ok(())
    }
}

struct Second;

#[subscriber(name = "same")]
impl Second {
    async fn one(&self, _: Other, _: &mut Context<'_, Sqlite>) -> HandlerResult {
        Ok(())
    }

    async fn two(&self, _: Other, _: &mut Context<'_, Sqlite>) -> HandlerResult {
        Ok(())
    }
}

#[aggregate(stream = "a")]
impl First {
    fn stale(&mut self, _: HoledV1) {}
}

#[event(stream = "a", name = "whole")]
struct Whole;

#[event(one_of)]
enum Circle {
    Whole(Whole),
}

#[upcast(from = 1)]
fn for_ever(_: Whole) -> Vec<Circle> {
    Vec::new()
}

#[event(stream = "a", name = "gone", version = 2, retired)]
struct Gone;

#[event(stream = "a", name = "gone")]
struct GoneV1;

#[upcast(from = 1)]
fn to_nothing(_: GoneV1) -> Vec<Other> {
    Vec::new()
}

#[subscriber(name = "confined", stream = "a")]
impl First {
    async fn whole(&self, _: Circle, _: &mut Context<'_, Sqlite>) -> HandlerResult {
        Ok(())
    }
}

/// The location of the line of this file that starts with `code`.
fn at(code: &str) -> String {
    let index =
        include_str!("registry.rs").lines().position(|line| line.trim_start().starts_with(code)).unwrap();
    format!("({}:{})", file!(), index + 1)
}

#[tokio::test]
async fn all_problems_are_reported_at_once_with_their_locations() {
    let pool = eventstore::sqlite::connect(":memory:").await.unwrap();
    let Err(Error::Registry { problems, .. }) = EventStore::open(pool).await else {
        panic!("it should be refused")
    };
    let expected = [
        vec![at("struct Once"), at("struct Again"), "both `a.twice` version 1".into()],
        vec![
            at("fn only_to_two"),
            at("struct Holed;"),
            "#[upcast(from = 2)]".into(),
            "use that_crate as _;".into(),
        ],
        vec![at("fn past_the_end"), "to version 4".into()],
        vec![at("struct Forked;"), at("struct Other"), "alias `a.shared`".into()],
        vec![at("fn left"), at("fn right"), "from version 1; keep one".into()],
        vec![at("impl First"), at("impl Second"), "both the subscriber `same`".into()],
        vec![at("async fn outdated"), at("struct Forked;"), "supersedes".into()],
        vec![at("async fn one"), at("async fn two"), "both take `a.other`".into()],
        vec![at("fn for_ever"), at("struct Whole"), "would split again".into()],
        vec![at("struct Gone;"), "remove its other types".into()],
        vec![at("async fn whole"), at("fn for_ever"), "take its parts".into()],
        vec![at("fn across"), at("struct Foreign"), "another stream type".into()],
        vec!["has `stream`".into()],
        vec![at("fn stale"), "supersedes".into()],
    ];
    for parts in &expected {
        assert!(
            problems.iter().any(|problem| parts.iter().all(|part| problem.contains(part))),
            "{parts:?} is not in {problems:#?}"
        );
    }
    assert_eq!(problems.len(), expected.len(), "{problems:#?}");
    assert!(matches!(Normalizer::new(), Err(Error::Registry { .. })));
}
