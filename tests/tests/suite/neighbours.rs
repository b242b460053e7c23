//! What one handler does must cost no other event.

use eventstore::admin::WaitingState;
use eventstore::{HandlerResult, subscriber};
use eventstore_tests::TestBackend;

use super::Db;
use super::support::{Act, Cx, Fixture, MINUTE};
use crate::events::{Closed, Noted, Order, Paid};

super::tests![
    a_handler_that_ends_the_transaction_costs_only_its_own_event,
    a_setting_that_breaks_the_next_handler_costs_it_no_attempt,
    what_a_failing_handler_leaves_behind_costs_no_other_event,
    an_outage_takes_few_transactions_to_enter_and_to_leave,
    a_load_that_needs_a_newer_program_uses_up_no_attempt,
    a_new_variant_waits_for_an_upgrade,
    an_error_and_its_causes_say_each_thing_once,
];

async fn a_handler_that_ends_the_transaction_costs_only_its_own_event() {
    let mut misdeeds = vec!["rollback", "commit", "rollback; begin"];
    misdeeds.extend(Db::IS_POSTGRES.then_some("close all"));
    // A program that does not listen is taken to be behind a pooler.
    for (who, listens) in [("each", true), ("each", false), ("bulk", true)] {
        for misdeed in &misdeeds {
            let f = Fixture::with(&[who], |builder| builder.listen(listens)).await;
            f.script.on(5, Act::Script(misdeed));
            f.note(0..12, 12).await;
            f.settle().await;
            let case = format!("{who}, {listens}, {misdeed}");
            assert_eq!(f.effects(who).await, Vec::from_iter((0..12).filter(|n| *n != 5)), "{case}");
            let waiting = f.the_waiting_one().await;
            assert_eq!((waiting.stream.stream_id(), waiting.attempts), ("s5", 1), "{case}");

            // Every connection of the pool is fit for the application.
            let mut connections = Vec::new();
            for _ in 0..f.pool().size() {
                connections.push(f.pool().acquire().await.unwrap());
            }
            for conn in &mut connections {
                sqlx::query("insert into effects (who) values ('application')").execute(&mut **conn).await.expect(&case);
            }
        }
    }
}

async fn a_setting_that_breaks_the_next_handler_costs_it_no_attempt() {
    let settings: &[&str] = if Db::IS_POSTGRES { &["set local search_path = nowhere", "set role pg_monitor"] } else { &["pragma query_only = on"] };
    for setting in settings {
        let f = Fixture::new(&["each"]).await;
        for n in [1, 2, 5] {
            f.script.on(n, Act::Script(setting));
        }
        f.note(0..6, 6).await;
        f.settle().await;
        assert_eq!(
            (f.effects("each").await, f.waiting().await.len()),
            (Vec::from_iter(0..6), 0),
            "{setting}"
        );
    }
}

async fn what_a_failing_handler_leaves_behind_costs_no_other_event() {
    let misdeeds = match Db::IS_POSTGRES {
        true => vec![Act::ScriptAndFail("close all"), Act::Script("set transaction read only")],
        false => vec![Act::ScriptAndFail("pragma query_only = on")],
    };
    for misdeed in misdeeds {
        // The first event's failure puts the later calls under savepoints.
        for failing in [&[0, 1][..], &[0]] {
            let f = Fixture::new(&["each"]).await;
            f.script.on(0, Act::Fail);
            f.script.on(failing[failing.len() - 1], misdeed.clone());
            f.note(0..6, 6).await;
            f.settle().await;
            let effects = f.effects("each").await;
            assert!(effects.ends_with(&Vec::from_iter(failing.len() as i64..6)), "{effects:?}");
            assert_eq!(effects.len() + f.waiting().await.len(), 6);
        }
    }
}

async fn an_outage_takes_few_transactions_to_enter_and_to_leave() {
    for who in ["each", "bulk"] {
        let f = Fixture::new(&[who]).await;
        f.settle().await;
        let commits = async || f.number("select revision from eventstore_lanes").await;
        (0..1000).for_each(|n| f.script.on(n, Act::Fail));
        f.note(0..2000, 1000).await;
        f.add("healthy", &Noted { n: -1 }).await;
        let before = commits().await;
        f.settle().await;
        let entered = commits().await;
        assert_eq!((f.effects(who).await, f.waiting().await.len()), (vec![-1], 1000));

        f.sql("delete from effects").await;
        (0..1000).for_each(|n| f.script.mend(n));
        f.clock.advance(MINUTE);
        f.settle().await;
        f.assert_effects(who, 0..2000, 1000).await;
        assert!(f.waiting().await.is_empty());
        let counts = (entered - before, commits().await - entered);
        assert!(counts.0 < 50 && counts.1 < 50, "{who}: {counts:?}");
    }
}

#[derive(Default)]
struct Loader;

#[subscriber(name = "loader")]
impl Loader {
    async fn on_closed(&self, _: Closed, cx: &mut Cx<'_>) -> HandlerResult {
        // As text, which hides the error's type.
        cx.load::<Order>(cx.event().stream_id()).await.map_err(|error| error.to_string())?;
        Ok(())
    }

    async fn on_paid(&self, _: Paid, _: &mut Cx<'_>) -> HandlerResult {
        Ok(())
    }
}

async fn a_load_that_needs_a_newer_program_uses_up_no_attempt() {
    for newer in ["version = 9", "name = 'order.invented'"] {
        let f = Fixture::new(&["loader"]).await;
        f.note([1], 1).await;
        f.add("s0", &Closed(String::new())).await;
        f.sql(format!("update eventstore_events set {newer} where sequence = 1")).await;
        f.settle().await;
        let waiting = f.the_waiting_one().await;
        assert_eq!((waiting.state, waiting.attempts), (WaitingState::AwaitingUpgrade, 0), "{newer}");
    }
}

async fn a_new_variant_waits_for_an_upgrade() {
    let f = Fixture::new(&["loader"]).await;
    f.add("p", &Paid::Cash).await;
    f.sql("update eventstore_events set payload = replace(payload, 'Cash', 'Voucher')").await;
    f.settle().await;
    let waiting = f.the_waiting_one().await;
    assert!(waiting.state == WaitingState::AwaitingUpgrade && waiting.attempts == 0 && waiting.reason.contains("Voucher"), "{waiting:?}");
}

async fn an_error_and_its_causes_say_each_thing_once() {
    let f = Fixture::new(&["each"]).await;
    f.add("a", &crate::events::PricedV1 { total: "much".into() }).await;
    let upcast = f.load::<Order>("a").await.unwrap_err();
    let hook = f.replay("each").clear(|_| Box::pin(async { Err(anyhow::anyhow!("the cause").context("outer").into()) })).await.unwrap_err();
    f.sql("drop table eventstore_lanes").await;
    let database = f.status().await.unwrap_err();
    for (error, part) in [(upcast, "invalid float"), (hook, "outer"), (database, "eventstore_lanes")] {
        let printed = format!("{:#}", anyhow::Error::from(error));
        assert_eq!(printed.matches(part).count(), 1, "{printed}");
    }
}
