//! What status says about takeovers, long waits that handlers chose, and renames.

use sqlx::Result;

use crate::db::Conn;
use crate::db::leases::TAKEOVERS_SHOWN_MICROS;
use crate::db::row::row_struct;
use crate::db::sql::{args, sql};
use crate::db::waiting::PUT_OFF;

row_struct! {
    struct Signs {
        /// The subscriber's present name.
        name: String,
        /// Those since the last hour without one.
        takeovers: i64,
        /// Streams whose handler has been asking to wait since before the given time.
        put_off: i64,
        /// A subscriber that began when this one left the code, and takes the same events.
        successor: Option<String>,
    }
}

/// One row for each subscriber.
pub(crate) async fn all(conn: &mut Conn, put_off_before: i64) -> Result<Vec<Signs>> {
    let all = sql!(
        "select coalesce((select n.name from eventstore_subscriber_names n where n.subscriber = r.name and n.is_current), r.name),
             coalesce((select t.takeovers from eventstore_takeovers t where t.subscriber = r.name and abs({now} - t.last_at) < $1), 0),
             (select count(*) from eventstore_stalls s
              where s.subscriber = r.name and s.state = 'retrying' and s.since < $2 and s.reason like $3 || '%'),
             (select min(i.stream_id) from eventstore_incidents i where i.kind = 'possible_rename' and not i.acknowledged and i.source = r.name)
         from eventstore_subscribers r"
    );
    conn.all(all, args![TAKEOVERS_SHOWN_MICROS, put_off_before, PUT_OFF]).await
}
