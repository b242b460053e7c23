//! A subscriber under a new name.

use std::sync::Arc;

use eventstore::admin::IncidentKind;
use eventstore::{HandlerResult, StreamKey, subscriber};
use eventstore_tests::{PATIENCE, Running, assert_error};

use super::support::{Act, Cx, Fixture, Script, Store};
use crate::events::Noted;

super::tests![
    an_alias_carries_progress_waiting_streams_and_skips_over,
    both_names_share_the_work_during_a_rolling_deploy,
    the_progress_stays_once_the_alias_is_dropped_and_the_old_name_is_free_again,
    a_rename_without_an_alias_is_worth_a_warning,
];

struct Renamed(Arc<Script>);

/// It writes its effects as `each` did, so that a repeat would show.
#[subscriber(name = "renamed", aliases = ["each", "former"])]
impl Renamed {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        super::support::perform(&self.0, "each", cx.event(), event.n, cx).await
    }
}

async fn next_release(f: &Fixture) -> Store {
    f.another(|builder| builder.only(["renamed"]).provide(Renamed(Arc::clone(&f.script)))).await
}

async fn an_alias_carries_progress_waiting_streams_and_skips_over() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(98, Act::FailForGood);
    f.script.on(99, Act::FailForGood);
    f.note(0..100, 2).await;
    f.settle().await;
    f.admin().skip("each", &StreamKey::new("order", "s0"), 50).await.unwrap();
    f.note(100..104, 2).await;
    let last = f.add("s0", &Noted { n: 104 }).await;

    let new = next_release(&f).await;
    let status = new.status().await.unwrap();
    assert_eq!(Vec::from_iter(status.subscribers.iter().map(|one| (&*one.name, one.linked, one.parked))), [("renamed", Some(true), 1)]);
    assert_eq!(new.admin().skipped(10).await.unwrap()[0].subscriber, "renamed");
    assert_eq!(new.admin().waiting(Some("renamed"), 10).await.unwrap()[0].subscriber, "renamed");
    f.script.mend(99);
    f.script.take_calls();
    new.admin().retry("renamed", &StreamKey::new("order", "s1")).await.unwrap();
    new.run_until_idle().await.unwrap();
    new.wait_until_handled("renamed", &last, PATIENCE).await.unwrap();
    assert_eq!(f.script.take_calls().len(), 6);
    f.assert_effects("each", (0..105).filter(|n| *n != 98), 2).await;

    let both = f.builder_on(f.db.pool.clone()).only(["each", "renamed"]).open().await.unwrap();
    assert_error(both.run_until_idle().await, &["both claim the progress of `each`"]);
}

async fn both_names_share_the_work_during_a_rolling_deploy() {
    let f = Fixture::new(&["each"]).await;
    let old = Running::start(&f);
    f.note(0..100, 5).await;
    let new = next_release(&f).await;
    let running = Running::start(&new);
    f.note(100..200, 5).await;
    old.stop().await;
    // The old release starts once more, as after a rollback.
    let old = Running::start(&f.another(|builder| builder).await);
    f.note(200..300, 5).await;
    f.until_effects("each", 300).await;
    old.stop().await;
    running.stop().await;
    f.settle().await;
    f.assert_effects("each", 0..300, 5).await;
    assert_eq!(new.status().await.unwrap().subscribers[0].name, "renamed");
}

async fn the_progress_stays_once_the_alias_is_dropped_and_the_old_name_is_free_again() {
    let f = Fixture::new(&["each"]).await;
    f.note(0..3, 1).await;
    f.settle().await;
    // As if a release in between had renamed `each` to `bulk`, and this one has a new `each`.
    f.sql("insert into eventstore_subscriber_names values ('bulk', 'each', true), ('each', 'each', false)").await;
    f.note([3], 1).await;
    f.another(|builder| builder.only(["each", "bulk"])).await.run_until_idle().await.unwrap();
    assert_eq!((f.effects("bulk").await, f.effects("each").await), (vec![3], vec![0, 1, 2, 0, 1, 2, 3]));
    assert_eq!(Vec::from_iter(f.status().await.unwrap().subscribers.into_iter().map(|one| one.name)), ["bulk", "each"]);
}

async fn a_rename_without_an_alias_is_worth_a_warning() {
    for (old, is_alias) in [("gone", false), ("former", true)] {
        let f = Fixture::new(&["each"]).await;
        f.note(0..3, 1).await;
        f.settle().await;
        f.sql(format!("update eventstore_subscribers set name = '{old}'; update eventstore_lanes set subscriber = '{old}'")).await;
        let new = f.another(|builder| builder).await;
        if is_alias {
            // Both have run now, and nobody can tell whose progress is meant.
            new.run_until_idle().await.unwrap();
            assert_error(f.builder_on(f.db.pool.clone()).only(["renamed"]).open().await, &["`each` and `former`", "eventstore remove"]);
            continue;
        }
        let status = new.status().await.unwrap();
        assert!(status.warnings.concat().contains("aliases = [\"gone\"]"), "{status:?}");
        assert_eq!(new.admin().incidents(10).await.unwrap()[0].kind, IncidentKind::PossibleRename);
        new.admin().remove("gone").await.unwrap();
        assert!(new.status().await.unwrap().warnings.is_empty());
    }
}
