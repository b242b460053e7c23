//! What an erasure waits for, and what many of them cost. SQLite has one writer and no old row versions, so this is about PostgreSQL.

use eventstore_tests::Running;

use crate::members::*;
use crate::postgres::support::Fixture;

eventstore_tests::server_tests![
    an_erasure_waits_for_a_batch_and_not_for_the_backlog,
    erasing_many_subjects_in_one_transaction_is_linear
];

async fn an_erasure_waits_for_a_batch_and_not_for_the_backlog() {
    // The old events' subject has no key, and so no row to lock.
    for is_old in [false, true] {
        let f = Fixture::new(&["office.slow"]).await;
        let mut tx = f.begin().await.unwrap();
        for stream in (0..400).map(|n| n.to_string()) {
            match is_old {
                true => f.append_slice(&mut tx, &stream, &[(); 8].map(|()| joined_v1("a", "Ann"))).await,
                false => f.append_slice(&mut tx, &stream, &[(); 8].map(|()| joined("a", "Ann"))).await,
            }
            .unwrap();
        }
        tx.commit().await.unwrap();
        let (operator, running) = (f.another(|builder| builder).await, Running::start(&f));
        f.until_effects("office.slow", 80).await;

        let before = f.effects("office.slow").await.len();
        operator.admin().erase("a", None).await.unwrap();
        let at_the_erasure = f.effects("office.slow").await.len();
        assert!(at_the_erasure - before < 600, "it waited for {} calls", at_the_erasure - before);
        running.stop().await;
        f.settle().await;
        assert_eq!(
            f.effects("office.slow").await.len(),
            at_the_erasure,
            "a copy was committed after the erasure"
        );
    }
}

async fn erasing_many_subjects_in_one_transaction_is_linear() {
    let blocks_for = async |subjects: u32| {
        let f = Fixture::new(&[]).await;
        let mut tx = f.begin().await.unwrap();
        for subject in 0..subjects {
            assert!(f.erase(&mut tx, &subject.to_string()).await.unwrap());
        }
        let blocks = "select sum(pg_stat_get_xact_blocks_fetched(oid))::bigint from pg_class where relname like 'eventstore\\_%'";
        sqlx::query_scalar::<_, i64>(blocks).fetch_one(&mut *tx).await.unwrap()
    };
    let (few, many) = (blocks_for(400).await, blocks_for(2000).await);
    assert!(many < few * 8, "{few} blocks for 400, and {many} for 2,000");
}
