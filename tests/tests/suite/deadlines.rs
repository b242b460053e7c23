//! What a timer's `unless` sees of split and renamed events.

use eventstore::{HandlerResult, subscriber};

use super::support::{Cx, Fixture, MINUTE};
use crate::hotel::{Charged, CheckedIn, CheckedInV1, CheckedOut, Queued, Toured};

super::tests![
    unless_sees_the_parts_of_a_split_event,
    a_later_part_of_the_handled_event_prevents_its_timer_and_an_earlier_one_does_not,
    a_timer_is_left_waiting_while_its_unless_cannot_be_told,
];

/// In a minute, unless something is charged.
async fn set(f: &Fixture, stream_id: &str) {
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, stream_id, &Queued(String::new())).after(MINUTE).unless::<Charged>().await.unwrap();
    tx.commit().await.unwrap();
}

async fn fired_a_minute_later(f: &Fixture) -> Vec<String> {
    f.clock.advance(MINUTE);
    f.settle().await;
    let all = f.read_all().await.unwrap();
    all.iter().filter(|event| event.is::<Queued>()).map(|event| event.stream_id().to_owned()).collect()
}

fn stay(cents: i64) -> CheckedInV1 {
    CheckedInV1 { guest: "Ann".to_owned(), cents }
}

async fn unless_sees_the_parts_of_a_split_event() {
    let f = Fixture::new(&[]).await;
    f.add("before", &stay(5)).await;
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, "by a timer", &stay(5)).after(MINUTE / 2).await.unwrap();
    tx.commit().await.unwrap();
    for stream_id in ["before", "paid", "free", "split twice", "by a timer"] {
        set(&f, stream_id).await;
    }
    f.add("paid", &stay(5)).await;
    f.add("free", &stay(0)).await;
    f.add("split twice", &Toured(vec!["Bo".to_owned()])).await;
    assert_eq!(fired_a_minute_later(&f).await, ["before", "free"]);
    assert_eq!(f.status().await.unwrap().timers, 0);
}

#[derive(Default)]
struct Cashier;

#[subscriber(name = "cashier")]
impl Cashier {
    async fn on_in(&self, _: CheckedIn, cx: &mut Cx<'_>) -> HandlerResult {
        cx.schedule(cx.event().stream_id(), &Queued("in".to_owned()))
            .after(MINUTE)
            .unless::<Charged>()
            .await?;
        Ok(())
    }

    async fn on_out(&self, _: CheckedOut, cx: &mut Cx<'_>) -> HandlerResult {
        cx.schedule(cx.event().stream_id(), &Queued("out".to_owned()))
            .after(MINUTE)
            .unless::<Charged>()
            .await?;
        Ok(())
    }
}

async fn a_later_part_of_the_handled_event_prevents_its_timer_and_an_earlier_one_does_not() {
    let f = Fixture::new(&["cashier"]).await;
    f.add("tour", &Toured(vec!["Bo".to_owned()])).await;
    f.settle().await;
    assert_eq!(fired_a_minute_later(&f).await, ["tour"]);
    assert_eq!(f.read("hotel", "tour").await.unwrap()[1].decode::<Queued>().unwrap().0, "out");
}

async fn a_timer_is_left_waiting_while_its_unless_cannot_be_told() {
    let f = Fixture::new(&[]).await;
    for stream_id in ["broken", "newer", "other"] {
        set(&f, stream_id).await;
    }
    f.add("broken", &stay(-1)).await;
    // What a newer release leaves behind when it appends an event that it splits.
    f.add("newer", &CheckedOut("Ann".to_owned())).await;
    f.sql("update eventstore_events set name = 'hotel.settled' where stream_id = 'newer'").await;
    f.sql("insert into eventstore_event_names values ('hotel.settled', 'hotel.charged', 1)").await;
    // An earlier release split a version that is no longer written.
    f.add("other", &CheckedOut("Ann".to_owned())).await;
    f.sql("update eventstore_events set name = 'hotel.settled', version = 2 where stream_id = 'other'").await;

    for _ in 0..2 {
        assert_eq!(fired_a_minute_later(&f).await, ["other"]);
        f.clock.advance(10 * MINUTE);
    }
    let status = f.status().await.unwrap();
    assert!(status.timers == 2 && status.problems[0].contains("cannot read"), "{status:?}");
}
