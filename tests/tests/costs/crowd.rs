//! The events and the handlers of these tests. They serve both databases.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use eventstore::{Context, HandlerResult, ReactorContext, Recorded, event, reactor, subscriber};

#[event(stream = "order", name = "placed")]
pub struct Placed;

#[event(stream = "order", name = "paid")]
pub struct Paid;

#[event(stream = "order", name = "expired")]
pub struct Expired(pub String);

#[derive(Clone, Default)]
pub struct Calls(Arc<AtomicUsize>);

impl Calls {
    pub fn count(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    fn add(&self) -> HandlerResult {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}

macro_rules! crowd {
    ($($subscriber:ident $name:tt)*; $($reactor:ident $reactor_name:tt)*) => {
        /// They all take `Placed`.
        pub const CROWD: &[&str] = &[$($name,)* $($reactor_name,)*];
        $(
            #[derive(Default)]
            struct $subscriber;

            #[subscriber(name = $name)]
            impl<DB> $subscriber {
                async fn on_placed(&self, _: Placed, _: &mut Context<'_, DB>) -> HandlerResult {
                    CROWD_CALLS.add()
                }
            }
        )*
        $(
            #[derive(Default)]
            struct $reactor;

            #[reactor(name = $reactor_name)]
            impl $reactor {
                async fn on_placed(&self, _: Placed, _: &ReactorContext) -> HandlerResult {
                    CROWD_CALLS.add()
                }
            }
        )*
    };
}

pub static CROWD_CALLS: LazyLock<Calls> = LazyLock::new(Calls::default);

crowd!(
    S0 "s0" S1 "s1" S2 "s2" S3 "s3" S4 "s4" S5 "s5" S6 "s6" S7 "s7" S8 "s8" S9 "s9" S10 "s10" S11 "s11" S12 "s12" S13 "s13"
    S14 "s14" S15 "s15" S16 "s16" S17 "s17" S18 "s18" S19 "s19" S20 "s20" S21 "s21" S22 "s22" S23 "s23";
    R0 "r0" R1 "r1" R2 "r2" R3 "r3" R4 "r4" R5 "r5"
);

pub struct Slow(pub Calls);

#[subscriber(name = "slow", lanes = 4)]
impl<DB> Slow {
    async fn on_placed(&self, _: Placed, _: &mut Context<'_, DB>) -> HandlerResult {
        tokio::time::sleep(Duration::from_millis(10)).await;
        self.0.add()
    }
}

pub struct Deadlines(pub Calls);

#[subscriber(name = "deadlines")]
impl<DB> Deadlines {
    async fn on_placed(&self, events: Vec<(Recorded, Placed)>, cx: &mut Context<'_, DB>) -> HandlerResult {
        self.0.add()?;
        for (event, _) in &events {
            let timer =
                cx.schedule(event.stream_id(), &Expired(String::new())).after(Duration::from_secs(60));
            timer.unless::<Paid>().caused_by(event).await?;
        }
        Ok(())
    }
}
