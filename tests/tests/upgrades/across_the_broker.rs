//! Services that are upgraded at different times.

use eventstore::Value;

use super::service::Service;
use crate::exchange::Exchange;
use crate::program::Release::{self, New};

with_each_old_release![
    an_old_consumer_follows_a_new_producer,
    a_new_consumer_follows_an_old_producer,
    upgrading_and_rolling_back_either_service_doubles_nothing,
];

async fn an_old_consumer_follows_a_new_producer(old: Release) {
    follow(New, old).await;
}

async fn a_new_consumer_follows_an_old_producer(old: Release) {
    follow(old, New).await;
}

async fn services(exchange: &Exchange) -> (Service, Service) {
    (Service::new().await.named("shop", exchange), Service::new().await.named("depot", exchange))
}

/// Every event has as much metadata as is allowed, so an attribute that format 1 takes for more is too much.
async fn follow(producer: Release, consumer: Release) {
    let exchange = Exchange::new();
    let (shop, depot) = services(&exchange).await;
    let append = async |what: &str| shop.call(producer, &format!("append {what}")).env("FULL_METADATA", "true").ok().await;

    // Published before the depot has a queue, so it must ask for them.
    append("a 1 10").await;
    append("b 1 3").await;
    shop.ok(producer, "run --until-idle").await;
    let (shop_loop, depot_loop) = (shop.run(producer).await, depot.run(consumer).await);
    depot.until_delivered(&[("shop/a", 1..=10), ("shop/b", 1..=3)]).await;

    append("a 11 20").await;
    depot.until_delivered(&[("shop/a", 1..=20), ("shop/b", 1..=3)]).await;

    // Now it catches up from the middle of the log, and gets everything once more.
    depot_loop.stop().await;
    shop_loop.stop().await;
    exchange.delete_queue("depot").await;
    append("b 4 6").await;
    shop.ok(producer, "run --until-idle").await;
    let (shop_loop, depot_loop) = (shop.run(producer).await, depot.run(consumer).await);
    depot.until_delivered(&[("shop/a", 1..=20), ("shop/b", 1..=6)]).await;
    shop_loop.stop().await;
    shop.ok(producer, "republish --from 1 --yes").await;
    append("a 21 21").await;
    shop.ok(producer, "run --until-idle").await;
    depot_loop.stop().await;
    depot.ok(consumer, "run --until-idle").await;
    depot.until_delivered(&[("shop/a", 1..=21), ("shop/b", 1..=6)]).await;

    let essence = |events: Vec<Value>| -> Vec<[Value; 5]> {
        let fields = ["id", "sequence", "recorded_at", "metadata", "payload"];
        events.iter().map(|event| fields.map(|field| event[field].clone())).collect()
    };
    let sent = shop.call(producer, "show order/a").list().await;
    assert_eq!(sent[0]["metadata"].as_object().unwrap().len(), 64);
    assert!(essence(sent) == essence(depot.call(consumer, "show order/a --source shop").list().await));
    depot.assert_sound(consumer).await;
    shop.assert_sound(producer).await;
    exchange.delete().await;
}

async fn upgrading_and_rolling_back_either_service_doubles_nothing(old: Release) {
    let exchange = Exchange::new();
    let (shop, depot) = services(&exchange).await;
    let steps = [(old, old), (New, old), (New, New), (old, New), (old, old), (New, New)];
    for (step, (producer, consumer)) in (1..).zip(steps) {
        let loops = [shop.run(producer).await, depot.run(consumer).await];
        shop.ok(producer, &format!("append a {} {}", 3 * step - 2, 3 * step)).await;
        depot.until_delivered(&[("shop/a", 1..=3 * step)]).await;
        shop.assert_sound(producer).await;
        depot.assert_sound(consumer).await;
        for running in loops {
            running.stop().await;
        }
    }
    exchange.delete().await;
}
