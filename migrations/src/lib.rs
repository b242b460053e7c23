//! The SQL migrations of the `eventstore` crate, which embeds and applies them.

/// The PostgreSQL migrations, in order. Each is applied in a transaction of its own.
pub const POSTGRES: &[&str] = &[
    include_str!("../postgres/0001_initial.sql"),
    include_str!("../postgres/0002_operations.sql"),
    include_str!("../postgres/0003_repeats_and_limits.sql"),
];

/// The SQLite migrations, in order. Each is applied in a transaction of its own.
pub const SQLITE: &[&str] = &[
    include_str!("../sqlite/0001_initial.sql"),
    include_str!("../sqlite/0002_operations.sql"),
    include_str!("../sqlite/0003_repeats_and_limits.sql"),
];
