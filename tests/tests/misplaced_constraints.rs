//! A program with constraints that fit nothing. It is a test binary of its own, since no store of it opens.

use eventstore::{EventStore, Normalizer, Personal, SchemaLock, event};
use eventstore_tests::assert_error;

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Address {
    city: String,
}

#[event(stream = "order", name = "placed")]
struct Placed {
    #[schemars(length(max = 5))]
    count: u32,
    #[schemars(range(min = 1))]
    id: uuid::Uuid,
    #[schemars(inner(length(max = 5)))]
    stops: Vec<Personal<Address>>,
    #[schemars(length(max = 5))]
    note: Personal<String>,
}

#[tokio::test]
async fn a_constraint_that_fits_nothing_is_refused_with_its_place() {
    let parts = [
        "`length` on `Placed::count` (tests/tests/misplaced_constraints.rs:",
        "`range` on `Placed::id`",
        "`length` on `Placed::stops`",
    ];
    let pool = eventstore::sqlite::connect(":memory:").await.unwrap();
    assert!(!assert_error(EventStore::open(pool).await, &parts).to_string().contains("Placed::note"));
    let folder = tempfile::tempdir().unwrap();
    assert_error(SchemaLock::new(folder.path().join("lock.json")).update(), &parts);
    let placed = Placed { count: 1, id: uuid::Uuid::nil(), stops: Vec::new(), note: Personal::erased("ann") };
    assert_error(Normalizer::new().unwrap().to_json(&placed), &parts);
}
