//! A program that uses every feature at once, for the model in `model_of_features`. It serves both databases.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eventstore::{
    Backend, Context, EventId, HandlerResult, Personal, ReactorContext, aggregate, event, reactor,
    subscriber, upcast,
};
use serde::{Deserialize, Serialize};

#[event(stream = "booking", name = "made")]
pub struct Booked {
    pub by: Personal<String>,
    pub note: String,
}

#[event(stream = "booking", name = "settled")]
pub struct Settled;

#[event(stream = "booking", name = "credited")]
pub struct Credited(pub i64);

/// It reads as a credit and a payment.
#[event(stream = "booking", name = "prepaid")]
pub struct Prepaid(pub i64);

#[event(one_of)]
enum PrepaidPart {
    Credited(Credited),
    Settled(Settled),
}

#[upcast(from = 1)]
fn credit_and_payment(Prepaid(cents): Prepaid) -> Vec<PrepaidPart> {
    vec![Credited(cents).into(), Settled.into()]
}

#[event(stream = "booking", name = "lapsed")]
pub struct Lapsed;

#[event(stream = "booking", name = "reminded")]
pub struct Reminded;

#[event(stream = "fee", name = "asked")]
pub struct FeeAsked;

#[event(stream = "fee", name = "charged")]
pub struct FeeCharged;

#[event(stream = "fee", name = "mailed")]
pub struct FeeMailed;

pub const ERASED: &str = "(erased)";
pub const CREDIT_LIMIT: i64 = 12;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Booking {
    /// Each name with its note.
    pub guests: Vec<(String, String)>,
    pub credit: i64,
    pub payments: u32,
    pub lapses: u32,
    pub reminders: u32,
}

#[aggregate(stream = "booking", snapshot_every = 2)]
impl Booking {
    fn booked(&mut self, event: Booked) {
        self.guests.push((event.by.into_inner().unwrap_or(ERASED.to_owned()), event.note));
    }

    fn credited(&mut self, event: Credited) {
        self.credit += event.0;
    }

    fn settled(&mut self, _: Settled) {
        self.payments += 1;
    }

    fn lapsed(&mut self, _: Lapsed) {
        self.lapses += 1;
    }

    fn reminded(&mut self, _: Reminded) {
        self.reminders += 1;
    }
}

/// The ids that have reached another system, which drops repeats by them. No restore undoes that.
#[derive(Clone, Default)]
pub struct Outside {
    pub charges: Arc<Mutex<BTreeSet<EventId>>>,
    pub lapses: Arc<Mutex<BTreeSet<EventId>>>,
}

async fn remind(cx: &mut Context<'_, impl Backend>) -> HandlerResult {
    cx.schedule(cx.event().stream_id(), &Reminded).after(Duration::from_secs(60)).await?;
    Ok(())
}

async fn ask_for_fee(cx: &mut Context<'_, impl Backend>) -> HandlerResult {
    cx.append(&uuid::Uuid::now_v7().to_string(), &FeeAsked).await?;
    Ok(())
}

/// The first attempt fails after its append.
async fn answer(event: &impl eventstore::Event, cx: &ReactorContext) -> HandlerResult {
    cx.append(cx.event().stream_id(), event).idempotency_key(cx.event().id()).await?;
    if cx.attempt() == 1 && cx.event().position().unwrap() % 5 == 0 {
        Err("once more".into())
    } else {
        Ok(())
    }
}

/// The next release has other names for the subscriber and for one reactor.
macro_rules! release {
    ($clerk:ident($($clerk_name:tt)*), $till:ident($($till_name:tt)*)) => {
        #[derive(Default)]
        struct $clerk;

        #[subscriber($($clerk_name)*)]
        impl<DB> $clerk {
            async fn on_booked(&self, _: Booked, cx: &mut Context<'_, DB>) -> HandlerResult {
                remind(cx).await
            }

            async fn on_settled(&self, _: Settled, cx: &mut Context<'_, DB>) -> HandlerResult {
                ask_for_fee(cx).await
            }
        }

        pub struct $till(pub Outside);

        #[reactor($($till_name)*)]
        impl $till {
            async fn on_asked(&self, _: FeeAsked, cx: &ReactorContext) -> HandlerResult {
                self.0.charges.lock().unwrap().insert(cx.event().id());
                answer(&FeeCharged, cx).await
            }

            async fn on_lapsed(&self, _: Lapsed, cx: &ReactorContext) -> HandlerResult {
                self.0.lapses.lock().unwrap().insert(cx.event().id());
                Ok(())
            }
        }
    };
}

release!(Agent(name = "agent"), Till(name = "till"));
release!(Broker(name = "agency", aliases = ["agent"]), Register(name = "register", aliases = ["till"]));

#[derive(Default)]
struct FeeMailer;

#[reactor(name = "fee_mailer")]
impl FeeMailer {
    async fn on_asked(&self, _: FeeAsked, cx: &ReactorContext) -> HandlerResult {
        answer(&FeeMailed, cx).await
    }
}
