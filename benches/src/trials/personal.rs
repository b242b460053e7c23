//! The workload with its note as a personal value of the customer's.

use anyhow::Result;
use eventstore::{Context, HandlerError, HandlerResult, Personal, event, subscriber};
use sqlx::Postgres;
use workload::{
    APPENDS, BACKLOG, Figures, INSERT_EFFECT, Order, STREAMS, TALLY, WARM_UP, check_count, time_appends,
};

use super::growth::append_each;
use super::postgres::{Store, count, insert_order, reader, time_drain, writer};

#[event(stream = "order", name = "signed")]
struct Signed {
    number: i64,
    order_id: String,
    customer_id: String,
    total_cents: i64,
    currency: String,
    made_micros: i64,
    note: Personal<String>,
}

impl Signed {
    fn new(number: i64) -> Self {
        let Order { number, order_id, customer_id, total_cents, currency, made_micros, note } =
            Order::new(number);
        let note = Personal::new(&customer_id, note);
        Self { number, order_id, customer_id, total_cents, currency, made_micros, note }
    }
}

#[derive(Default)]
struct Signatures;

#[subscriber(name = "personal")]
impl Signatures {
    async fn on_signed(&self, event: Signed, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        event.note.get().ok_or_else(|| HandlerError::permanent("the note reads as erased"))?;
        TALLY.note(event.made_micros);
        sqlx::query(INSERT_EFFECT).bind(event.number).bind(&event.order_id).execute(cx.conn()).await?;
        Ok(())
    }
}

pub async fn append() -> Result<Figures> {
    async fn write(store: Store, number: i64) -> Result<()> {
        let (event, mut tx) = (Signed::new(number), store.begin().await?);
        insert_order(&mut tx, number, &event.order_id, event.total_cents).await?;
        store.append(&mut tx, &event.order_id, &event).await?;
        Ok(tx.commit().await?)
    }
    let store = writer().await?;
    let writing = store.clone();
    let figures = time_appends(0, move |number| write(writing.clone(), number)).await?;
    check_count("events", count(store.pool(), "eventstore_events").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn drain() -> Result<Figures> {
    // Ten events of a stream at a time, as in the other backlogs.
    let signed = |index: i64| {
        let event = Signed::new(index / 10 + index % 10 * STREAMS);
        (event.order_id.clone(), event)
    };
    append_each(&writer().await?, 0, BACKLOG, 1, signed).await?;
    time_drain(&reader(&["personal"]).await?.open().await?, BACKLOG, 1).await
}
