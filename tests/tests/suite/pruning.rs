use std::time::Duration;

use eventstore::Error;
use eventstore_tests::assert_error;

use super::support::{Act, Fixture, MINUTE};
use crate::events::*;

super::tests![
    pruning_takes_old_events_of_one_type_and_keeps_sequences,
    pruning_never_takes_what_a_subscriber_still_needs,
    what_was_pruned_cannot_be_loaded_or_replayed,
    a_pruning_goes_on_where_the_last_one_left_nothing_behind,
    a_log_that_was_pruned_to_nothing_goes_on_from_its_head,
    an_event_from_the_future_stops_no_pruning_and_leaves_no_gap,
];

async fn pruning_takes_old_events_of_one_type_and_keeps_sequences() {
    let f = Fixture::new(&[]).await;
    f.note(0..2500, 5).await;
    f.add("p", &Paid::Cash).await;
    f.clock.advance(10 * MINUTE);
    f.note(2500..2505, 5).await;
    assert_error(f.admin().prune("ordr", MINUTE).await, &["Did you mean \"order\"?"]);
    assert_eq!(f.admin().prune("order", MINUTE).dry_run().await.unwrap().deleted, 2500);

    let mut steps = Vec::new();
    assert_eq!(f.admin().prune("order", MINUTE).on_progress(|so_far| steps.push(so_far.deleted)).await.unwrap().deleted, 2500);
    assert_eq!(steps, [1000, 2000, 2500]);
    assert_eq!(f.read_all().await.unwrap().len(), 6);
    assert_eq!(f.add("s0", &Opened).await.sequence, 502);
}

async fn pruning_never_takes_what_a_subscriber_still_needs() {
    let f = Fixture::new(&["each"]).await;
    let prune = async || {
        f.clock.advance(MINUTE);
        let pruned = f.admin().prune("order", Duration::ZERO).await.unwrap();
        (pruned.deleted, pruned.kept_for_waiting_streams, pruned.held_back_by)
    };
    f.script.on(2, Act::FailForGood);
    f.note(0..6, 2).await;
    assert_eq!(prune().await, (0, 0, Some("each".into())));
    f.settle().await;
    f.note(6..8, 2).await;
    assert_eq!(prune().await, (4, 2, Some("each".into())));

    f.script.mend(2);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    f.assert_effects("each", 0..8, 2).await;
    assert_eq!(prune().await, (4, 0, None));
}

async fn what_was_pruned_cannot_be_loaded_or_replayed() {
    let f = Fixture::new(&["each"]).await;
    f.note(0..3, 1).await;
    f.clock.advance(10 * MINUTE);
    f.note([3], 1).await;
    f.settle().await;
    f.admin().prune("order", MINUTE).await.unwrap();
    assert!(matches!(assert_error(f.load::<Order>("s0").await, &["pruned up to sequence 3"]), Error::Pruned(_)));
    assert_error(f.read("order", "s0").after(2).await, &[".after(3)"]);
    assert_eq!(f.read("order", "s0").after(3).await.unwrap().len(), 1);
    assert_error(f.replay("each").await, &["pruned up to position 3", "start at 4"]);
    f.replay("each").from_position(4).await.unwrap();
}

async fn a_log_that_was_pruned_to_nothing_goes_on_from_its_head() {
    let f = Fixture::new(&["each"]).await;
    for round in 0..3 {
        f.note(round * 3..round * 3 + 3, 1).await;
        f.settle().await;
        f.clock.advance(MINUTE);
        assert_eq!(f.admin().prune("order", Duration::ZERO).await.unwrap().deleted, 3);
        assert!(matches!(f.read("order", "s0").await, Err(Error::Pruned(_))));
    }
    assert_eq!(f.effects("each").await, Vec::from_iter(0..9));
}

async fn an_event_from_the_future_stops_no_pruning_and_leaves_no_gap() {
    let f = Fixture::new(&[]).await;
    let wrong = eventstore::testing::TestClock::new();
    wrong.advance(1_000_000 * MINUTE);
    let (hasty, mut conn) = (f.another(|builder| builder.clock(wrong)).await, f.db.pool.acquire().await.unwrap());
    for stream in ["s0", "alone"] {
        hasty.append(&mut conn, stream, &Noted { n: -1 }).await.unwrap();
    }
    f.note(0..4, 2).await;
    f.clock.advance(10 * MINUTE);
    assert_eq!(f.admin().prune("order", MINUTE).await.unwrap().deleted, 5);
    let left = f.read_all().await.unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|event| event.stream_id())), ["alone"]);
}

async fn a_pruning_goes_on_where_the_last_one_left_nothing_behind() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(2200, Act::FailForGood);
    f.note(0..2400, 2).await;
    f.settle().await;
    f.clock.advance(10 * MINUTE);
    let prune = async || {
        let deleted = f.admin().prune("order", MINUTE).await.unwrap().deleted;
        (deleted, f.number("select position from eventstore_pruning").await)
    };
    assert_eq!(prune().await, (2300, 2200));
    f.script.mend(2200);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    assert_eq!(prune().await, (100, 2400));
}
