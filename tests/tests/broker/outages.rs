//! A broker that dies, forgets, blocks or goes silent. One service is on SQLite, the other on PostgreSQL.

use std::ops::Range;
use std::time::Duration;

use eventstore::SubscriberSettings;
use eventstore_tests::{Proxy, Running, Server, assert_error, until};
use sqlx::{Postgres, Sqlite};

use crate::network::Network;
use crate::outsider::Outsider;
use crate::service::{MINUTE, Service, assert_says};

eventstore_tests::server_tests![
    services_outlast_a_broker_that_is_down_at_their_start_is_killed_and_loses_its_disk,
    a_memory_alarm_stops_neither_appends_nor_local_subscribers,
    both_sides_reconnect_after_a_black_hole,
    a_cut_during_any_step_of_the_set_up_is_followed_by_another_try,
    the_next_address_is_used_when_one_is_gone,
    a_queue_that_is_deleted_without_a_word_is_read_again,
    a_deleted_exchange_is_declared_and_bound_again,
    confirms_that_do_not_come_show_in_the_status,
    a_backlog_gets_through_a_link_that_is_too_slow_for_a_whole_batch,
    a_problem_does_not_outlive_the_process_that_had_it,
];

/// `orders` notes, `billing` answers each note with a payment, and `orders` handles both.
struct Pair {
    orders: Service<Sqlite>,
    billing: Service<Postgres>,
}

impl Pair {
    async fn through(network: &Network, url: &str) -> Self {
        let config = network.config_through(url);
        Self {
            orders: Service::new(network.name_of("orders"), &["notes", "payments"], config.clone()).await,
            billing: Service::new(network.name_of("billing"), &["billing"], config).await,
        }
    }

    fn start(&self) -> [Running; 2] {
        [self.orders.start(), self.billing.start()]
    }

    /// Appends, and waits for the local subscriber only.
    async fn note(&self, numbers: Range<i64>) {
        self.orders.note(numbers.clone(), 1).await;
        self.orders.until_noted(0..numbers.end, 1).await;
    }

    async fn until_paid(&self, count: i64) {
        self.orders.until_handled("payments", &Vec::from_iter(0..count)).await;
        self.orders.until_healthy().await;
        self.billing.until_healthy().await;
    }

    async fn until_both_report(&self, part: &str) {
        self.orders.until_problem(part).await;
        self.billing.until_problem(part).await;
    }
}

async fn services_outlast_a_broker_that_is_down_at_their_start_is_killed_and_loses_its_disk() {
    let broker = Server::rabbitmq();
    let network = Network::at(&broker.url);
    let pair = Pair::through(&network, &broker.url).await;
    pair.billing.settle().await;
    pair.orders.settle().await;
    // RabbitMQ 3.10 may never elect a leader again for a queue that is only moments old when it is killed.
    broker.ctl(&["stop_app"]);
    broker.ctl(&["start_app"]);
    pair.orders.note(0..5, 1).await;
    pair.orders.settle().await;
    broker.kill();

    pair.orders.note(5..10, 1).await;
    assert_error(pair.orders.run_until_idle().await, &["cannot connect"]);
    assert_eq!(pair.orders.handled("notes").await.len(), 10);
    let [orders, billing] = pair.start();
    pair.note(10..15).await;
    pair.until_both_report("cannot connect").await;
    pair.orders.clock.advance(MINUTE / 2);
    let status = pair.orders.status().await.unwrap();
    assert_says(&status.problems.concat(), "RabbitMQ at 127.0.0.1");
    assert_eq!(status.relay.map(|relay| (relay.lag, relay.lag_age)), Some((10, MINUTE / 2)));
    broker.start();
    pair.until_paid(15).await;

    // These are confirmed, and then exist on the broker's disk only.
    billing.stop().await;
    pair.note(15..20).await;
    pair.orders.until_published().await;
    broker.kill();
    broker.wipe();
    let billing = pair.billing.start();
    pair.until_both_report("cannot connect").await;
    broker.start();
    pair.until_paid(20).await;
    orders.stop().await;
    billing.stop().await;
}

async fn a_memory_alarm_stops_neither_appends_nor_local_subscribers() {
    let broker = Server::rabbitmq();
    let pair = Pair::through(&Network::at(&broker.url), &format!("{}?heartbeat=1", broker.url)).await;
    let [orders, _billing] = pair.start();
    pair.note(0..5).await;
    pair.until_paid(5).await;

    broker.ctl(&["set_vm_memory_high_watermark", "0"]);
    pair.until_both_report("alarm").await;
    for n in 5..25 {
        pair.note(n..n + 1).await;
    }
    assert_eq!(pair.orders.relay().await.lag, 20);
    orders.stop().await;
    pair.orders.note(25..28, 1).await;
    assert_error(pair.orders.run_until_idle().await, &["alarm"]);
    assert_eq!(pair.orders.handled("notes").await.len(), 28);
    let _orders = pair.orders.start();
    pair.note(28..30).await;

    broker.ctl(&["set_vm_memory_high_watermark", "0.9"]);
    pair.until_paid(30).await;
}

