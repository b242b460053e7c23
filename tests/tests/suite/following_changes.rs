//! Followers, while the log is blanked, erased, pruned or restored, and while the pool is taken.

use std::time::Duration;

use eventstore::{Error, Personal, Recorded, StreamKey};
use eventstore_tests::{PATIENCE, assert_error};
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};

use super::Db;
use super::following::next;
use super::support::{Fixture, MINUTE};
use crate::events::{Closed, Noted};
use crate::guests::{Came, came};

super::tests![
    no_follower_gets_a_text_after_it_was_blanked,
    a_follower_that_was_left_waiting_gets_nothing_that_was_erased_meanwhile,
    a_follower_notices_a_log_that_went_back_and_grew_as_long_again,
    a_follower_notices_it_although_the_last_event_came_again,
    a_client_that_resumes_notices_another_log,
    a_read_of_several_pages_notices_a_log_that_went_back,
    a_follower_goes_on_after_its_last_events_were_pruned_and_the_service_renamed,
    a_follower_waits_for_a_pool_that_is_exhausted,
];

/// How long a follower may go on with a page that it has begun, and then some.
const PAGE_KEPT: Duration = Duration::from_millis(400);

async fn one(follower: &mut BoxStream<'_, eventstore::Result<Recorded>>) -> eventstore::Result<Recorded> {
    tokio::time::timeout(PATIENCE, follower.next()).await.unwrap().unwrap()
}

async fn no_follower_gets_a_text_after_it_was_blanked() {
    let f = Fixture::new(&[]).await;
    // It is not told of changes, and does not look for any by itself.
    let store = f.another(|builder| builder.listen(false).poll_interval(60 * MINUTE)).await;
    f.note([1], 1).await;
    f.add("a", &crate::guests::Wrote { subject: 'a', text: "secret".into(), to: Vec::new() }).await;
    let (mut connected, mut midway) = (store.read_all().follow(), store.read_all().follow());
    one(&mut connected).await.unwrap();
    assert!(one(&mut connected).await.unwrap().payload().contains("secret"));
    one(&mut midway).await.unwrap();

    assert_eq!(f.admin().blank(&StreamKey::new("guest", "a"), None, &["/text"]).await.unwrap(), 1);
    let blanked = f.read("guest", "a").await.unwrap().remove(0);
    assert_eq!(one(&mut store.read_all().after(1).follow()).await.unwrap().payload(), blanked.payload());
    tokio::time::sleep(PAGE_KEPT).await;
    assert_eq!(one(&mut midway).await.unwrap().payload(), blanked.payload());
}

async fn a_follower_that_was_left_waiting_gets_nothing_that_was_erased_meanwhile() {
    let f = Fixture::new(&[]).await;
    f.note([1], 1).await;
    let (mut left, mut lively) = (f.read_all().follow(), f.read_all().follow());
    assert_eq!((next(&mut left, 1).await, next(&mut lively, 1).await), (vec![1], vec![1]));
    assert!(left.next().now_or_never().is_none());
    f.add("rooms", &came("a", "Ann")).await;
    assert_eq!(one(&mut lively).await.unwrap().decode::<Came>().unwrap(), came("a", "Ann"));

    let mut tx = f.begin().await.unwrap();
    f.erase(&mut tx, "a").await.unwrap();
    tx.commit().await.unwrap();
    tokio::time::sleep(PAGE_KEPT).await;
    assert_eq!(one(&mut left).await.unwrap().decode::<Came>().unwrap().name, Personal::erased("a"));
}

/// Puts other events at these positions in one step, as a restore and new appends do between two polls.
async fn replace(f: &Fixture, first: i64, last: i64) {
    f.sql(format!("update eventstore_events set event_id = 'other-' || id where id between {first} and {last}")).await;
}

async fn a_follower_notices_a_log_that_went_back_and_grew_as_long_again() {
    let f = Fixture::new(&[]).await;
    f.note(1..=8, 2).await;
    let mut follower = f.read_all().follow();
    assert_eq!(next(&mut follower, 8).await.len(), 8);
    replace(&f, 6, 8).await;
    assert_error(one(&mut follower).await, &["is another one", "position 8"]);
    assert!(follower.next().await.is_none());
}

