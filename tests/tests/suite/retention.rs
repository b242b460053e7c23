//! What bounds the records of skips and incidents.

use eventstore::StreamKey;

use super::support::{Act, Fixture, MINUTE};
use crate::events::Noted;

super::tests![the_record_of_a_skip_goes_with_its_event, acknowledged_incidents_do_not_pile_up];

async fn the_record_of_a_skip_goes_with_its_event() {
    let f = Fixture::new(&["each"]).await;
    let skip = async |stream_id: &str| {
        f.admin().skip("each", &StreamKey::new("order", stream_id), 1).await.unwrap();
        f.settle().await;
    };
    let skipped = async || {
        f.admin().prune("order", MINUTE).await.unwrap();
        Vec::from_iter(f.admin().skipped(10).await.unwrap().into_iter().map(|one| one.stream.stream_id().to_owned()))
    };
    f.script.on(0, Act::FailForGood);
    for stream_id in ["old", "skipped-late"] {
        f.add(stream_id, &Noted { n: 0 }).await;
    }
    f.settle().await;
    skip("old").await;
    f.clock.advance(2 * MINUTE);
    f.add("young", &Noted { n: 0 }).await;
    f.settle().await;
    skip("skipped-late").await;
    skip("young").await;

    f.admin().prune("order", MINUTE).dry_run().await.unwrap();
    assert_eq!(f.admin().skipped(10).await.unwrap().len(), 3);
    assert_eq!(skipped().await, ["young", "skipped-late"]);
    f.clock.advance(2 * MINUTE);
    assert!(skipped().await.is_empty());
}

async fn acknowledged_incidents_do_not_pile_up() {
    let f = Fixture::new(&[]).await;
    for stream_id in ["a", "b", "c"] {
        f.add(stream_id, &Noted { n: 1 }).await;
        f.admin().blank(&StreamKey::new("order", stream_id), None, &["/n"]).await.unwrap();
    }
    let first = f.admin().incidents(1).await.unwrap()[0].id;
    assert_eq!(f.admin().acknowledge(Some(first)).await.unwrap(), 1);
    assert_eq!(f.number("select count(*) from eventstore_incidents").await, 2);
    // Format 2 only marked them.
    f.sql("update eventstore_incidents set acknowledged = true where id = (select min(id) from eventstore_incidents)").await;
    assert_eq!(f.admin().acknowledge(None).await.unwrap(), 1);
    assert_eq!(f.number("select count(*) from eventstore_incidents").await, 0);
}
