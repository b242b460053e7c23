use eventstore::testing::Scenario;
use eventstore::{Aggregate, EventStore, aggregate, event};

#[event(stream = "order", name = "placed")]
struct Placed;

#[event(stream = "payment", name = "made")]
struct Paid;

#[event(stream = "order", name = "mistyped")]
#[serde(renam_all = "camelCase")]
struct Mistyped {
    order_id: String,
}

#[event(stream = "order", name = "mistyped_field")]
struct MistypedField {
    #[serde(defalt)]
    order_id: String,
}

#[event(one_of)]
enum Inline {
    Placed { cents: i64 },
}

#[event(one_of)]
enum Mixed {
    Placed(Placed),
    Paid(Paid),
}

#[derive(Default)]
struct Order;

#[aggregate(stream = "order")]
impl Order {
    fn apply(&mut self, _: Mixed) {}
}

#[derive(Default)]
struct Unstorable;

#[aggregate(stream = "order", snapshot_every = 10)]
impl Unstorable {}

async fn generic<A: Aggregate>(store: &EventStore<sqlx::Postgres>) {
    let _ = store.load::<A>("id").await;
}

fn main() {
    let _ = Scenario::<Order>::new().when(|_| Ok::<_, ()>(vec![Placed]));
}
