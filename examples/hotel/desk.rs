//! What follows from the events: a table of who is where, and messages to the guests.

use eventstore::{Context, HandlerResult, ReactorContext, reactor, subscriber};

use crate::events::HotelEvent;

pub const TABLE: &str =
    "create table occupancy (hotel text, room bigint, guest text, primary key (hotel, room))";

#[derive(Default)]
struct Occupancy;

// With `impl<DB>`, it runs on SQLite here and on PostgreSQL in production.
#[subscriber(name = "occupancy")]
impl<DB> Occupancy {
    async fn on_event(&self, event: HotelEvent, cx: &mut Context<'_, DB>) -> HandlerResult {
        let hotel = cx.event().stream_id();
        let change = match event {
            HotelEvent::CheckedIn(event) => sqlx::query("insert into occupancy values ($1, $2, $3)")
                .bind(hotel)
                .bind(i64::from(event.room))
                .bind(event.guest),
            HotelEvent::CheckedOut(event) => {
                sqlx::query("delete from occupancy where hotel = $1 and room = $2")
                    .bind(hotel)
                    .bind(i64::from(event.room))
            }
        };
        change.execute(cx.conn()).await?;
        Ok(())
    }
}

#[derive(Default)]
struct Messages;

#[reactor(name = "messages")]
impl Messages {
    async fn on_event(&self, event: HotelEvent, _: &ReactorContext) -> HandlerResult {
        match event {
            HotelEvent::CheckedIn(event) => println!("  to {}: welcome to room {}", event.guest, event.room),
            HotelEvent::CheckedOut(event) => println!("  to {}: come again", event.guest),
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_move_leaves_one_room_occupied() {
    use crate::events::{CheckedIn, GuestMoved};

    let store = eventstore::testing::TestStore::sqlite().await;
    sqlx::query(TABLE).execute(store.pool()).await.unwrap();
    let guest = || "Ann".to_owned();
    store
        .given(
            "ritz",
            &[&CheckedIn { guest: guest(), room: 1 }, &GuestMoved { guest: guest(), from: 1, to: 3 }],
        )
        .await;
    store.run_subscribers().await;
    let rooms: Vec<i64> =
        sqlx::query_scalar("select room from occupancy").fetch_all(store.pool()).await.unwrap();
    assert_eq!(rooms, [3]);
}
