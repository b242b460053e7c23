//! The SQL migrations of the `eventstore` crate, which embeds and applies them.

/// The PostgreSQL migrations, in order. The one at index `n` brings the tables to version `n + 1`.
pub const POSTGRES: &[&str] = &[include_str!("../postgres/0001_initial.sql")];

/// The SQLite migrations, in order. The one at index `n` brings the tables to version `n + 1`.
pub const SQLITE: &[&str] = &[include_str!("../sqlite/0001_initial.sql")];
