use eventstore_faults::checker::{Entry, Violations, check};
use eventstore_faults::{Fault, Plan, Report};

async fn run(events: i64, faults: usize, with_servers: bool) -> Report {
    let program = env!("CARGO_BIN_EXE_eventstore-faults").into();
    let report =
        eventstore_faults::run(Plan { seed: 1, events, faults, with_servers, program }).await.unwrap();
    assert!(report.is_clean() && report.committed >= events, "{report:#?}");
    report
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs a server: run scripts/test"]
async fn every_kind_of_fault_loses_doubles_and_reorders_nothing() {
    let report = run(15_000, 20, true).await;
    assert!(report.faults.len() == Fault::ALL.len() && report.lost_replies > 0, "{report:#?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_and_freezing_processes_on_sqlite_loses_doubles_and_reorders_nothing() {
    assert_eq!(run(15_000, 30, false).await.faults.len(), 2);
}

#[test]
fn the_checker_finds_a_lost_a_doubled_a_swapped_and_a_rolled_back_effect() {
    let entry = |account, number| Entry { account, number, cents: 5, token: 10 * account + number };
    let ledger @ [a1, a2, a3, b1] = [entry(1, 1), entry(1, 2), entry(1, 3), entry(2, 1)];
    let clean = Violations::default();
    assert_eq!(check(&ledger, &[a1, b1, a2, a3]), clean);
    assert_eq!(check(&ledger, &[a1, a3, b1]), Violations { lost: 1, ..clean });
    assert_eq!(check(&ledger, &[a1, a2, a2, a3, b1]), Violations { doubled: 1, ..clean });
    assert_eq!(check(&ledger, &[a1, a3, a2, b1]), Violations { reordered: 1, ..clean });
    assert_eq!(
        check(&ledger, &[a1, Entry { token: 99, ..a2 }, a2, a3, b1]),
        Violations { invented: 1, ..clean }
    );
}
