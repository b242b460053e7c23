//! Runs a small bank as separate processes, breaks things at random, and checks its books.

mod audit;
mod bank;
mod books;
mod broker;
pub mod checker;
mod database;
mod errands;
mod faults;
mod harness;
mod processes;
mod report;
mod scenario;
mod signatures;
mod strikes;
mod system;
pub mod worker;

pub use faults::Fault;
pub use harness::{Plan, run};
pub use report::Report;
pub use scenario::Scenario;