/// Imported events and those of timers keep their ids.
async fn a_follower_notices_it_although_the_last_event_came_again() {
    let f = Fixture::new(&[]).await;
    f.note(1..=8, 2).await;
    let mut follower = f.read_all().follow();
    assert_eq!(next(&mut follower, 8).await.len(), 8);
    replace(&f, 6, 6).await;
    f.note([9], 2).await;
    assert_error(one(&mut follower).await, &["is another one"]);
}

async fn a_client_that_resumes_notices_another_log() {
    let f = Fixture::new(&[]).await;
    f.note(1..=4, 2).await;
    let seen = f.read_all().await.unwrap();
    let resume = |position: i64| f.read_all().after_event(position, seen[position as usize - 1].id().as_str());
    assert_eq!((next(&mut resume(3).follow(), 1).await, resume(3).await.unwrap().len()), (vec![4], 1));

    replace(&f, 3, 4).await;
    f.note([5], 2).await;
    for read in [3, 4].map(resume) {
        assert!(matches!(one(&mut read.follow()).await, Err(Error::LogDiverged(_))));
    }
    assert!(matches!(resume(3).await, Err(Error::LogDiverged(_))));
    let beyond = || f.read_all().after_event(9, "lost");
    assert!(matches!(one(&mut beyond().follow()).await, Err(Error::LogDiverged(_))));
    assert!(matches!(beyond().await, Err(Error::LogDiverged(_))));
    assert_eq!(next(&mut resume(2).follow(), 3).await, [3, 4, 5]);

    // A pruned event cannot be compared, and is no reason to start again.
    f.clock.advance(2 * MINUTE);
    f.note([6], 2).await;
    let last_pruned = f.read_all().after(4).await.unwrap()[0].id();
    assert_eq!(f.admin().prune("order", MINUTE).await.unwrap().deleted, 5);
    assert_eq!(next(&mut f.read_all().after_event(5, last_pruned.as_str()).follow(), 1).await, [6]);
    assert!(matches!(one(&mut resume(2).follow()).await, Err(Error::Pruned(_))));
}

async fn a_read_of_several_pages_notices_a_log_that_went_back() {
    let f = Fixture::new(&[]).await;
    f.note(1..=1005, 2).await;
    let mut events = f.read_all().stream();
    one(&mut events).await.unwrap();
    replace(&f, 998, 1005).await;
    assert_error(events.try_collect::<Vec<_>>().await.map(|rest| rest.len()), &["is another one"]);
}

async fn a_follower_goes_on_after_its_last_events_were_pruned_and_the_service_renamed() {
    let f = Fixture::with(&[], |builder| builder.service("orders")).await;
    f.note(1..=4, 2).await;
    let mut follower = f.read_all().follow();
    assert_eq!(next(&mut follower, 4).await, [1, 2, 3, 4]);
    f.clock.advance(2 * MINUTE);
    assert_eq!(f.admin().prune("order", MINUTE).await.unwrap().deleted, 4);
    f.another(|builder| builder.service("sales").renamed_from("orders")).await;
    f.add("s0", &Noted { n: 5 }).await;
    assert_eq!(next(&mut follower, 1).await, [5]);
}

async fn a_follower_waits_for_a_pool_that_is_exhausted() {
    let f = Fixture::new(&[]).await;
    let pool = sqlx::pool::PoolOptions::<Db>::new().max_connections(1).acquire_timeout(Duration::from_secs(1));
    let store = f.builder_on(pool.connect(&f.db.url).await.unwrap()).open().await.unwrap();
    f.note([1], 1).await;
    let mut follower = store.read_all().follow();
    assert_eq!(next(&mut follower, 1).await, [1]);

    let taken = store.pool().acquire().await.unwrap();
    f.add("s0", &Closed("later".into())).await;
    for _ in 0..2 {
        assert!(store.pool().acquire().await.is_err() && follower.next().now_or_never().is_none());
    }
    drop(taken);
    assert_eq!(one(&mut follower).await.unwrap().position(), Some(2));
}
