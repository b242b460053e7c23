//! A short run of each scenario.

use eventstore_faults::{Plan, Report, Scenario};

eventstore_tests::local_tests![killing_and_freezing_processes_on_sqlite_loses_doubles_and_reorders_nothing];
eventstore_tests::server_tests![
    every_ordinary_fault_loses_doubles_and_reorders_nothing,
    a_failover_to_a_synchronous_replica_loses_no_acknowledged_commit,
    after_a_failover_to_a_lagging_replica_each_event_takes_effect_once,
    after_restoring_either_database_each_event_takes_effect_once,
    a_cluster_goes_on_without_the_leader_of_its_queue,
];
eventstore_tests::old_release_tests![workers_of_both_releases_share_the_work];

async fn run(scenario: Scenario, events: i64, faults: usize) -> Report {
    let program = env!("CARGO_BIN_EXE_eventstore-faults").into();
    let report = eventstore_faults::run(Plan { scenario, seed: 1, events, faults, program }).await.unwrap();
    assert!(report.is_clean() && report.committed >= events && report.damage.fired_timers > 0, "{report:#?}");
    assert!(report.damage.erased_subjects > 0 || report.scenario == Scenario::Releases, "{report:#?}");
    assert_eq!(report.faults.len(), faults.min(scenario.faults().len()));
    report
}

async fn killing_and_freezing_processes_on_sqlite_loses_doubles_and_reorders_nothing() {
    run(Scenario::Sqlite, 15_000, 30).await;
}

async fn every_ordinary_fault_loses_doubles_and_reorders_nothing() {
    let report = run(Scenario::Crashes, 15_000, 20).await;
    assert!(report.damage.lost_replies > 0, "{report:#?}");
}

async fn a_failover_to_a_synchronous_replica_loses_no_acknowledged_commit() {
    let damage = run(Scenario::SynchronousFailover, 5000, 6).await.damage;
    assert_eq!((damage.undone_acknowledged_commits, damage.undone_events_with_effect), (0, 0));
}

#[track_caller]
fn assert_both_went_back(report: &Report) {
    let damage = &report.damage;
    assert!(damage.undone_acknowledged_commits > 0 && damage.undone_effects > 0, "{report:#?}");
    assert!(damage.undone_events_with_effect > 0, "{report:#?}");
}

async fn after_a_failover_to_a_lagging_replica_each_event_takes_effect_once() {
    assert_both_went_back(&run(Scenario::LaggingFailover, 5000, 6).await);
}

async fn after_restoring_either_database_each_event_takes_effect_once() {
    assert_both_went_back(&run(Scenario::Restore, 5000, 7).await);
}

async fn a_cluster_goes_on_without_the_leader_of_its_queue() {
    assert_eq!(run(Scenario::Cluster, 5000, 5).await.damage.leader_changes, 1);
}

async fn workers_of_both_releases_share_the_work() {
    let report = run(Scenario::Releases, 10_000, 10).await;
    assert!((1..report.committed).contains(&(report.damage.effects_of_format_1 as i64)), "{report:#?}");
}
