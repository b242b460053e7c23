//! The workload's event and subscribers, as a user would write them.

use std::ops::Range;

use anyhow::Result;
use eventstore::{
    AnyEvent, Backend, Context, EventStore, HandlerError, HandlerResult, Recorded, event, subscriber, upcast,
};
use sqlx::{Postgres, Sqlite};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use workload::{INSERT_EFFECT, INSERT_EFFECTS, Order, STREAMS, TALLY, share_out};

/// The versions have the same fields, so that an upcast is compared with reading the same text.
macro_rules! version {
    ($name:ident, $version:literal, from $earlier:ident) => {
        #[event(stream = "order", name = "placed", version = $version)]
        pub struct $name {
            pub number: i64,
            pub order_id: String,
            pub customer_id: String,
            pub total_cents: i64,
            pub currency: String,
            pub made_micros: i64,
            pub note: String,
        }

        impl From<$earlier> for $name {
            fn from(earlier: $earlier) -> Self {
                let $earlier { number, order_id, customer_id, total_cents, currency, made_micros, note } =
                    earlier;
                Self { number, order_id, customer_id, total_cents, currency, made_micros, note }
            }
        }
    };
}

version!(PlacedV1, 1, from Order);
version!(PlacedV2, 2, from PlacedV1);
version!(Placed, 3, from PlacedV2);

#[upcast(from = 1)]
fn to_second(old: PlacedV1) -> PlacedV2 {
    old.into()
}

#[upcast(from = 2)]
fn to_third(old: PlacedV2) -> Placed {
    old.into()
}

impl Placed {
    pub fn new(number: i64) -> Self {
        Order::new(number).into()
    }

    pub fn in_stream(self) -> (String, Self) {
        (self.order_id.clone(), self)
    }
}

impl From<Order> for Placed {
    fn from(order: Order) -> Self {
        PlacedV2::from(PlacedV1::from(order)).into()
    }
}

macro_rules! each {
    ($database:ty, $name:literal) => {
        const _: () = {
            #[derive(Default)]
            struct Each;

            #[subscriber(name = $name)]
            impl Each {
                async fn on_placed(&self, event: Placed, cx: &mut Context<'_, $database>) -> HandlerResult {
                    if event.number < 0 {
                        return Err(HandlerError::permanent("this stream is meant to be parked"));
                    }
                    TALLY.note(event.made_micros);
                    sqlx::query(INSERT_EFFECT)
                        .bind(event.number)
                        .bind(&event.order_id)
                        .execute(cx.conn())
                        .await?;
                    Ok(())
                }
            }
        };
    };
}

each!(Postgres, "each");
each!(Sqlite, "each");

macro_rules! fifty {
    ($($name:literal)*) => {
        $(each!(Postgres, $name);)*
        pub const FIFTY: &[&str] = &[$($name),*];
    };
}

#[rustfmt::skip]
fifty!(
    "a0" "a1" "a2" "a3" "a4" "a5" "a6" "a7" "a8" "a9" "b0" "b1" "b2" "b3" "b4" "b5" "b6" "b7" "b8" "b9"
    "c0" "c1" "c2" "c3" "c4" "c5" "c6" "c7" "c8" "c9" "d0" "d1" "d2" "d3" "d4" "d5" "d6" "d7" "d8" "d9"
    "e0" "e1" "e2" "e3" "e4" "e5" "e6" "e7" "e8" "e9"
);

#[derive(Default)]
struct Bulk;

#[subscriber(name = "bulk", stream = "order")]
impl Bulk {
    async fn on_events(&self, events: Vec<Recorded>, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        let (mut numbers, mut ids): (Vec<i64>, Vec<String>) = Default::default();
        for event in events {
            let placed: Placed = event.decode()?;
            TALLY.note(placed.made_micros);
            numbers.push(placed.number);
            ids.push(placed.order_id);
        }
        sqlx::query(INSERT_EFFECTS).bind(numbers).bind(ids).execute(cx.conn()).await?;
        Ok(())
    }
}

/// Stores the events with these numbers, many at a time. Their count must be a multiple of `STREAMS`.
pub async fn fill<DB: Backend>(store: &EventStore<DB>, numbers: Range<i64>) -> Result<()> {
    const STREAMS_AT_ONCE: i64 = 100;
    const SPAN: i64 = 10 * STREAMS;
    for first in numbers.clone().step_by(SPAN as usize) {
        let (store, end) = (store.clone(), numbers.end.min(first + SPAN));
        let write = move |group: i64| {
            let store = store.clone();
            async move {
                let mut tx = store.begin().await?;
                for stream in group * STREAMS_AT_ONCE..(group + 1) * STREAMS_AT_ONCE {
                    let events: Vec<Placed> =
                        (first + stream..end).step_by(STREAMS as usize).map(Placed::new).collect();
                    let erased: Vec<&dyn AnyEvent> =
                        events.iter().map(|event| event as &dyn AnyEvent).collect();
                    store.append_all(&mut tx, &events[0].order_id, &erased).await?;
                }
                Ok(tx.commit().await?)
            }
        };
        share_out(0..STREAMS / STREAMS_AT_ONCE, write).await?;
    }
    Ok(())
}

/// A store's loop in the background.
pub struct Running(oneshot::Sender<()>, JoinHandle<eventstore::Result<()>>);

impl Running {
    pub fn start<DB: Backend>(store: &EventStore<DB>) -> Self {
        let (store, (stop, stopped)) = (store.clone(), oneshot::channel::<()>());
        Self(stop, tokio::spawn(async move { store.run(stopped).await }))
    }

    pub async fn stop(self) -> Result<()> {
        drop(self.0);
        Ok(self.1.await??)
    }
}
