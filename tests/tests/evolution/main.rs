//! Stored events against programs that change, and against files of events from elsewhere.

mod library;

eventstore_tests::on_both_databases![support, guard, importing, reading];
