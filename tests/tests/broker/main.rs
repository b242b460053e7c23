//! Between services, against a real RabbitMQ.

mod events;
mod network;
mod service;

eventstore_tests::on_both_databases![delivery, catch_up];
