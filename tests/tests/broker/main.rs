//! Between services, against a real RabbitMQ.

mod connecting;
mod events;
mod network;
mod outages;
mod outsider;
mod service;
mod slow_queue;

eventstore_tests::on_both_databases![
    delivery,
    wire,
    ordering,
    quarantine,
    catch_up,
    holes,
    retention,
    crashes,
    restores,
    deadlines,
    names,
    erasing,
    other_systems,
    housekeeping
];
