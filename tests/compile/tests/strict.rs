//! Generated code passes strict lints, needs no crate but ours, and is not confused by the user's names.

#![forbid(unsafe_code)]
#![deny(
    warnings,
    missing_docs,
    unused,
    rust_2018_idioms,
    unreachable_pub,
    unused_qualifications,
    unused_results
)]
#![deny(
    clippy::pedantic,
    clippy::nursery,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing
)]

use eventstore::{
    Context, HandlerResult, ReactorContext, Recorded, aggregate, event, normalize, reactor, subscriber,
    upcast,
};
use sqlx::Postgres;

/// A user's own meaning for names that generated code might want.
#[expect(dead_code)]
type Result<T> = Option<T>;
#[expect(dead_code)]
struct Box;

#[normalize(name = "part")]
#[derive(Clone, Default)]
struct Part(u8);

#[event(stream = "thing", name = "made")]
struct MadeV1;

#[event(stream = "thing", name = "made", version = 2)]
struct Made {
    #[serde(default)]
    #[schemars(length(max = 3), extend("uniqueItems" = true))]
    parts: Vec<Part>,
    #[normalize(as_string)]
    r#type: Option<u8>,
}

#[upcast(from = 1)]
const fn no_parts(_: MadeV1) -> Made {
    Made { parts: Vec::new(), r#type: None }
}

macro_rules! declare {
    ($name:ident, $stored:literal, $field:ty) => {
        #[event(stream = "thing", name = $stored)]
        struct $name {
            field: $field,
        }
    };
}

declare!(FromMacro, "from_macro", Option<Part>);

#[derive(Default)]
struct Thing(usize);

#[aggregate(stream = "thing")]
impl Thing {
    const fn made(&mut self, event: &Made) {
        self.0 += event.parts.len();
    }
}

#[subscriber(name = "one", starts_on = [Made], ends_on = [FromMacro], from = "now", lanes = 2, batch = 3)]
impl Thing {
    async fn on_made(&self, _: Made, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        cx.append("id", &FromMacro { field: None }).await.map(drop).map_err(Into::into)
    }
}

#[subscriber(name = "all", stream = "thing")]
impl Part {
    async fn on_all(&self, events: Vec<Recorded>, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        for event in events {
            let _ = cx.load::<Thing>(event.stream_id()).await?;
        }
        Ok(())
    }
}

#[reactor(name = "out", concurrency = 5)]
impl Thing {
    async fn tell(&self, _: &Made, cx: &ReactorContext) -> HandlerResult {
        cx.append("id", &FromMacro { field: None }).await.map(drop).map_err(Into::into)
    }
}

#[test]
fn it_is_all_registered() -> eventstore::Result<()> {
    let registry = eventstore::Registry::linked()?;
    assert_eq!((registry.events().len(), registry.values().len(), registry.subscribers().len()), (2, 1, 3));
    assert!(eventstore::Normalizer::new()?.from_json::<FromMacro>("{}")?.field.is_none());
    Ok(())
}