async fn both_sides_reconnect_after_a_black_hole() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    let pair = Pair::through(&network, &format!("{}?heartbeat=1", proxy.url)).await;
    let _running = pair.start();
    pair.note(0..5).await;
    pair.until_paid(5).await;

    proxy.stall(true);
    let connections = proxy.accepted();
    for n in 5..10 {
        pair.note(n..n + 1).await;
    }
    pair.until_both_report("RabbitMQ at").await;
    until("both try again", async || proxy.accepted() >= connections + 2).await;
    proxy.stall(false);
    pair.until_paid(10).await;
}

async fn a_cut_during_any_step_of_the_set_up_is_followed_by_another_try() {
    // The protocol header; then the class and method of start-ok, tune-ok, open, channel.open, exchange.declare,
    // queue.declare, queue.bind, channel.close, qos, consume and confirm.select.
    let methods = [
        (10, 11),
        (10, 31),
        (10, 40),
        (20, 10),
        (40, 10),
        (50, 10),
        (50, 20),
        (20, 40),
        (60, 10),
        (60, 20),
        (85, 10),
    ];
    let steps = [*b"AMQP"].into_iter().chain(methods.map(|(class, method)| [0, class, 0, method]));
    let network = Network::new();
    let pair = Pair::through(&network, &network.url).await;
    let _orders = pair.orders.start();
    let mut count = 0;
    for step in steps {
        for set_trap in [Proxy::cut_before, Proxy::cut_before_reply_to] {
            let proxy = Proxy::to(&network.url).await;
            set_trap(&proxy, &step);
            let billing =
                Running::start(&pair.billing.another(&["billing"], network.config_through(&proxy.url)).await);
            pair.note(count..count + 1).await;
            count += 1;
            pair.until_paid(count).await;
            assert_eq!(proxy.sprung(), 1, "{step:?}");
            billing.stop().await;
        }
    }
}

async fn a_deleted_exchange_is_declared_and_bound_again() {
    let network = Network::new();
    let pair = Pair::through(&network, &network.url).await;
    let _running = pair.start();
    pair.note(0..5).await;
    pair.until_paid(5).await;
    Outsider::on(&network).await.delete_exchange().await;
    pair.note(5..10).await;
    pair.until_paid(10).await;
}

async fn confirms_that_do_not_come_show_in_the_status() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    // The connection counts as alive all along, as when a queue has lost its quorum.
    let pair = Pair::through(&network, &format!("{}?heartbeat=600", proxy.url)).await;
    let _running = pair.start();
    pair.note(0..5).await;
    pair.until_paid(5).await;
    proxy.stall(true);
    pair.note(5..10).await;
    pair.orders.until_problem("has not confirmed").await;
    proxy.stall(false);
    pair.until_paid(10).await;
}

async fn a_backlog_gets_through_a_link_that_is_too_slow_for_a_whole_batch() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    proxy.throttle(250_000);
    let (orders, delivery) =
        (Service::<Sqlite>::producer(&network).await, Service::<Postgres>::bound_consumer(&network).await);
    orders.note(0..1500, 3).await;
    let slow = orders
        .builder_on(orders.db.pool.clone(), &[])
        .subscriber("eventstore.relay", SubscriberSettings::new().timeout(Duration::from_secs(1)));
    let slow = slow.rabbitmq(network.config_through(&proxy.url)).open().await.unwrap();
    let _running = [Running::start(&slow), delivery.start()];
    until("all is confirmed", async || {
        slow.status().await.unwrap().subscriber("eventstore.relay").is_some_and(|relay| relay.lag == 0)
    })
    .await;
    delivery.until_noted(0..1500, 3).await;
}

async fn a_problem_does_not_outlive_the_process_that_had_it() {
    let network = Network::new();
    let pair = Pair::through(&network, &network.url).await;
    let _running = pair.start();
    pair.note(0..1).await;
    pair.until_paid(1).await;
    let turned_away = network.config_through(&network.url.replace("guest:guest", "guest:wrong"));
    assert_error(pair.billing.another(&[], turned_away).await.run_until_idle().await, &["ACCESS_REFUSED"]);
    pair.billing.until_healthy().await;
}

async fn the_next_address_is_used_when_one_is_gone() {
    let network = Network::new();
    let [closed, first, second] =
        [Proxy::to(&network.url).await, Proxy::to(&network.url).await, Proxy::to(&network.url).await];
    let config = network.config_through(&closed.url).fallback_urls([&first.url, &second.url]);
    drop(closed);
    let orders = Service::<Sqlite>::producer(&network).await;
    let delivery = Service::<Postgres>::new(network.name_of("delivery"), &["notes"], config).await;
    let _running = [orders.start(), delivery.start()];
    orders.note(0..3, 1).await;
    delivery.until_noted(0..3, 1).await;
    assert_eq!(second.accepted(), 0);
    drop(first);
    orders.note(3..6, 1).await;
    delivery.until_noted(0..6, 1).await;
    assert!(second.accepted() > 0);
}

async fn a_queue_that_is_deleted_without_a_word_is_read_again() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    // The broker then takes this client for one that wants no notice of cancelled consumers.
    proxy.replace(b"consumer_cancel_notify", b"consumer_cancel_ignore");
    let pair = Pair::through(&network, &proxy.url).await;
    let _running = pair.start();
    pair.note(0..5).await;
    pair.until_paid(5).await;
    Outsider::on(&network).await.delete_queue(&network.queue_of("billing")).await;
    pair.note(5..10).await;
    pair.until_paid(10).await;
}
