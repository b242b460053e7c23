//! Whether the store is a replica of another one.

use sqlx::Result;

use crate::db::Conn;
use crate::db::sql::sql;

/// Logical replication fills the log. The server takes writes all the same, and one row that the old
/// server also sends stops the replication for good. A disabled subscription counts, since it may go on.
macro_rules! subscribed {
    () => {
        "exists (select from pg_subscription_rel where srrelid = 'eventstore_log'::regclass)"
    };
}
pub(in crate::db) use subscribed;

/// A hot standby or a logical replica.
macro_rules! is_replica {
    () => {
        concat!("(pg_is_in_recovery() or ", $crate::db::replication::subscribed!(), ")")
    };
}
pub(in crate::db) use is_replica;

pub(crate) async fn is_subscribed(conn: &mut Conn) -> Result<bool> {
    conn.one(sql!(postgres: concat!("select ", subscribed!()), sqlite: "select false"), &[]).await
}

pub(crate) async fn takes_writes(conn: &mut Conn) -> Result<bool> {
    let takes_writes = sql!(
        postgres: concat!("select current_setting('transaction_read_only') = 'off' and not ", is_replica!()),
        sqlite: "select true",
    );
    conn.one(takes_writes, &[]).await
}
