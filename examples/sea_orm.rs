//! An application on SeaORM appends in its own transaction.
//!
//! ```sh
//! cargo run --package eventstore-examples --example sea_orm --features sea-orm
//! ```

use eventstore::{EventStore, event};
use sea_orm::{ActiveModelTrait, ConnectionTrait, DatabaseConnection, Set, TransactionTrait};

mod order {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "orders")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i64,
        pub cents: i64,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

#[event(stream = "order", name = "placed")]
struct OrderPlaced {
    cents: i64,
}

async fn place_an_order() -> anyhow::Result<i64> {
    // Both share one pool.
    let store = EventStore::open(eventstore::sqlite::connect(":memory:").await?).await?;
    let db = DatabaseConnection::from(store.pool().clone());
    db.execute_unprepared("create table orders (id integer primary key, cents integer not null)").await?;

    let tx = db.begin().await?;
    let order = order::ActiveModel { cents: Set(1999), ..Default::default() }.insert(&tx).await?;
    let placed =
        store.in_sea_orm(&tx).append(&order.id.to_string(), &OrderPlaced { cents: order.cents }).await?;
    tx.commit().await?;

    let stored = store.read("order", placed.stream.stream_id()).await?;
    Ok(stored[0].decode::<OrderPlaced>()?.cents)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    println!("The order and its event, for {} cents, were committed together.", place_an_order().await?);
    Ok(())
}

#[tokio::test]
async fn the_event_is_stored() {
    assert_eq!(place_an_order().await.unwrap(), 1999);
}
