//! Streams that this program did not write.

use eventstore::{Error, StreamKey, json};
use eventstore_tests::assert_error;

use super::support::{Fixture, line, lines};
use crate::library::{Added, Shelf};

super::tests![an_imported_stream_with_a_long_id_can_be_read_loaded_and_blanked, an_unknown_event_is_an_error_of_its_own_kind];

async fn an_imported_stream_with_a_long_id_can_be_read_loaded_and_blanked() {
    let f = Fixture::new(&["catalogue"]).await;
    for id in ["é".repeat(150), "x".repeat(1280)] {
        let mut event = line(&id.len().to_string(), "shelf.added", json!({ "title": "Emma" }));
        (event["subject"], event["eventstoreimported"]) = (json!(id), json!(true));
        f.import(&lines(&[event]), &[]).await.unwrap();

        assert_eq!(f.store.read("shelf", &id).imported_from("old").await.unwrap().len(), 1);
        assert_eq!(f.store.load::<Shelf>(&id).imported_from("old").await.unwrap().state.titles, ["Emma"]);
        f.store.run_until_idle().await.unwrap();
        assert_eq!(f.seen.take(), ["Emma of 1"]);
        assert!(f.command(&["show", &format!("shelf/{id}"), "--source", "old"]).await.unwrap().contains("Emma"));
        let stream = StreamKey::new("shelf", &id).imported_from("old");
        assert_eq!(f.store.admin().blank(&stream, None, &["/title"]).await.unwrap(), 1);
        assert_error(f.store.read("shelf", &id).await, &["the limit is 255"]);
    }
    assert_error(f.store.read("shelf", &"x".repeat(1281)).imported_from("old").await, &["the limit is 1280"]);
}

async fn an_unknown_event_is_an_error_of_its_own_kind() {
    let f = Fixture::new(&[]).await;
    f.add(&Added { title: "Emma".into() }).await.unwrap();
    f.import(&lines(&[line("1", "shelf.painted", json!({}))]), &[]).await.unwrap();
    let error = assert_error(f.store.load::<Shelf>("s").await, &["shelf/", "\"shelf.painted\" at sequence 2", "`aliases`"]);
    assert!(matches!(error, Error::UnknownEvent { stream_id, sequence: 2, name, .. } if stream_id == "s" && name == "shelf.painted"));
}
