//! The store and its subscribers. The modules in the macro run on both databases.

mod bookings;
mod chains;
mod connection_limit;
mod courier;
mod erasing_under_load;
mod events;
mod guests;
mod hosting;
mod hotel;
mod in_memory;
mod isolation;
mod members;
mod postgres_only;
mod replicas;
mod repliers;
mod roles;
mod script;
mod sequencer;
mod throwaway;
mod write_ahead_log;

eventstore_tests::on_both_databases![
    support,
    append,
    opening,
    running,
    failures,
    repair,
    lifecycle,
    lanes,
    aggregates,
    pruning,
    model,
    model_of_features,
    helpers,
    stranding,
    identity,
    clocks,
    renaming,
    neighbours,
    following,
    following_changes,
    retention,
    timers,
    keys,
    replays,
    deadlines,
    reactors,
    takeovers,
    providers,
    groups,
    commands,
    snapshots,
    erasing,
    wrapping,
    readmitting,
    orm,
    dashboard,
];
