//! `read_all().follow()`.

use std::time::Duration;

use eventstore::{Error, Recorded};
use eventstore_tests::{PATIENCE, assert_error};
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};

use super::support::{Fixture, MINUTE};
use crate::events::Noted;

super::tests![
    a_follower_gets_the_history_and_then_new_events_without_a_loop,
    a_thousand_followers_share_one_connection_and_a_stuck_one_loses_nothing,
    events_that_were_pruned_ahead_of_a_follower_are_an_error,
    a_follower_ends_with_an_error_when_the_pool_closes,
];

type Follower = BoxStream<'static, eventstore::Result<Recorded>>;

pub async fn next(follower: &mut Follower, count: usize) -> Vec<i64> {
    let numbers = follower.take(count).map_ok(|event| event.decode::<Noted>().unwrap().n).try_collect();
    tokio::time::timeout(PATIENCE, numbers).await.unwrap().unwrap()
}

async fn a_follower_gets_the_history_and_then_new_events_without_a_loop() {
    let f = Fixture::new(&[]).await;
    f.note(1..=5, 2).await;
    let (mut behind, mut ahead) = (f.read_all().after(2).follow(), f.read_all().after(7).follow());
    assert_eq!(next(&mut behind, 3).await, [3, 4, 5]);

    let other = f.another(|builder| builder).await;
    for (n, commits) in [(-1, false), (6, true)] {
        let mut tx = other.begin().await.unwrap();
        other.append(&mut tx, "elsewhere", &Noted { n }).await.unwrap();
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    assert_eq!(next(&mut behind, 1).await, [6]);
    f.note(7..=8, 2).await;
    assert_eq!(next(&mut behind, 2).await, [7, 8]);
    assert_eq!(next(&mut ahead, 1).await, [8]);
}

async fn a_thousand_followers_share_one_connection_and_a_stuck_one_loses_nothing() {
    let f = Fixture::new(&[]).await;
    f.note(0..50, 5).await;
    let store = f.builder_on(f.db.pool_of(1)).open().await.unwrap();
    let mut stuck = store.read_all().follow();
    assert!(stuck.next().now_or_never().is_none());

    let followers = (0..1000).map(|start| {
        let mut follower = store.read_all().after(start % 50).follow();
        tokio::spawn(async move { assert_eq!(next(&mut follower, 100).await, Vec::from_iter(start % 50..start % 50 + 100)) })
    });
    let followers = Vec::from_iter(followers);
    for n in 50..150 {
        f.note([n], 5).await;
    }
    futures_util::future::try_join_all(followers).await.unwrap();

    // More than the followers keep in memory.
    let mut lively = store.read_all().after(150).follow();
    for n in 150..190 {
        let mut tx = f.begin().await.unwrap();
        f.append(&mut tx, "large", &crate::events::Closed("x".repeat(500_000))).await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(lively.try_next().await.unwrap().unwrap().position(), Some(n + 1));
    }
    let positions: Vec<_> = stuck.take(190).map_ok(|event| event.position().unwrap()).try_collect().await.unwrap();
    assert_eq!(positions, Vec::from_iter(1..=190));
}

async fn events_that_were_pruned_ahead_of_a_follower_are_an_error() {
    let f = Fixture::new(&[]).await;
    f.note(1..=4, 2).await;
    f.clock.advance(MINUTE);
    f.note(5..=6, 2).await;
    assert_eq!(f.admin().prune("order", Duration::from_secs(1)).await.unwrap().deleted, 4);

    let mut late = f.read_all().after(2).follow();
    let error = assert_error(late.try_next().await, &["after position 2 were pruned", ".after(4)"]);
    assert!(matches!(error, Error::Pruned(_)) && late.next().await.is_none());
    assert_eq!(next(&mut f.read_all().after(4).follow(), 2).await, [5, 6]);
    assert_eq!(next(&mut f.read_all().follow(), 2).await, [5, 6]);
}

async fn a_follower_ends_with_an_error_when_the_pool_closes() {
    let f = Fixture::new(&[]).await;
    f.note([1], 1).await;
    let mut follower = f.read_all().follow();
    assert_eq!(next(&mut follower, 1).await, [1]);
    f.db.pool.close().await;
    assert_error(follower.try_next().await, &["can no longer be followed", "closed pool"]);
    assert!(follower.next().await.is_none());
}
