//! Requests to stop routing a stream type to this service's queue.

use sqlx::Result;

use crate::db::Conn;
use crate::db::sql::{args, sql};
use crate::db::subscribers::{RELAY, SubscriberRow};

/// A subscriber that needs the binding.
pub(crate) fn taker<'a>(subscribers: &'a [SubscriberRow], stream_type: &str) -> Option<&'a SubscriberRow> {
    subscribers.iter().find(|row| row.key != RELAY && row.interest.0.covers(stream_type))
}

pub(crate) async fn request_removal(conn: &mut Conn, stream_type: &str) -> Result<()> {
    let request = sql!("insert into eventstore_unbindings (stream_type) values ($1) on conflict do nothing");
    conn.execute(request, args![stream_type]).await.map(drop)
}

#[cfg(feature = "rabbitmq")]
pub(crate) async fn to_remove(conn: &mut Conn) -> Result<Vec<String>> {
    conn.all(sql!("select stream_type from eventstore_unbindings"), &[]).await
}

#[cfg(feature = "rabbitmq")]
pub(crate) async fn removed(conn: &mut Conn, stream_type: &str) -> Result<()> {
    conn.execute(sql!("delete from eventstore_unbindings where stream_type = $1"), args![stream_type])
        .await
        .map(drop)
}
