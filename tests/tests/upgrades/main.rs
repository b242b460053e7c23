//! Format 1, the library's first release, beside this one: what it wrote, and programs built from it.

mod exchange;
mod program;

eventstore_tests::on_both_databases![service, fixtures, one_database, across_the_broker, migrating];
