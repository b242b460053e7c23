//! An aggregate, commands, a projection and a reactor: `cargo run --example hotel`.

mod desk;
mod events;
mod hotel;

use std::time::Duration;

use anyhow::Result;
use events::GuestMoved;
use eventstore::{CommandError, EventStore};
use hotel::Hotel;

#[tokio::main]
async fn main() -> Result<()> {
    let pool = eventstore::sqlite::connect(":memory:").await?;
    sqlx::query(desk::TABLE).execute(&pool).await?;
    let store = EventStore::open(pool.clone()).await?;

    let requests = async {
        // The second is the client's retry of the first.
        for (request, guest, room) in
            [("request-1", "Ann", 1), ("request-1", "Ann", 1), ("request-2", "Bo", 1), ("request-3", "Bo", 2)]
        {
            match store
                .execute("ritz", |hotel: &Hotel| hotel.check_in(guest, room))
                .idempotency_key(request)
                .await
            {
                Ok(events) => println!("{request}: {guest} is checked in, by event {}", events[0].sequence),
                Err(CommandError::Refused(refusal)) => println!("{request}: {refusal}"),
                Err(CommandError::Store(error)) => return Err(error.into()),
            }
        }

        // What an earlier release would have stored.
        let mut tx = store.begin().await?;
        store
            .append(&mut tx, "ritz", &GuestMoved { guest: "Ann".to_owned(), from: 1, to: 3 })
            .as_history()
            .await?;
        tx.commit().await?;

        let left = store.execute("ritz", |hotel: &Hotel| hotel.check_out("Bo")).await?;
        for handler in ["occupancy", "messages"] {
            store.wait_until_handled(handler, &left[0], Duration::from_secs(5)).await?;
        }
        let rooms: Vec<(u32, String)> =
            sqlx::query_as("select room, guest from occupancy").fetch_all(&pool).await?;
        println!("occupied: {rooms:?}");
        anyhow::Ok(())
    };
    tokio::select! {
        outcome = requests => outcome,
        outcome = store.run(std::future::pending::<()>()) => Ok(outcome?),
    }
}
