//! Spans and metrics. Both are global to a process, so this is a test binary of its own, with one test for each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Once};

use eventstore::{Context, EventStore, HandlerError, HandlerResult, RabbitMq, event, subscriber};
use eventstore_tests::{Database, Running, amqp_url, local_tests, server_tests, until};
use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, SharedString, Unit,
};
use opentelemetry::trace::{TraceContextExt, TraceId, TracerProvider};
use sqlx::{Postgres, Sqlite};
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::layer::SubscriberExt;

local_tests![counters_lag_and_handler_time_are_recorded];
server_tests![a_trace_reaches_from_the_append_through_the_broker_to_the_handler_and_its_follow_up];

#[event(stream = "job", name = "queued")]
struct Queued(bool);

#[event(stream = "alarm", name = "rang")]
struct Rang;

#[event(stream = "trace", name = "started")]
struct Started;

#[event(stream = "receipt", name = "written")]
struct Written;

#[derive(Default)]
struct Worker;

#[subscriber(name = "worker")]
impl Worker {
    async fn on_queued(&self, event: Queued, _: &mut Context<'_, Sqlite>) -> HandlerResult {
        if event.0 { Ok(()) } else { Err(HandlerError::permanent("no")) }
    }
}

/// By name and labels: a counter's sum, a gauge's highest value, a histogram's count.
static VALUES: Mutex<BTreeMap<String, f64>> = Mutex::new(BTreeMap::new());

struct Series(String);

impl Series {
    fn of(key: &Key) -> Arc<Self> {
        let labels: String =
            key.labels().map(|label| format!(" {}={}", label.key(), label.value())).collect();
        Arc::new(Self(format!("{}{labels}", key.name())))
    }

    fn update(&self, update: impl FnOnce(f64) -> f64) {
        let mut values = VALUES.lock().unwrap();
        let value = values.entry(self.0.clone()).or_default();
        *value = update(*value);
    }
}

impl CounterFn for Series {
    fn increment(&self, by: u64) {
        self.update(|value| value + by as f64);
    }

    fn absolute(&self, _: u64) {}
}

impl GaugeFn for Series {
    fn increment(&self, _: f64) {}

    fn decrement(&self, _: f64) {}

    fn set(&self, to: f64) {
        self.update(|value| value.max(to));
    }
}

impl HistogramFn for Series {
    fn record(&self, _: f64) {
        self.update(|value| value + 1.0);
    }
}

struct Recorder;

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(Series::of(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(Series::of(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Series::of(key))
    }
}

fn install() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        metrics::set_global_recorder(Recorder).unwrap();
        let tracer = opentelemetry_sdk::trace::SdkTracerProvider::builder().build().tracer("test");
        let layer = tracing_opentelemetry::layer().with_tracer(tracer);
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer)).unwrap();
    });
}

async fn counters_lag_and_handler_time_are_recorded() {
    install();
    let store = eventstore::testing::TestStore::sqlite().await;
    let mut tx = store.begin().await.unwrap();
    store.schedule(&mut tx, "later", &Rang).after(std::time::Duration::ZERO).await.unwrap();
    tx.commit().await.unwrap();
    store.run_until_idle().await.unwrap();
    store.given("bad", &[&Queued(false)]).await;
    store.given("good", &[&Queued(true), &Queued(true)]).await;
    store
        .append(&mut store.begin().await.unwrap(), "good", &Queued(true))
        .expect_sequence(0)
        .await
        .unwrap_err();
    store.run_until_idle().await.unwrap();
    for (series, expected) in [
        ("eventstore_appended_total stream_type=job", 3.0),
        ("eventstore_appended_total stream_type=alarm", 1.0),
        ("eventstore_conflicts_total stream_type=job", 1.0),
        ("eventstore_handled_total subscriber=worker", 2.0),
        ("eventstore_failures_total subscriber=worker state=parked", 1.0),
        ("eventstore_handler_seconds subscriber=worker", 3.0),
        ("eventstore_lag_positions subscriber=worker", 3.0),
    ] {
        assert_eq!(VALUES.lock().unwrap().get(series), Some(&expected), "{series}");
    }
}

fn current_trace() -> TraceId {
    tracing::Span::current().context().span().span_context().trace_id()
}

#[derive(Default)]
struct Witness(Mutex<Option<(TraceId, &'static str)>>);

#[subscriber(name = "witness")]
impl Witness {
    async fn on_started(&self, _: Started, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        *self.0.lock().unwrap() =
            Some((current_trace(), tracing::Span::current().metadata().unwrap().name()));
        cx.append("r", &Written).await?;
        Ok(())
    }
}

async fn a_trace_reaches_from_the_append_through_the_broker_to_the_handler_and_its_follow_up() {
    install();
    let (here, there, witness) =
        (Database::<Sqlite>::new().await, Database::<Postgres>::new().await, Arc::new(Witness::default()));
    let name = uuid::Uuid::now_v7().simple().to_string();
    let broker = || RabbitMq::new(amqp_url()).exchange(&name);
    let producer =
        EventStore::builder(here.pool.clone()).only([]).service(format!("from-{name}")).rabbitmq(broker());
    let consumer = EventStore::builder(there.pool.clone())
        .provide(witness.clone())
        .service(format!("to-{name}"))
        .rabbitmq(broker());
    let (producer, consumer) = (producer.open().await.unwrap(), consumer.open().await.unwrap());
    let loops = [Running::start(&producer), Running::start(&consumer)];

    let request = async {
        let mut tx = producer.begin().await.unwrap();
        producer.append(&mut tx, "t", &Started).await.unwrap();
        tx.commit().await.unwrap();
        current_trace()
    };
    let trace = request.instrument(tracing::info_span!("request")).await;
    until("the follow-up is there", async || !consumer.read("receipt", "r").await.unwrap().is_empty()).await;
    for running in loops {
        running.stop().await;
    }
    assert_ne!(trace, TraceId::INVALID);
    assert_eq!(*witness.0.lock().unwrap(), Some((trace, "eventstore.handle")));
    assert!(
        consumer.read("receipt", "r").await.unwrap()[0].metadata()["traceparent"]
            .starts_with(&format!("00-{trace}-"))
    );
}
