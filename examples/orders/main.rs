//! Orders are completed in transactions, and a subscriber creates each one's delivery, once.

use eventstore::{Context, EventStore, HandlerResult, event, subscriber, upcast};
use sqlx::Sqlite;

/// What the event used to look like. Rows of this version stay in the database for good.
#[event(stream = "order", name = "completed", version = 2)]
struct OrderCompletedV2 {
    order_id: String,
    total: f64,
}

#[event(stream = "order", name = "completed", version = 3)]
struct OrderCompleted {
    order_id: String,
    total_cents: i64,
}

#[upcast(from = 2)]
fn total_in_cents(old: OrderCompletedV2) -> OrderCompleted {
    OrderCompleted { order_id: old.order_id, total_cents: (old.total * 100.0).round() as i64 }
}

#[derive(Default)]
struct Delivery;

#[subscriber(name = "delivery")]
impl Delivery {
    /// The insert commits together with the subscriber's progress, so it happens exactly once.
    async fn on_completed(&self, event: OrderCompleted, cx: &mut Context<'_, Sqlite>) -> HandlerResult {
        sqlx::query("insert into deliveries (order_id, cents) values (?, ?)")
            .bind(&event.order_id)
            .bind(event.total_cents)
            .execute(cx.conn())
            .await?;
        let stored_as = cx.event().version();
        println!(
            "delivery for {}: {} cents (stored as version {stored_as})",
            event.order_id, event.total_cents
        );
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = eventstore::sqlite::connect("orders.db").await?;
    sqlx::raw_sql(
        "create table if not exists orders (number integer primary key);
         create table if not exists deliveries (order_id text primary key, cents integer not null)",
    )
    .execute(&pool)
    .await?;
    let store = EventStore::open(pool.clone()).await?;

    // The order and its event are written in one transaction: both exist, or neither does.
    let mut tx = store.begin().await?;
    let id = insert_order(&mut tx).await?;
    store.append(&mut tx, &id, &OrderCompleted { order_id: id.clone(), total_cents: 4200 }).await?;
    tx.commit().await?;
    println!("completed {id}");

    // This is how an older release, still running during a deploy, would write it.
    let mut tx = store.begin().await?;
    let id = insert_order(&mut tx).await?;
    store.append(&mut tx, &id, &OrderCompletedV2 { order_id: id.clone(), total: 19.99 }).await?;
    tx.commit().await?;
    println!("completed {id} with the old event");

    let mut tx = store.begin().await?;
    let id = insert_order(&mut tx).await?;
    store.append(&mut tx, &id, &OrderCompleted { order_id: id.clone(), total_cents: 100 }).await?;
    tx.rollback().await?;
    println!("rolled back {id}, so it gets no delivery");

    // A service would call `store.run(shutdown)` and keep going.
    store.run_until_idle().await?;

    let (orders, deliveries): (i64, i64) =
        sqlx::query_as("select (select count(*) from orders), (select count(*) from deliveries)")
            .fetch_one(&pool)
            .await?;
    println!("orders.db now has {orders} orders and {deliveries} deliveries");
    Ok(())
}

async fn insert_order(tx: &mut sqlx::SqliteConnection) -> sqlx::Result<String> {
    let number: i64 =
        sqlx::query_scalar("insert into orders default values returning number").fetch_one(tx).await?;
    Ok(format!("order-{number}"))
}
