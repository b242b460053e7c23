use eventstore::{Value, event, upcast};

#[event(stream = "order", name = "placed", version = 1)]
struct PlacedV1;

#[event(stream = "order", name = "placed", version = 2)]
struct Placed;

#[event(stream = "order", name = "shipped", version = 2)]
struct Shipped;

#[upcast(from = 2)]
fn wrong_from(_: PlacedV1) -> Placed {
    Placed
}

#[upcast(from = 1)]
fn between_events(_: PlacedV1) -> Shipped {
    Shipped
}

#[upcast(from = 2)]
fn backwards(_: Placed) -> PlacedV1 {
    PlacedV1
}

#[upcast(from = 1)]
fn json_without_of(old: Value) -> Value {
    old
}

#[upcast(from = 1)]
fn by_reference(_: &PlacedV1) -> Placed {
    Placed
}

#[upcast(from = 1)]
async fn waiting(_: PlacedV1) -> Placed {
    Placed
}

fn main() {}
