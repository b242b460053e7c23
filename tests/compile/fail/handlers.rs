use eventstore::{Context, HandlerResult, Recorded, aggregate, event, subscriber};
use sqlx::Postgres;

#[event(stream = "order", name = "placed")]
struct Placed;

#[derive(Default)]
struct S;

#[subscriber(name = "not-async")]
impl S {
    fn a(&self, _: Placed, _: &mut Context<'_, Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "mutable")]
impl S {
    async fn b(&mut self, _: Placed, _: &mut Context<'_, Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "no-context")]
impl S {
    async fn c(&self, _: Placed) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "no-result")]
impl S {
    async fn d(&self, _: Placed, _: &mut Context<'_, Postgres>) {}
}

#[subscriber(name = "generic")]
impl S {
    async fn e<DB: eventstore::Backend>(&self, _: Placed, _: &mut Context<'_, DB>) -> HandlerResult {
        Ok(())
    }
}

#[eventstore::reactor(name = "bulk")]
impl S {
    async fn g(&self, _: Vec<Recorded>, _: &eventstore::ReactorContext) -> HandlerResult {
        Ok(())
    }
}

#[eventstore::reactor(name = "in-a-transaction")]
impl S {
    async fn h(&self, _: Placed, _: &mut Context<'_, Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "by-name", starts_on = ["order.placed"])]
impl S {}

#[subscriber(name = "when", from = "yesterday")]
impl S {}

#[aggregate(stream = "payment")]
impl S {
    fn f(&mut self, _: Placed) {}
}

fn main() {}
