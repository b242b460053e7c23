//! The delivery service has a database of its own. Its subscriber does not know that there is a broker.

use eventstore::{BoxError, Context, EventStore, HandlerResult, subscriber};
use shop_events::OrderCompleted;

#[derive(Default)]
struct Delivery;

#[subscriber(name = "delivery")]
impl Delivery {
    async fn on_completed(
        &self,
        event: OrderCompleted,
        cx: &mut Context<'_, sqlx::Postgres>,
    ) -> HandlerResult {
        let order_id = cx.event().stream_id();
        sqlx::query("insert into deliveries values ($1, $2)")
            .bind(order_id)
            .bind(&event.city)
            .execute(cx.conn())
            .await?;
        println!("delivery: planned {order_id} to {}", event.city);
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let pool = sqlx::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    sqlx::query("create table if not exists deliveries (order_id text, city text)").execute(&pool).await?;
    let store =
        EventStore::builder(pool).service("delivery").rabbitmq(std::env::var("AMQP_URL")?).open().await?;
    Ok(store.run(tokio::signal::ctrl_c()).await?)
}
