//! Reaching the broker: settings, TLS, users and topology.

use eventstore::{EventStore, RabbitMq};
use eventstore_tests::{Database, Server, amqp_url, assert_error, shared_broker_folder};
use sqlx::{Postgres, Sqlite};

use crate::network::Network;
use crate::outsider::{Outsider, table};
use crate::service::{Service, assert_says};

eventstore_tests::local_tests![wrong_settings_are_refused_on_opening_without_the_password];

eventstore_tests::server_tests![
    amqps_needs_and_takes_the_private_authority,
    wrong_credentials_give_a_clear_error_without_the_password,
    a_restricted_user_works_on_an_administrators_topology_in_a_virtual_host,
    a_missing_topology_is_reported_and_waited_for,
    a_runtime_with_one_thread_is_enough,
    a_message_that_lapin_cannot_parse_is_reported_and_loses_nothing,
];

async fn wrong_settings_are_refused_on_opening_without_the_password() {
    let db = Database::<Sqlite>::new().await;
    let open = async |service: &str, config: RabbitMq| {
        EventStore::builder(db.pool.clone()).service(service).rabbitmq(config).open().await
    };
    let at = |scheme: &str| RabbitMq::new(format!("{scheme}://user:hunter2@127.0.0.1"));
    let cases = [
        (at("http"), "URL is not valid"),
        (RabbitMq::new("amqp://user:hunter2#@127.0.0.1"), "percent-encode"),
        // These parse, with the password's end for a virtual host or a query.
        (RabbitMq::new("amqp://user:12/hunter2@127.0.0.1"), "percent-encode"),
        (RabbitMq::new("amqp://user:12?hunter2@127.0.0.1"), "percent-encode"),
        (at("amqp").exchange(""), "exchange name"),
        (at("amqp").queue("q".repeat(256)), "queue name"),
        (at("amqp").ca_certificates("-----BEGIN CERTIFICATE-----"), "use `amqps://`"),
        (at("amqps").ca_certificates("ca.pem"), "text of a PEM file"),
        (at("amqp").publish_only(["ordr"]), "Did you mean \"order\"?"),
        (at("amqp").resend_rate(0), "at least 1"),
        (at("amqp").prefetch(0), "at least 1"),
    ];
    for (config, advice) in cases {
        let shown = format!("{config:?}");
        let error = assert_error(open("orders", config).await, &[advice]);
        assert!(!format!("{shown} {error} {error:?}").contains("hunter2"), "{error}");
    }
    assert_error(open("orders.#", at("amqp")).await, &["not a valid service name"]);
    assert_error(EventStore::builder(db.pool.clone()).rabbitmq(at("amqp")).open().await, &[".service("]);
}

async fn amqps_needs_and_takes_the_private_authority() {
    let network = Network::new();
    let read = |file| std::fs::read_to_string(shared_broker_folder().join(file)).unwrap();
    let secure =
        network.config_through(&format!("amqps://guest:guest@127.0.0.1:{}", read("tls-port").trim()));
    let trusting = secure.clone().ca_certificates(read("ca.pem"));
    let orders = Service::<Postgres>::new(network.name_of("orders"), &[], trusting.clone()).await;
    let delivery = Service::<Sqlite>::new(network.name_of("delivery"), &["notes"], trusting).await;

    let garbled =
        secure.clone().ca_certificates("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    for config in [secure, garbled] {
        let store = delivery.another(&[], config).await;
        assert_error(eventstore_tests::Running::start(&store).ended().await, &["`ca_certificates`"]);
    }
    let _running = [orders.start(), delivery.start()];
    orders.note(0..10, 2).await;
    delivery.until_noted(0..10, 2).await;
}

async fn wrong_credentials_give_a_clear_error_without_the_password() {
    let network = Network::new();
    let wrong_password = network.url.replace("guest:guest", "guest:hunter2");
    let wrong_host = network.url.replace("/%2f", "/nowhere");
    for (url, cause) in [(wrong_password, "ACCESS_REFUSED"), (wrong_host, "nowhere")] {
        let orders =
            Service::<Sqlite>::new(network.name_of("orders"), &[], network.config_through(&url)).await;
        let parts = [cause, "user \"guest\"", "Check the user, the password, the virtual host"];
        let errors = [
            assert_error(orders.start().ended().await, &parts),
            assert_error(orders.run_until_idle().await, &parts),
        ];
        let status = orders.status().await.unwrap();
        assert_says(&status.problems.concat(), cause);
        assert!(!format!("{errors:?} {status:?} {:?}", orders.store).contains("hunter2"));
    }
}

