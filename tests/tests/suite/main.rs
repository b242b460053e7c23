//! The store and its subscribers. Everything but `postgres_only` runs on both databases.

mod events;
mod hosting;
mod postgres_only;
mod throwaway;

eventstore_tests::on_both_databases![
    support, append, opening, running, failures, repair, lifecycle, lanes, aggregates, pruning, model,
    helpers,
];
