//! The order service completes three orders, and then runs its loop until it is told to stop.

use eventstore::{BoxError, EventStore};
use shop_events::OrderCompleted;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let pool = sqlx::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query("create table if not exists orders (id bigserial primary key, city text)")
        .execute(&pool)
        .await?;
    let store =
        EventStore::builder(pool).service("orders").rabbitmq(std::env::var("AMQP_URL")?).open().await?;

    for city in ["Oslo", "Lima", "Pune"] {
        let mut tx = store.begin().await?;
        let insert = sqlx::query_scalar("insert into orders (city) values ($1) returning id").bind(city);
        let id: i64 = insert.fetch_one(&mut *tx).await?;
        store.append(&mut tx, &format!("order-{id}"), &OrderCompleted { city: city.to_owned() }).await?;
        tx.commit().await?;
        println!("orders:   completed order-{id}");
    }
    Ok(store.run(tokio::signal::ctrl_c()).await?)
}