async fn a_restricted_user_works_on_an_administrators_topology_in_a_virtual_host() {
    let name = format!("v{}", uuid::Uuid::now_v7().simple());
    let network = Network::at(&amqp_url().replace("%2f", &name));
    Server::ctl_shared(&["add_vhost", &name]);
    Server::ctl_shared(&["add_user", &name, "p@ss/word"]);
    Server::ctl_shared(&["set_permissions", "-p", &name, "guest", ".*", ".*", ".*"]);
    Server::ctl_shared(&[
        "set_permissions",
        "-p",
        &name,
        &name,
        "^$",
        &format!("^{}$", network.exchange),
        "^made-",
    ]);
    let admin = Outsider::on(&network).await;
    for (queue, role) in [("made-for-orders", "orders"), ("made-for-delivery", "delivery")] {
        admin.declare_queue(queue, table([("x-max-length", 100_000.into())])).await;
        admin.bind(queue, "_eventstore.all").await;
        admin.bind(queue, &format!("_eventstore.to.{}", network.name_of(role))).await;
    }
    let restricted =
        network.config_through(&network.url.replace("guest:guest", &format!("{name}:p%40ss%2Fword")));
    let existing = |queue| restricted.clone().queue(queue).existing_topology();
    let orders = Service::<Sqlite>::new(network.name_of("orders"), &[], existing("made-for-orders")).await;
    let delivery =
        Service::<Postgres>::new(network.name_of("delivery"), &["notes"], existing("made-for-delivery"))
            .await;
    let declaring = orders.another(&[], restricted.clone()).await;
    assert_error(declaring.run_until_idle().await, &["ACCESS_REFUSED", "permissions"]);

    orders.note(0..5, 2).await;
    orders.settle().await;
    admin.bind("made-for-delivery", "order.#").await;
    let running = [orders.start(), delivery.start()];
    orders.note(5..10, 2).await;
    delivery.until_noted(0..10, 2).await;
    for running in running {
        running.stop().await;
    }
    Server::ctl_shared(&["delete_vhost", &name]);
    Server::ctl_shared(&["delete_user", &name]);
}

async fn a_missing_topology_is_reported_and_waited_for() {
    let network = Network::new();
    let admin = Outsider::on(&network).await;
    // The name must not be taken for trouble with TLS.
    let service =
        Service::<Sqlite>::new(network.name_of("certificates"), &[], network.config().existing_topology())
            .await;
    let running = service.start();
    service.until_problem("NOT_FOUND").await;
    assert_says(&service.relay().await.problem.unwrap(), "`existing_topology`");
    admin.declare_queue(&network.queue_of("certificates"), table([])).await;
    service.until_healthy().await;
    running.stop().await;
}

async fn a_runtime_with_one_thread_is_enough() {
    let exchange_events = async || {
        let network = Network::new();
        let (orders, delivery) =
            (Service::<Sqlite>::producer(&network).await, Service::<Postgres>::consumer(&network).await);
        let running = [orders.start(), delivery.start()];
        orders.note(0..10, 2).await;
        delivery.until_noted(0..10, 2).await;
        for running in running {
            running.stop().await;
        }
    };
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::spawn_blocking(move || runtime().block_on(exchange_events())).await.unwrap();
}

async fn a_message_that_lapin_cannot_parse_is_reported_and_loses_nothing() {
    let network = Network::new();
    let delivery = Service::<Sqlite>::bound_consumer(&network).await;
    let proxy = eventstore_tests::Proxy::to(&network.url).await;
    proxy.replace(b"to-be-binary", &[0xff; 12]);
    let mut through_proxy = Network::at(&proxy.url);
    through_proxy.exchange.clone_from(&network.exchange);
    let properties = lapin::BasicProperties::default().with_correlation_id("to-be-binary".into());
    Outsider::on(&through_proxy).await.publish("order.noted", properties, b"{}").await;
    let running = delivery.start();
    delivery.until_problem("not UTF-8").await;
    running.stop().await;

    Outsider::on(&network).await.delete_queue(&network.queue_of("delivery")).await;
    let orders = Service::<Sqlite>::producer(&network).await;
    orders.note(0..3, 1).await;
    let _running = [orders.start(), delivery.start()];
    delivery.until_noted(0..3, 1).await;
}
