use std::sync::Arc;

use eventstore::{Builder, SubscriberSettings};
use eventstore_tests::{Running, until};
use tokio::sync::Semaphore;

use super::Db;
use super::support::{Act, Fixture};

super::tests![
    the_number_of_lanes_can_change_while_they_are_at_different_positions,
    processes_that_disagree_on_the_number_of_lanes_lose_and_double_nothing,
    the_work_of_a_loop_that_dies_in_a_handler_is_taken_over,
];

fn lanes(count: u32) -> impl FnOnce(Builder<Db>) -> Builder<Db> {
    move |builder| builder.subscriber("each", SubscriberSettings::new().lanes(count).batch(6))
}

async fn the_number_of_lanes_can_change_while_they_are_at_different_positions() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(17, Act::FailForGood);
    f.note(0..900, 40).await;
    for (round, count) in [4, 7, 1, 64, 2, 3].into_iter().enumerate() {
        let running = Running::start(&f.another(lanes(count)).await);
        until("the lanes are dealt anew", async || f.status().await.unwrap().subscriber("each").unwrap().lanes == count).await;
        f.until_effects("each", 100 * (round + 1)).await;
        running.stop().await;
    }
    f.settle().await;
    f.script.mend(17);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    f.assert_effects("each", 0..900, 40).await;
}

async fn processes_that_disagree_on_the_number_of_lanes_lose_and_double_nothing() {
    let f = Fixture::new(&["each"]).await;
    let mut loops = Vec::new();
    for (round, count) in (0..).zip([2, 5, 3, 1]) {
        f.note(round * 200..round * 200 + 200, 30).await;
        loops.push(Running::start(&f.another(lanes(count)).await));
        f.until_effects("each", round as usize * 200 + 50).await;
    }
    f.until_effects("each", 800).await;
    for running in loops {
        running.stop().await;
    }
    f.assert_effects("each", 0..800, 30).await;
}

async fn the_work_of_a_loop_that_dies_in_a_handler_is_taken_over() {
    let f = Fixture::new(&["each"]).await;
    let other = f.another(|builder| builder).await;
    f.script.on(2, Act::Await(Arc::new(Semaphore::new(0))));
    f.note(0..5, 1).await;
    let doomed = Running::start(&f);
    until("the handler is at 2", async || f.script.calls(2) == 1).await;
    f.script.mend(2);
    let heir = Running::start(&other);
    doomed.abort().await;
    f.until_effects("each", 5).await;
    heir.stop().await;
    assert_eq!((f.effects("each").await, f.waiting().await.len()), (vec![0, 1, 2, 3, 4], 0));
}
