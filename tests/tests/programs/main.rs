//! Tests that run whole programs: several releases of one service, and the command.

mod archive;
mod hosted;

eventstore_tests::on_both_databases![support, deploys, processes, command, privacy, moving];
