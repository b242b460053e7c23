use eventstore::{Context, HandlerResult, event, subscriber, upcast};
use sqlx::Postgres;

#[event(stream = "order", name = "placed", version = 2)]
struct Placed;

struct Plain;

struct S;

#[subscriber(name = "starts", starts_on = [Plain])]
impl S {
    async fn a(&self, _: Placed, _: &mut Context<'_, Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "takes")]
impl S {
    async fn b(&self, _: Plain, _: &mut Context<'_, Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[subscriber(name = "returns")]
impl S {
    async fn c(&self, _: Placed, _: &mut Context<'_, Postgres>) -> bool {
        true
    }
}

#[upcast(from = 1)]
fn from_plain(_: Plain) -> Placed {
    Placed
}

#[event(stream = "order", name = "injected")]
struct NotAnArc {
    #[normalize(inject)]
    plain: Plain,
}

fn main() {}
