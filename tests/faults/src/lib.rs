//! Runs a small bank as separate processes, breaks things at random, and checks its books.

mod bank;
mod books;
pub mod checker;
mod faults;
mod harness;
mod processes;
pub mod worker;

pub use faults::Fault;
pub use harness::{Plan, Report, run};
