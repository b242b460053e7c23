//! A relay or an inbox that dies at the worst moment.

use eventstore_tests::{Proxy, Running, TestBackend, assert_error, until};
use lapin::types::AMQPValue;

use super::Db;
use crate::events::Noted;
use crate::network::Network;
use crate::outsider::{Outsider, table, text};
use crate::service::{Recording, Service};

eventstore_tests::server_tests![
    a_relay_killed_before_a_publish_or_a_confirm_loses_nothing,
    a_relay_killed_before_its_checkpoint_doubles_nothing,
    a_consumer_killed_before_its_commit_loses_nothing,
    a_consumer_killed_before_its_acknowledgement_doubles_nothing,
    nothing_is_lost_in_25_redeliveries_while_the_database_is_down,
    what_a_delivery_limit_drops_is_fetched_again,
];

/// The size, class and method of a `basic.ack` frame.
const ACK: [u8; 8] = [0, 0, 0, 13, 0, 60, 0, 80];

/// Makes such statements fail with an error that ends the loop.
async fn forbid(service: &Service<Db>, statement: &str, table: &str) {
    let sql = match Db::IS_POSTGRES {
        true => format!(
            "create function forbidden() returns trigger language plpgsql as $$ begin raise 'forbidden'; end $$;
             create trigger forbidden before {statement} on {table} for each row execute function forbidden()"
        ),
        false => format!("create trigger forbidden before {statement} on {table} begin select raise(abort, 'forbidden'); end"),
    };
    Db::sql(&service.db.pool, &sql).await;
}

async fn allow_again(service: &Service<Db>) {
    let sql = if Db::IS_POSTGRES { "drop function forbidden cascade" } else { "drop trigger forbidden" };
    Db::sql(&service.db.pool, sql).await;
}

// In these tests the producer and the consumer never run together, so catching up covers for nothing.

async fn a_relay_killed_before_a_publish_or_a_confirm_loses_nothing() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    for (n, set_trap) in (0..).step_by(3).zip([Proxy::cut_before, Proxy::cut_before_reply_to]) {
        let proxy = Proxy::to(&network.url).await;
        orders.note(n..n + 1, 1).await;
        set_trap(&proxy, orders.add("s0", &Noted { n: n + 1 }).await.id.to_string().as_bytes());
        let doomed = Running::start(&orders.another(&[], network.config_through(&proxy.url)).await);
        until("the connection is cut", async || proxy.sprung() == 1).await;
        doomed.abort().await;
        orders.note(n + 2..n + 3, 1).await;
        orders.settle().await;
    }
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, Vec::from_iter(0..6));
}

async fn a_relay_killed_before_its_checkpoint_doubles_nothing() {
    let network = Network::new();
    let mut wire = Outsider::on(&network).await.listen("order.#").await;
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    orders.note(0..1, 1).await;
    let mut doomed = orders.start();
    orders.until_published().await;
    forbid(&orders, "update", "eventstore_lanes").await;
    orders.note(1..2, 1).await;
    assert_error(doomed.ended().await, &["forbidden"]);
    allow_again(&orders).await;

    orders.note(2..3, 1).await;
    orders.settle().await;
    assert_eq!(wire.numbers(3).await, [0, 1, 1]);
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [0, 1, 2]);
}

/// Leaves five events in the consumer's queue.
async fn with_backlog(network: &Network) -> (Service<Db>, Service<Db>) {
    let (orders, delivery) = (Service::producer(network).await, Service::bound_consumer(network).await);
    orders.note(0..5, 1).await;
    orders.settle().await;
    (orders, delivery)
}

async fn a_consumer_killed_before_its_commit_loses_nothing() {
    let network = Network::new();
    let (_, delivery) = with_backlog(&network).await;
    forbid(&delivery, "insert", "eventstore_events").await;
    assert_error(delivery.start().ended().await, &["forbidden"]);
    allow_again(&delivery).await;
    let _delivery = delivery.start();
    delivery.until_noted(0..5, 1).await;
}

async fn a_consumer_killed_before_its_acknowledgement_doubles_nothing() {
    let network = Network::new();
    let (orders, delivery) = with_backlog(&network).await;
    let proxy = Proxy::to(&network.url).await;
    // An acknowledgement of control messages alone must not end the test early.
    while delivery.read_all().await.unwrap().is_empty() {
        let sprung = proxy.sprung();
        proxy.cut_before(&ACK);
        let doomed = Running::start(&delivery.another(&["notes"], network.config_through(&proxy.url)).await);
        until("the connection is cut", async || proxy.sprung() > sprung).await;
        doomed.abort().await;
    }
    Outsider::on(&network).await.until_unread(&network.queue_of("delivery")).await;
    orders.note(5..6, 1).await;
    orders.settle().await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, Vec::from_iter(0..6));
    assert!(delivery.quarantined().await.is_empty());
}

/// Starts and kills the consumer 25 times, while its database takes no writes.
async fn redeliver_25_times(network: &Network, delivery: &Service<Db>) {
    let (outsider, queue) = (Outsider::on(network).await, network.queue_of("delivery"));
    let proxy = if Db::IS_POSTGRES { Some(Proxy::to(&delivery.db.url).await) } else { None };
    let pool = Db::connect(proxy.as_ref().map_or(&delivery.db.url, |proxy| &proxy.url)).await;
    let store = delivery.builder_on(pool, &["notes"]).rabbitmq(network.config()).open().await.unwrap();
    proxy.iter().for_each(|proxy| proxy.stall(true));
    let write_lock = delivery.begin().await.unwrap();
    for _ in 0..25 {
        outsider.until_unread(&queue).await;
        let doomed = Running::start(&store);
        until("the messages are handed out", async || {
            let queue = outsider.look_at(&queue).await;
            (queue.consumer_count(), queue.message_count()) == (1, 0)
        })
        .await;
        doomed.abort().await;
    }
    outsider.until_unread(&queue).await;
    write_lock.rollback().await.unwrap();
    assert!(delivery.read_all().await.unwrap().is_empty());
}

fn quorum_queue(delivery_limit: i32) -> lapin::types::FieldTable {
    table([("x-queue-type", text("quorum")), ("x-delivery-limit", AMQPValue::LongInt(delivery_limit))])
}

async fn nothing_is_lost_in_25_redeliveries_while_the_database_is_down() {
    let network = Network::new();
    let (_, delivery) = with_backlog(&network).await;
    // RabbitMQ 3 has no default limit, so this checks for the argument that lifts RabbitMQ 4's.
    Outsider::on(&network).await.declare_queue(&network.queue_of("delivery"), quorum_queue(i32::MAX)).await;
    redeliver_25_times(&network, &delivery).await;
    let _delivery = delivery.start();
    delivery.until_noted(0..5, 1).await;
}

async fn what_a_delivery_limit_drops_is_fetched_again() {
    let network = Network::new();
    Outsider::on(&network).await.declare_queue(&network.queue_of("delivery"), quorum_queue(20)).await;
    let (orders, delivery) = with_backlog(&network).await;
    redeliver_25_times(&network, &delivery).await;
    delivery.settle().await;
    assert!(delivery.handled("notes").await.is_empty());
    let _running = [orders.start(), delivery.start()];
    delivery.until_noted(0..5, 1).await;
}
