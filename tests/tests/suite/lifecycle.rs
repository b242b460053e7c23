use std::sync::Arc;

use eventstore::{HandlerResult, StreamKey, subscriber};

use super::support::{Act, Cx, Fixture, Script};
use crate::events::*;

super::tests![
    events_before_the_start_and_after_the_end_are_passed_over,
    start_and_end_work_the_same_across_batches,
    start_and_end_keep_their_order_behind_a_failure,
    a_skipped_end_event_still_closes_the_stream,
    a_replay_opens_and_closes_streams_as_they_were_then,
    with_only_an_end_a_stream_is_open_at_first,
    from_now_begins_when_a_store_first_opens_with_it,
];

/// Has no handler for its start event. Its end event is written as 0, and payments as their cents.
struct Case(Arc<Script>);

#[subscriber(name = "case", starts_on = [Opened], ends_on = [Closed])]
impl Case {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        super::support::perform(&self.0, "case", cx.event(), event.n, cx).await
    }

    async fn on_closed(&self, _: Closed, cx: &mut Cx<'_>) -> HandlerResult {
        super::support::perform(&self.0, "case", cx.event(), 0, cx).await
    }

    async fn on_paid(&self, event: Paid, cx: &mut Cx<'_>) -> HandlerResult {
        let Paid::Card { cents } = event else { return Ok(()) };
        super::support::perform(&self.0, "case", cx.event(), cents, cx).await
    }
}

async fn fixture(who: &'static str) -> Fixture {
    let mut f = Fixture::new(&[who]).await;
    let script = Arc::clone(&f.script);
    f.store = f.another(|builder| builder.provide(Case(script.clone())).provide(Until(script.clone())).provide(Late(script))).await;
    f
}

/// Appends to one stream: `(` opens, `)` closes, and a digit is noted.
async fn story(f: &Fixture, stream_id: &str, story: &str) {
    for step in story.chars() {
        match step {
            '(' => f.add(stream_id, &Opened).await,
            ')' => f.add(stream_id, &Closed(String::new())).await,
            digit => f.add(stream_id, &Noted { n: digit.to_digit(10).unwrap().into() }).await,
        };
    }
}

async fn events_before_the_start_and_after_the_end_are_passed_over() {
    let f = fixture("case").await;
    story(&f, "a", ")1(23)4(5").await;
    story(&f, "never opened", "6").await;
    f.add("a", &Paid::Card { cents: 99 }).await;
    f.settle().await;
    assert_eq!(f.effects("case").await, [2, 3, 0, 5, 99]);
}

async fn start_and_end_work_the_same_across_batches() {
    let f = fixture("case").await;
    for step in ")1(23)4(5".split_inclusive(|_| true) {
        story(&f, "a", step).await;
        f.settle().await;
    }
    assert_eq!(f.effects("case").await, [2, 3, 0, 5]);
}

async fn start_and_end_keep_their_order_behind_a_failure() {
    let f = fixture("case").await;
    f.script.on(2, Act::FailForGood);
    story(&f, "a", "(123)4(5)6").await;
    f.settle().await;
    assert_eq!(f.effects("case").await, [1]);
    f.script.mend(2);
    f.admin().retry_all("case").await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("case").await, [1, 2, 3, 0, 5, 0]);
}

async fn a_skipped_end_event_still_closes_the_stream() {
    let f = fixture("case").await;
    f.script.on(0, Act::FailForGood);
    story(&f, "a", "(1)2").await;
    f.settle().await;
    f.admin().skip("case", &StreamKey::new("order", "a"), 3).await.unwrap();
    f.settle().await;
    assert_eq!((f.effects("case").await, f.waiting().await.len()), (vec![1], 0));
}

async fn a_replay_opens_and_closes_streams_as_they_were_then() {
    let f = fixture("case").await;
    story(&f, "a", "1(23)4(5").await;
    f.settle().await;
    for (from, expected) in [(1, &[2, 3, 0, 5][..]), (4, &[3, 0, 5]), (6, &[5]), (8, &[5])] {
        f.sql("delete from effects").await;
        f.replay("case").from_position(from).await.unwrap();
        f.settle().await;
        assert_eq!(f.effects("case").await, expected, "from {from}");
    }
}

struct Until(Arc<Script>);

#[subscriber(name = "until", ends_on = [Closed], batch = 2)]
impl Until {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        super::support::perform(&self.0, "until", cx.event(), event.n, cx).await
    }
}

async fn with_only_an_end_a_stream_is_open_at_first() {
    let f = fixture("until").await;
    story(&f, "a", "12)3(4").await;
    story(&f, "b", "5").await;
    f.settle().await;
    assert_eq!(f.effects("until").await, [1, 2, 5]);
}

struct Late(Arc<Script>);

#[subscriber(name = "late", from = "now")]
impl Late {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        super::support::perform(&self.0, "late", cx.event(), event.n, cx).await
    }
}

async fn from_now_begins_when_a_store_first_opens_with_it() {
    // The program that opens first need not be the one that runs it.
    for first_runs in [&["late"][..], &[]] {
        let f = Fixture::new(&[]).await;
        story(&f, "a", "12").await;
        // As if the program so far had not had it.
        f.sql("delete from eventstore_starts").await;
        f.another(|builder| builder.only(first_runs.iter().copied())).await;
        story(&f, "a", "345").await;
        let store = f.another(|builder| builder.only(["late"]).provide(Late(Arc::clone(&f.script)))).await;
        assert_eq!(store.status().await.unwrap().subscriber("late").unwrap().lag, 3);
        store.run_until_idle().await.unwrap();
        assert_eq!(f.effects("late").await, [3, 4, 5]);
    }
}
