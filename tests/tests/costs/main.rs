//! How work grows, counted in statements and rows. The count is global to a process, so this is a binary of its own.

mod crowd;
mod meter;

eventstore_tests::on_both_databases![growth];
